//! Time travel and the audit, against a random workload that notes what it did and what it saw.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{Database, Pgwake, Session, assert_mentions, eventually, sorted};

const SESSIONS: usize = 4;

/// Each connection has rows of its own, so that none waits for another.
struct Worker {
    session: Session,
    number: usize,
    /// The xids of the open or prepared transaction and its released savepoints.
    xids: Vec<u64>,
    prepared: bool,
}

impl Worker {
    /// Returns the xid that wrote.
    fn write(&self, random: &mut fastrand::Rng) -> u64 {
        let (rows, first, value) = (
            if random.u8(..5) == 0 { 700 } else { 2 },
            self.number * 1000 + random.usize(..300),
            random.u32(..),
        );
        if random.bool() {
            self.session.sql(&format!(
                "DELETE FROM t WHERE id BETWEEN {first} AND {first} + {rows} / 2"
            ));
        }
        let insert = format!(
            "INSERT INTO t SELECT {first} + g, {value} FROM generate_series(0, \
             {rows} - 1) g ON CONFLICT (id) DO UPDATE SET v = excluded.v RETURNING xmin"
        );
        self.session.value(&insert).parse().unwrap()
    }

    fn step(&mut self, random: &mut fastrand::Rng, aborted: &mut BTreeSet<u64>) {
        let (gid, commits) = (format!("'g{}'", self.number), random.bool());
        let ending = if commits { "COMMIT" } else { "ROLLBACK" };
        match random.u8(..10) {
            _ if self.xids.is_empty() => {
                self.session.sql("BEGIN");
                return self.xids.push(self.write(random));
            }
            _ if std::mem::take(&mut self.prepared) => {
                self.session.sql(&format!("{ending} PREPARED {gid}"))
            }
            0..2 => {
                self.write(random);
                return;
            }
            2..5 => {
                self.session.sql("SAVEPOINT s");
                let subxid = self.write(random);
                self.session.sql(if commits {
                    "RELEASE s"
                } else {
                    "ROLLBACK TO s; RELEASE s"
                });
                return if commits {
                    self.xids.push(subxid)
                } else {
                    _ = aborted.insert(subxid)
                };
            }
            5 => {
                self.prepared = true;
                return self.session.sql(&format!("PREPARE TRANSACTION {gid}"));
            }
            _ => self.session.sql(ending),
        }
        aborted.extend(
            std::mem::take(&mut self.xids)
                .into_iter()
                .filter(|_| !commits),
        );
    }
}

#[test]
fn the_audit_and_every_past_state_equal_what_a_random_workload_saw() {
    let mut database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, v bigint); INSERT INTO t SELECT g, \
         0 FROM generate_series(0, 3999, 7) g",
    );
    let mut pgwake = Pgwake::follow(&database, &["--retain", "1h", "--naptime", "300ms"]);
    let mut workers: Vec<Worker> = (0..SESSIONS)
        .map(|number| Worker {
            session: database.session(),
            number,
            xids: Vec::new(),
            prepared: false,
        })
        .collect();
    let (mut random, mut aborted, mut seen) =
        (fastrand::Rng::with_seed(11), BTreeSet::new(), Vec::new());
    for step in 1..=1200 {
        workers[random.usize(..SESSIONS)].step(&mut random, &mut aborted);
        if random.u8(..25) == 0 {
            let when = [
                ("--as-of", database.lsn()),
                ("--as-of", database.now()),
                ("--snapshot", database.value("SELECT pg_current_snapshot()")),
            ];
            seen.push((when, database.rows("t")));
        }
        match step % 300 {
            30 | 60 | 220 | 290 => pgwake.wait(),
            70 => pgwake.kill(),
            140 => pgwake.start(),
            250 => {
                // An xid that is in no flushed WAL would be reused after the crash.
                database.sql("SELECT pg_logical_emit_message(true, 'flush', '')");
                database.restart(
                    if step % 600 == 250 {
                        "immediate"
                    } else {
                        "fast"
                    },
                    |_| {},
                );
                for worker in &mut workers {
                    worker.session = database.session();
                    if !worker.prepared {
                        aborted.extend(worker.xids.drain(..));
                    }
                }
            }
            _ => {}
        }
    }
    pgwake.wait();
    let audit = pgwake.json(&["audit"]);
    assert_eq!(
        audit
            .iter()
            .map(|abort| abort["xid"].as_u64().unwrap())
            .collect::<Vec<u64>>(),
        Vec::from_iter(aborted)
    );
    let ways: BTreeSet<&str> = audit
        .iter()
        .map(|abort| abort["seen"].as_str().unwrap())
        .collect();
    assert_eq!(
        ways,
        ["prepared", "status", "stream", "subtransaction"].into()
    );
    assert!(seen.len() > 30);
    for (when, rows) in &seen {
        for (flag, value) in when {
            assert!(
                sorted(pgwake.json(&["query", "t", flag, value])) == *rows,
                "{flag} {value}"
            );
            let one = format!("id={}", rows[rows.len() / 2]["id"]);
            assert_eq!(
                pgwake.json(&["query", "t", flag, value, "--where", &one]),
                [rows[rows.len() / 2].clone()]
            );
        }
    }
    pgwake.lines(&["vacuum", "--retain", "0s", "--freeze"]);
    for (flag, value) in &seen[0].0 {
        assert_mentions(
            &pgwake.error(&["query", "t", flag, value]),
            &["before the horizon"],
        );
    }
    assert_eq!(pgwake.json(&["audit"]), audit);
}

#[test]
fn a_query_waits_for_apply_and_holds_the_horizon_meanwhile() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT g, \
         'a' FROM generate_series(1, 20000) g",
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    let (reader, writer) = (database.session(), database.session());
    writer.sql("BEGIN; UPDATE t SET v = 'open' WHERE id = 2");
    database.sql("UPDATE t SET v = 'b' WHERE id = 1");
    reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let snapshot = reader.value("SELECT pg_current_snapshot()");
    writer.sql("COMMIT");
    assert!(sorted(pgwake.json(&["query", "t", "--snapshot", &snapshot])) == reader.rows("t"));
    reader.sql("COMMIT");

    // Its output is more than a pipe holds, so it cannot finish.
    let mut stuck = pgwake
        .command(&["query", "t"])
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    eventually("it has pinned the horizon", || {
        pgwake
            .dir()
            .join("pins")
            .read_dir()
            .unwrap()
            .flatten()
            .any(|pin| pin.file_name().to_string_lossy().starts_with("query"))
    });
    assert_eq!(pgwake.vacuum(), [0; 4]);
    assert_eq!(
        pgwake.status()["horizon_holder"],
        json!({"kind": "reader", "command": "query", "pid": stuck.id()})
    );
    stuck.kill().unwrap();
    stuck.wait().unwrap();
    assert_eq!(
        (pgwake.vacuum(), &pgwake.status()["horizon_holder"]),
        ([0, 2, 0, 0], &Value::Null)
    );

    for (flag, value, cause) in [
        ("--snapshot", "900000:900000:", "has not reached"),
        ("--snapshot", "9:3:", "not a snapshot"),
        ("--as-of", "2999-01-01", "in the future"),
        ("--as-of", "FF/0", "not come that far"),
    ] {
        assert_mentions(
            &pgwake.error(&["query", "t", flag, value, "--timeout", "1s"]),
            &[cause],
        );
    }
    pgwake.stop();
    database.sql("DELETE FROM t");
    assert_mentions(
        &pgwake.error(&["query", "t", "--as-of", &database.lsn()]),
        &["not running"],
    );
}
