//! The source's tables, and the large transactions that are held open on them.
//!
//! The tables are `MixedWorkload`'s: `accounts` has TOAST values, `tags` has no key, and `entries`
//! gets two columns to mask.

use crate::support::{Database, MixedWorkload, Session, eventually};

pub const HASH_KEY: &str = "a key of sixteen or more";
pub const MASKS: [&str; 4] = [
    "--hash-column",
    "entries.email",
    "--redact-column",
    "entries.card",
];
/// Every value of a masked column starts with this.
pub const CLEAR: &str = "CLEAR-";

/// `MixedWorkload` never touches an account from this one on.
const FIRST_HELD_ACCOUNT: usize = 3000;

pub fn create_source() -> Database {
    let database = Database::new(MixedWorkload::SETUP);
    database.sql(&format!(
        "ALTER TABLE entries ADD email text DEFAULT '{CLEAR}' || random();
         ALTER TABLE entries ADD card text DEFAULT '{CLEAR}' || random();
         INSERT INTO entries SELECT FROM generate_series(1, 10);
         INSERT INTO tags VALUES (-1, 0), (-1, 0);
         INSERT INTO accounts SELECT {FIRST_HELD_ACCOUNT} + g, 0, repeat(g::text, 3000)
             FROM generate_series(0, 19) g;
         CREATE SCHEMA masked;
         CREATE VIEW masked.entries AS
             SELECT id, xid, {} AS email, text '********' AS card FROM entries",
        hmac_sql("email")
    ));
    database
}

/// A session that sees the tables as pgwake should give them out: Postgres applies the masks.
pub fn masked_session(database: &Database) -> Session {
    let session = database.session();
    session.sql("SET search_path = masked, public");
    session
}

/// SQL for the HMAC-SHA-256 of a column (RFC 2104), without the need for pgcrypto.
fn hmac_sql(column: &str) -> String {
    let padded_key = |pad: u8| {
        let block = HASH_KEY.bytes().chain(std::iter::repeat(0)).take(64);
        let hex: String = block.map(|byte| format!("{:02x}", byte ^ pad)).collect();
        format!("decode('{hex}', 'hex')")
    };
    let inner = format!(
        "sha256({} || convert_to({column}, 'UTF8'))",
        padded_key(0x36)
    );
    format!("encode(sha256({} || {inner}), 'hex')", padded_key(0x5c))
}

/// Returns once the load has committed this many more transactions.
pub fn await_commits(source: &Session, commits: u64) {
    let count = || {
        source
            .value("SELECT count(*) FROM entries")
            .parse::<u64>()
            .unwrap()
    };
    let goal = count() + commits;
    eventually("the load commits", || count() >= goal);
}

/// How a transaction reaches pgwake before it has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Streamed,
    Prepared,
    StreamedAndPrepared,
}

/// When a held transaction ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ends {
    BeforeTheKill,
    WhileNothingRuns,
    AfterTheUpgrade,
}

/// A transaction that has written to every table, and stays open until `end` is called.
pub struct Held {
    pub xid: u64,
    pub kind: Kind,
    pub commits: bool,
    pub ends: Ends,
    session: Session,
}

impl Held {
    /// One for each combination of kind, outcome and moment.
    pub fn open_all(database: &Database) -> Vec<Self> {
        let mut all = Vec::new();
        for kind in [Kind::Streamed, Kind::Prepared, Kind::StreamedAndPrepared] {
            for ends in [
                Ends::BeforeTheKill,
                Ends::WhileNothingRuns,
                Ends::AfterTheUpgrade,
            ] {
                for commits in [true, false] {
                    let session = database.session();
                    let xid = begin(&session, kind, FIRST_HELD_ACCOUNT + all.len());
                    all.push(Self {
                        xid,
                        kind,
                        commits,
                        ends,
                        session,
                    });
                }
            }
        }
        all
    }

    /// A streamed one writes again first, so that one transaction has rows from both binaries.
    pub fn end(&self) {
        let verb = if self.commits { "COMMIT" } else { "ROLLBACK" };
        if self.kind == Kind::Streamed {
            self.session.sql("INSERT INTO entries DEFAULT VALUES");
            self.session.sql(verb);
        } else {
            self.session
                .sql(&format!("{verb} PREPARED 'held {}'", self.xid));
        }
    }
}

/// Opens a transaction that has `account` to itself, and returns its xid.
fn begin(session: &Session, kind: Kind, account: usize) -> u64 {
    // 60 of these entries outgrow the 64 kB of `--decoding-memory` that the tests run with.
    // They are few and wide because OpenSearch's work goes by the number of rows.
    let count = if kind == Kind::Prepared { 2 } else { 60 };
    let insert_entries = format!(
        "INSERT INTO entries (card) SELECT rpad('{CLEAR}', 1500) FROM generate_series(1, {count})"
    );
    session.sql(&format!(
        "BEGIN;
         UPDATE accounts SET balance = balance + 1 WHERE id = {account};
         INSERT INTO tags VALUES ({account}, 0), ({account}, 0), ({account}, 1);
         DELETE FROM tags WHERE worker = {account} AND tag = 1;
         SAVEPOINT undone;
         {insert_entries};
         ROLLBACK TO undone;
         {insert_entries}"
    ));
    let xid = session.xid();
    if kind != Kind::Streamed {
        session.sql(&format!("PREPARE TRANSACTION 'held {xid}'"));
    }
    xid
}
