//! Plays a script against a source and a pipeline, a line at a time.
//!
//! | line | does |
//! | --- | --- |
//! | `0 SQL`, `1 SQL`, `2 SQL` | Runs it on that connection. It may fail. |
//! | `run FLAGS` | Starts the pipeline for the first time. `--opensearch` puts the store there. |
//! | `stop`, `kill`, `start`, `wait`, `vacuum` | The same to pgwake. |
//! | `sent` | Waits until the source has sent what it has, also of open transactions. |
//! | `pause MILLISECONDS` | Lets pgwake get some way, so that a kill meets it anywhere. |
//! | `check REASON; REASON` | Compares all with the source. Only those repairs may have run. |

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::Value;

use super::steps::CONNECTIONS;
use super::table::Table;
use crate::support::{
    Consumer, Database, Pgwake, Record, Search, Session, UNAVAILABLE, brokers, eventually,
    position, sorted,
};

/// A source, its pipeline, and the lines so far, which are printed if the test fails.
pub struct Player {
    lines: Vec<String>,
    pgwake: Option<Pgwake>,
    sessions: Vec<Session>,
    database: Database,
    /// Every name that may have a topic.
    names: BTreeSet<String>,
    /// How many steps of jobs have been checked.
    jobs_checked: usize,
    /// The source's position at the last check.
    checked_to: u64,
    past: Option<Past>,
}

/// The source at the last check.
struct Past {
    lsn: String,
    /// By OID and name.
    rows: BTreeMap<(String, String), Vec<Value>>,
}

impl Player {
    pub fn new() -> Self {
        let database = Database::new(include_str!("setup.sql"));
        let open = |_| {
            let session = database.session();
            session.sql("SET lock_timeout = '20s'");
            session
        };
        Self {
            lines: Vec::new(),
            pgwake: None,
            sessions: (0..CONNECTIONS).map(open).collect(),
            database,
            names: BTreeSet::new(),
            jobs_checked: 0,
            checked_to: 0,
            past: None,
        }
    }

    pub fn session(&self, connection: u32) -> &Session {
        &self.sessions[connection as usize]
    }

    /// Returns false if it was SQL, and failed.
    pub fn play(&mut self, line: &str) -> bool {
        self.lines.push(line.into());
        let (word, rest) = line.split_once(' ').unwrap_or((line, ""));
        match word {
            "" | "#" => {}
            "run" => self.run(rest),
            "stop" => self.stop(),
            "kill" => self.pgwake().kill(),
            "start" => self.pgwake().start(),
            "wait" => self.pgwake().wait(),
            "vacuum" => _ = self.pgwake().vacuum(),
            "sent" => self.await_sent(),
            "pause" => std::thread::sleep(Duration::from_millis(rest.parse().unwrap())),
            "check" => self.check(rest),
            connection => return self.sql(connection.parse().unwrap(), rest),
        }
        true
    }

    fn pgwake(&mut self) -> &mut Pgwake {
        self.pgwake.as_mut().unwrap()
    }

    fn sql(&mut self, connection: u32, sql: &str) -> bool {
        let Err(error) = self.session(connection).attempt(sql) else {
            let tables = Table::all(self.session(connection));
            self.names.extend(tables.into_iter().map(|it| it.name));
            return true;
        };
        assert!(!error.contains("lock timeout"), "{error}");
        let message = error.split("message: ").nth(1).unwrap_or(&error);
        let message = message.split(", detail").next().unwrap();
        self.lines.push(format!("# failed: {message}"));
        false
    }

    fn run(&mut self, flags: &str) {
        let (mut flags, usual) = (
            Vec::from_iter(flags.split(' ')),
            ["--topic-partitions", "6"],
        );
        let is_searched = flags.extract_if(.., |it| *it == "--opensearch").count() > 0;
        let mut pgwake = Pgwake::new(&self.database.url, &[&flags[..], &usual].concat());
        if is_searched {
            pgwake = pgwake.with_opensearch(Search::shared());
        }
        // `check` judges the repairs.
        let pgwake = pgwake.with_feed(&brokers()).expecting_repairs(&[""]);
        self.pgwake = Some(pgwake.started());
    }

    /// A process that has only just started would die of the signal.
    fn stop(&mut self) {
        let socket = self.pgwake().dir().join("control.sock");
        eventually("pgwake listens", || {
            std::os::unix::net::UnixStream::connect(&socket).is_ok()
        });
        self.pgwake().stop();
    }

    fn await_sent(&self) {
        let source = &self.database;
        let lsn = source.value("SELECT pg_logical_emit_message(true, 'test', '')");
        let query = format!("SELECT FROM pg_stat_replication WHERE sent_lsn >= '{lsn}'");
        eventually("the source has sent everything", || {
            source.value(&format!("SELECT EXISTS ({query})")) == "t"
        });
    }

    fn check(&mut self, reasons: &str) {
        let (source, pgwake) = (&self.database, self.pgwake.as_ref().unwrap());
        let tables = Table::all(source);
        let tables: Vec<&str> = tables.iter().map(|it| &*it.name).collect();
        pgwake.assert_equal(source, &tables);
        let status = pgwake.status();
        for listed in status["tables"].as_array().unwrap() {
            let name = listed["table"].as_str().unwrap().replace("public.", "");
            assert!(tables.contains(&&*name), "the store still has {name}");
        }
        let mut steps = pgwake.job_steps().split_off(self.jobs_checked);
        // Until a repair, the store may lack the old row of a change.
        let has_full_rows = pgwake.arguments.iter().any(|it| it == "--full-rows");
        self.check_topics(&tables, has_full_rows && steps.is_empty());
        self.check_past(&tables);
        self.checked_to = position(&self.database.lsn());

        self.jobs_checked += steps.len();
        let reasons: Vec<&str> = reasons.split("; ").filter(|it| !it.is_empty()).collect();
        steps.retain(|step| !reasons.iter().any(|reason| step.contains(reason)));
        steps.dedup();
        assert_eq!(steps, [""; 0], "no step calls for these repairs");
    }

    fn check_topics(&self, tables: &[&str], has_full_rows: bool) {
        let pgwake = self.pgwake.as_ref().unwrap();
        let mut random = fastrand::Rng::with_seed(self.lines.len() as u64);
        // Most of a reader's time goes into connecting.
        let topics = &pgwake.topics();
        let all: Vec<Vec<Record>> = std::thread::scope(|scope| {
            let read = |name| scope.spawn(move || topics.changes(name));
            let readers = Vec::from_iter(self.names.iter().map(String::as_str).map(read));
            readers.into_iter().map(|it| it.join().unwrap()).collect()
        });
        for (name, records) in self.names.iter().zip(all) {
            let is_new = |record: &&Record| record.identity() >= Some((self.checked_to, 0));
            for record in records.iter().filter(|it| has_full_rows && is_new(it)) {
                let lacks_value = record.value.as_ref().unwrap().contains(UNAVAILABLE);
                assert!(!lacks_value, "{name} has a placeholder: {record:?}");
            }
            let consumer = Consumer::of(records, &mut random);
            match tables.contains(&&**name) {
                true => consumer.assert_equal(&self.database, name),
                false => assert!(consumer.is_empty(), "a consumer still has rows of {name}"),
            }
        }
    }

    /// `--as-of` the last check must give the rows and the shape of that time.
    fn check_past(&mut self, tables: &[&str]) {
        let (source, pgwake) = (&self.database, self.pgwake.as_ref().unwrap());
        if pgwake.flag("--retain") == "0s" {
            return;
        }
        let read = |name: &&str| {
            let oid = source.value(&format!("SELECT '{name}'::regclass::oid"));
            ((oid, name.to_string()), source.rows(name))
        };
        let now = Past {
            lsn: source.lsn(),
            rows: tables.iter().map(read).collect(),
        };
        if let Some(past) = &self.past {
            for (table, rows) in past.rows.iter().filter(|it| now.rows.contains_key(it.0)) {
                let found = pgwake.lines(&["query", &table.1, "--as-of", &past.lsn]);
                let found = found.iter().map(|row| serde_json::from_str(row).unwrap());
                let is_equal = sorted(found.collect()) == *rows;
                assert!(is_equal, "{} differs as of {}", table.1, past.lsn);
            }
        }
        self.past = Some(now);
    }

    /// The last check: `verify` must agree with the test.
    pub fn verify(&mut self) {
        self.pgwake().lines(&["verify"]);
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the script:\n{}\n# end", self.lines.join("\n"));
        }
    }
}
