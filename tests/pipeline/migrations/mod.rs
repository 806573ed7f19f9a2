//! Random DDL and DML on several connections, with restarts and backlogs. At each check the store,
//! and a consumer that keeps the last record of each key, must equal the source.
//!
//! `PGWAKE_SEED` picks the first seed, and `PGWAKE_SEEDS` how many run. A failure prints its
//! script. To reduce that, save it, and play it with `PGWAKE_SCRIPT=FILE`.

mod history;
mod player;
mod reasons;
mod steps;
mod table;

use history::History;
use player::Player;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

#[test]
fn the_store_and_a_consumer_equal_the_source() {
    if let Ok(path) = std::env::var("PGWAKE_SCRIPT") {
        return play(&std::fs::read_to_string(path).unwrap());
    }
    let (first, count) = (setting("PGWAKE_SEED"), setting("PGWAKE_SEEDS"));
    let count = count.unwrap_or(if first.is_some() { 1 } else { 4 });
    let seeds = Vec::from_iter((first.unwrap_or(1)..).take(count as usize));
    let mut failed = Vec::new();
    // Two at a time, since each mostly waits.
    for pair in seeds.chunks(2) {
        let start = |&seed: &u64| (seed, std::thread::spawn(move || History::play(seed)));
        for (seed, thread) in Vec::from_iter(pair.iter().map(start)) {
            failed.extend(thread.join().is_err().then_some(seed));
        }
    }
    assert_eq!(failed, [0; 0], "these seeds failed");
}

#[test]
fn reduced_histories_come_out_right() {
    play(include_str!("cases.txt"));
}

fn play(script: &str) {
    let mut player = Player::new();
    for line in script.lines() {
        player.play(line);
    }
}
