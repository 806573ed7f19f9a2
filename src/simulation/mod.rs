//! A seeded simulation: a model of Postgres drives the real tracker, journal, clog, apply, backfill and vacuum, and a
//! naive model says what each must give. `PGWAKE_SEED=N` runs that seed alone.

mod backfill;
mod consumer;
mod judge;
mod pipeline;
mod postgres;
mod sender;
mod table;

use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;

use self::pipeline::Pipeline;
use self::postgres::Postgres;

const SEEDS: u64 = 2000;
const STEPS: usize = 200;

/// sled takes longer to open than the rest of a run takes.
const SEEDS_PER_CLOG: u64 = 8;

/// Returns how often each of vacuum's first three rules was applied.
fn run(seed: u64) -> [u64; 3] {
    let random = &mut Rng::with_seed(seed);
    let mut postgres = Postgres::new(random);
    let mut pipeline = Pipeline::new(&postgres, seed.is_multiple_of(SEEDS_PER_CLOG));
    // Each run has its own mix: a stage that is starved for long meets other states than one that keeps up.
    let weights = [12, 10, 2, 3, 1, 3, 1, 1, 5, 1].map(|usual| random.u32(usual..=4 * usual));
    for _ in 0..STEPS {
        let mut drawn = random.u32(..weights.iter().sum::<u32>());
        let step = weights.iter().position(|weight| {
            drawn
                .checked_sub(*weight)
                .map(|rest| drawn = rest)
                .is_none()
        });
        match step {
            Some(0) => postgres.step(random),
            Some(1) => (0..random.u8(1..4)).for_each(|_| _ = pipeline.capture(&postgres, random)),
            Some(2) => pipeline.sample(&postgres),
            Some(3) => pipeline.sync(),
            Some(4) => match random.u8(..4) {
                0 => pipeline.crash(&postgres, random),
                1 => {
                    postgres.crash();
                    pipeline.reconnect(&postgres);
                }
                _ => pipeline.reconnect(&postgres),
            },
            Some(5) => pipeline.apply(random.usize(1..10), random),
            Some(6) => pipeline.vacuum(random.u64(..postgres.end().0 + 100), random.usize(..6)),
            Some(7) => pipeline.feed(random),
            Some(8) if random.u8(..12) == 0 => pipeline.order_backfill(),
            Some(8) => pipeline.backfill(&mut postgres, random),
            _ => judge::store(&pipeline, &postgres, random),
        }
    }
    postgres.end_all(random);
    pipeline.catch_up(&mut postgres, random);
    judge::store(&pipeline, &postgres, random);
    pipeline.vacuum(postgres.end().0, usize::MAX);
    judge::at_rest(&mut pipeline, &postgres);
    pipeline.vacuumed
}

#[test]
fn every_history_gives_what_the_model_does() {
    let alone = std::env::var("PGWAKE_SEED")
        .ok()
        .map(|seed| seed.parse::<u64>().unwrap());
    let (next, end) = (
        AtomicU64::new(alone.unwrap_or(0)),
        alone.map_or(SEEDS, |seed| seed + 1),
    );
    let vacuumed: [AtomicU64; 3] = Default::default();
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|seed| *seed < end)
        {
            let Ok(counts) = std::panic::catch_unwind(|| run(seed)) else {
                next.store(end, Ordering::Relaxed);
                panic!("it fails with PGWAKE_SEED={seed}");
            };
            vacuumed
                .iter()
                .zip(counts)
                .for_each(|(all, count)| _ = all.fetch_add(count, Ordering::Relaxed));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(work);
        work();
    });
    assert!(
        alone.is_some()
            || vacuumed
                .iter()
                .all(|count| count.load(Ordering::Relaxed) > SEEDS / 10),
        "{vacuumed:?}"
    );
}
