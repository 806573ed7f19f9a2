//! pgbench's bank, with large transactions mixed in.

use std::process::{Child, Stdio};

use super::Database;

pub const BANK: [&str; 4] = [
    "pgbench_accounts",
    "pgbench_tellers",
    "pgbench_branches",
    "pgbench_history",
];

/// Large transactions that keep the sums equal only as a whole: one commits, one is prepared first,
/// one aborts.
const BULK: &str = "\\set from random(1, 95000)
\\set ending random(1, 3)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid BETWEEN :from
    AND (SELECT max(aid) FROM (SELECT aid FROM pgbench_accounts WHERE aid >= :from ORDER BY \
        aid LIMIT 500) chosen);
UPDATE pgbench_tellers SET tbalance = tbalance + 500 WHERE tid = 1;
UPDATE pgbench_branches SET bbalance = bbalance + 500;
\\if :ending = 1
COMMIT;
\\elif :ending = 2
PREPARE TRANSACTION 'bulk-:client_id';
COMMIT PREPARED 'bulk-:client_id';
\\else
ROLLBACK;
\\endif
";

/// A running pgbench load on the `BANK` tables, whose balances have equal sums after each commit.
pub struct Bank(Child);

impl Bank {
    pub fn create() -> Database {
        let database = Database::new("");
        database
            .cluster()
            .run("pgbench", &["--initialize", "--quiet"]);
        database.cluster().write("bulk.sql", BULK.as_bytes());
        database.sql("ALTER TABLE pgbench_history REPLICA IDENTITY FULL");
        database
    }

    pub fn start(database: &Database, seconds: u32) -> Self {
        let arguments = format!(
            "--no-vacuum --client=3 --time={seconds} --rate=300 --max-tries=5 \
             --builtin=tpcb-like@99 --file=bulk.sql@1"
        );
        Self(
            database
                .cluster()
                .tool("pgbench")
                .args(arguments.split(' '))
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    pub fn is_running(&mut self) -> bool {
        self.0
            .try_wait()
            .unwrap()
            .inspect(|status| assert!(status.success()))
            .is_none()
    }
}

impl Drop for Bank {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
