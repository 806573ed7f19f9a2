//! A pipeline whose settings change at random, under load and faults. `make soak-changes` sets
//! `PGWAKE_SOAK_CHANGES` high.

use std::collections::{BTreeMap, BTreeSet};
use std::thread::sleep;
use std::time::Duration;

use crate::support::{
    Consumer, Database, MixedWorkload, Pgwake, Proxy, Search, Topics, brokers, eventually,
    position, setting,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Change {
    Store,
    Feed,
    LoseStore,
    FullRows,
    LeaveOut,
    Mask,
    Pause,
    Detach,
    Backfill,
    Skip,
}

const CHANGES: [Change; 10] = [
    Change::Detach,
    Change::Skip,
    Change::Store,
    Change::Feed,
    Change::Mask,
    Change::LoseStore,
    Change::FullRows,
    Change::LeaveOut,
    Change::Pause,
    Change::Backfill,
];

/// The reasons of the jobs that those changes call for. Any other would hide a bug.
const EXPECTED: [&str; 5] = [
    "the store ",
    "the topics ",
    "its masks changed",
    "it joined the publication",
    "it is being backfilled",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Store {
    None,
    Sqlite,
    /// With this ending to its prefix.
    OpenSearch(&'static str),
}

const STORES: [Store; 4] = [
    Store::Sqlite,
    Store::OpenSearch("a"),
    Store::OpenSearch("b"),
    Store::None,
];
/// The ending of each topic prefix.
const FEEDS: [Option<&str>; 3] = [Some("a"), Some("b"), None];

/// A pipeline that has all its settings from its file.
struct Soak {
    pgwake: Pgwake,
    stem: String,
    source: String,
    store: Store,
    feed: Option<&'static str>,
    full_rows: bool,
    leaves_out: bool,
    masks: bool,
}

impl Soak {
    fn settings(&self) -> String {
        let Self { source, stem, .. } = self;
        let mut text = format!(
            "source = '{source}'\non-halt = 'park'\njournal-max-size = '600kB'\nretain = '2s'
             naptime = '2s'\ndecoding-memory = '64kB'\ntopic-partitions = 3\n"
        );
        text += &match self.store {
            Store::None => "store = 'none'\n".into(),
            Store::Sqlite => String::new(),
            Store::OpenSearch(ending) => format!(
                "store = '{}'\nindex-prefix = '{stem}-{ending}'\nindex-refresh = '50ms'\n",
                Search::shared().url
            ),
        };
        if let Some(ending) = self.feed {
            text += &format!(
                "kafka = '{}'\ntopic-prefix = '{stem}-{ending}'\n",
                brokers()
            );
        }
        let has_both = self.feed.is_some() && self.store != Store::None;
        for (is_on, line) in [
            (self.full_rows && has_both, "full-rows = true\n"),
            (self.leaves_out, "exclude = ['public\\.entr.*']\n"),
            (self.masks, "redact-column = ['public.accounts.memo']\n"),
        ] {
            text += if is_on { line } else { "" };
        }
        text
    }

    fn start(&mut self) {
        let path = self.pgwake.dir().with_file_name("pgwake.toml");
        std::fs::write(path, self.settings()).unwrap();
        self.pgwake.arguments.clear();
        if !self.masks {
            self.pgwake.add(&["--unmask", "public.accounts.memo"]);
        }
        self.pgwake.start();
    }

    /// Writes until the journal has nothing from before the call.
    fn trim(&self, database: &Database) {
        let now = position(&database.lsn());
        eventually("the journal is trimmed", || {
            database.sql("UPDATE pad SET v = repeat('x', 1900)");
            sleep(Duration::from_millis(200));
            let from = &self.pgwake.status()["retained"]["from"];
            from.as_str().is_some_and(|from| position(from) > now)
        });
    }

    fn a_reader(&self, random: &mut fastrand::Rng) -> Option<&'static str> {
        let feed = self.feed.map(|_| "feed");
        let apply = (self.store != Store::None).then_some("apply");
        // With --full-rows, the feed cannot go on without apply.
        let apply = apply.filter(|_| !self.full_rows || feed.is_none());
        random.choice(Vec::from_iter(feed.into_iter().chain(apply)))
    }

    fn change(&mut self, change: Change, database: &Database, random: &mut fastrand::Rng) {
        match change {
            Change::Pause | Change::Detach | Change::Backfill | Change::Skip => {
                self.pgwake.wait();
                return self.command(change, database, random);
            }
            _ => self.pgwake.kill(),
        }
        match change {
            Change::Store => self.store = other(&STORES, self.store, random),
            Change::Feed => self.feed = other(&FEEDS, self.feed, random),
            Change::FullRows => self.full_rows ^= true,
            Change::LeaveOut => self.leaves_out ^= true,
            Change::Mask => self.masks ^= true,
            _ => {
                for file in self.pgwake.dir().read_dir().unwrap().map(Result::unwrap) {
                    if file.file_name().to_string_lossy().contains(".sqlite") {
                        std::fs::remove_file(file.path()).unwrap();
                    }
                }
            }
        }
        self.start();
    }

    fn command(&self, change: Change, database: &Database, random: &mut fastrand::Rng) {
        let pgwake = &self.pgwake;
        let Some(reader) = self.a_reader(random) else {
            return;
        };
        match change {
            Change::Pause => {
                let stage = random.choice([reader, "capture", "backfill"]).unwrap();
                pgwake.lines(&["pause", stage]);
                sleep(Duration::from_millis(random.u64(..1000)));
                pgwake.lines(&["resume", stage]);
            }
            Change::Detach => {
                pgwake.lines(&["detach", reader]);
                self.trim(database);
                pgwake.lines(&["resume", reader]);
            }
            Change::Skip if self.feed.is_some() => {
                database.sql("INSERT INTO large (v) VALUES (repeat('x', 1600000))");
                pgwake.skip("feed");
                database.sql("UPDATE large SET v = 'small' WHERE length(v) > 9");
                // With --full-rows, the update has the large row too.
                if self.full_rows && self.store != Store::None {
                    eventually("the insert is skipped", || pgwake.dead_letters()[1] == 1);
                    pgwake.skip("feed");
                }
                pgwake.wait();
                pgwake.lines(&["dead-letters", "--resend"]);
            }
            _ => {
                let to = if reader == "feed" { "feed" } else { "store" };
                let some = ["accounts", "--where", "id % 7 = 0"];
                let rows = random.choice([&some[..], &["accounts"], &["tags"]]);
                pgwake.lines(&[&["backfill", "--to", to], rows.unwrap()].concat());
            }
        }
    }
}

fn other<T: Copy + PartialEq>(all: &[T], now: T, random: &mut fastrand::Rng) -> T {
    let others = all.iter().copied().filter(|each| *each != now);
    random.choice(Vec::from_iter(others)).unwrap()
}

#[test]
fn every_destination_ends_equal_to_the_source() {
    let count = setting("PGWAKE_SOAK_CHANGES", CHANGES.len() as u64) as usize;
    let seed = setting("PGWAKE_SEED", 1);
    let mut database = Database::new(&format!(
        "{}; CREATE TABLE large (id serial PRIMARY KEY, v text); INSERT INTO large DEFAULT VALUES;
         CREATE TABLE pad (id int PRIMARY KEY, v text);
         INSERT INTO pad SELECT generate_series(1, 100)",
        MixedWorkload::SETUP
    ));
    let proxy = Proxy::new(database.cluster().port);
    let pgwake = Pgwake::new("", &[]).with_opensearch(Search::shared());
    let mut soak = Soak {
        stem: pgwake.prefix.clone(),
        pgwake: pgwake.expecting_repairs(&EXPECTED),
        source: format!("postgres://follower@127.0.0.1:{}/postgres", proxy.port),
        store: Store::Sqlite,
        feed: Some("a"),
        full_rows: false,
        leaves_out: false,
        masks: false,
    };
    soak.start();
    soak.pgwake.wait();

    let (first_xid, workload) = (database.xid(), MixedWorkload::start(&database.url, seed));
    let (mut random, mut done) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
    for nth in 0..count {
        let change = CHANGES
            .get(nth)
            .copied()
            .or(random.choice(CHANGES))
            .unwrap();
        soak.change(change, &database, &mut random);
        println!(
            "{nth}: {change:?}, with {:?} and feed {:?}",
            soak.store, soak.feed
        );
        sleep(Duration::from_millis(random.u64(..1500)));
        let fault = match random.u8(..8) {
            0 | 1 => ("pgwake is killed", soak.pgwake.kill_and_start()).0,
            2 => ("its connections to Postgres are cut", proxy.cut()).0,
            3 => ("Postgres crashes", database.restart("immediate", |_| ())).0,
            4 | 5 => {
                (
                    "the journal is trimmed",
                    soak.pgwake.wait(),
                    soak.trim(&database),
                )
                    .0
            }
            _ => "no fault",
        };
        for name in [format!("{change:?}"), fault.into()] {
            *done.entry(name).or_insert(0) += 1;
        }
    }
    (soak.leaves_out, soak.masks) = (false, false);
    let outcomes = workload.stop();
    let last_xid = database.xid();

    // Each destination comes back as it was left. The first is the one that ran last.
    let mut stores = Vec::from_iter(STORES.into_iter().filter(|store| *store != Store::None));
    stores.sort_by_key(|store| *store != soak.store);
    let mut feeds = ["a", "b"];
    feeds.sort_by_key(|feed| Some(*feed) != soak.feed);
    let tables = [&MixedWorkload::TABLES[..], &["large"]].concat();
    for (store, feed) in stores.into_iter().zip(feeds.into_iter().cycle()) {
        soak.pgwake.kill();
        (soak.store, soak.feed) = (store, Some(feed));
        soak.start();
        let pgwake = &mut soak.pgwake;
        pgwake.search = None;
        if let Store::OpenSearch(ending) = store {
            pgwake.search = Some(Search::shared());
            pgwake.prefix = format!("{}-{ending}", soak.stem);
        }
        pgwake.assert_equal(&database, &tables);
        (pgwake.search, pgwake.prefix) = (Some(Search::shared()), soak.stem.clone());
        let topics = Topics::new(&brokers(), &format!("{}-{feed}", soak.stem));
        for table in &tables {
            Consumer::of(topics.records(table), &mut random).assert_equal(&database, table);
        }
    }

    let aborted = database.column(&format!(
        "SELECT x FROM generate_series({first_xid}, {last_xid}) x
         WHERE pg_xact_status(x::text::xid8) = 'aborted'"
    ));
    let aborted: BTreeSet<u64> = aborted.iter().map(|xid| xid.parse().unwrap()).collect();
    let range = [first_xid, last_xid].map(|xid| xid.to_string());
    let listed = (soak.pgwake).json(&["audit", "--from-xid", &range[0], "--to-xid", &range[1]]);
    let audit = listed.iter().map(|abort| abort["xid"].as_u64().unwrap());
    assert_eq!(BTreeSet::from_iter(audit), aborted);
    for (xid, has_committed) in &outcomes {
        assert_eq!(!aborted.contains(xid), *has_committed, "xid {xid}");
    }
    let log = soak.pgwake.log();
    assert_eq!(
        (log.matches("created slot").count(), database.slots().len()),
        (1, 1)
    );
    assert!(!log.contains("new slot") && !log.contains("panicked") && aborted.len() > 20);
    println!(
        "{done:#?}\n{} transactions, {} aborted xids",
        outcomes.len(),
        aborted.len()
    );
}
