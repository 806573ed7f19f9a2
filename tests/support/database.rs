//! A source database for one test, and connections to it.

use std::cell::RefCell;
use std::io::Write;

use postgres::{Client, NoTls, SimpleQueryMessage};
use serde_json::Value;

use super::{Cluster, sorted, unique, variable};

/// One connection to Postgres. An SQL error fails the test, except in `attempt`.
pub struct Session(RefCell<Client>);

impl Session {
    pub fn open(url: &str) -> Self {
        let session = Self(RefCell::new(Client::connect(url, NoTls).unwrap()));
        // The settings under which `to_jsonb` is the oracle, whatever the database's own are.
        session.sql(
            "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = postgres;
             SET bytea_output = hex; SET extra_float_digits = 3; SET lc_monetary = 'C'",
        );
        session
    }

    /// Runs the statements as psql would: each line that ends in a semicolon by itself.
    #[track_caller]
    pub fn sql(&self, statements: &str) {
        for statement in statements.split(";\n") {
            if let Err(error) = self.0.borrow_mut().batch_execute(statement) {
                panic!("{statement}: {error:?}");
            }
        }
    }

    /// The server's message, if the statements fail.
    pub fn attempt(&self, statements: &str) -> Result<(), String> {
        self.0
            .borrow_mut()
            .batch_execute(statements)
            .map_err(|error| format!("{error:?}"))
    }

    /// Makes changes that the stream leaves out, with no trace that pgwake could notice. Decoding
    /// skips a table while it looks like the scratch copy of a rewrite.
    pub fn unseen(&self, statements: &str) {
        // TOAST chunks that are decoded without their row can hang the walsender for good.
        let tables = "WHERE relkind IN ('r', 't') AND oid >= 16384";
        self.sql(&format!(
            "BEGIN; UPDATE pg_class SET relrewrite = oid {tables}"
        ));
        self.sql(statements);
        self.sql(&format!(
            "UPDATE pg_class SET relrewrite = 0 {tables}; COMMIT"
        ));
    }

    /// How many of pgwake's connections to this database match a condition on `pg_stat_activity`.
    pub fn followers(&self, condition: &str) -> u32 {
        let ours = "usename = 'follower' AND datname = current_database()";
        self.value(&format!(
            "SELECT count(*) FROM pg_stat_activity WHERE {ours} AND {condition}"
        ))
        .parse()
        .unwrap()
    }

    /// The first column of each row, as text.
    #[track_caller]
    pub fn column(&self, query: &str) -> Vec<String> {
        let messages = self.0.borrow_mut().simple_query(query).unwrap();
        let first = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").to_string()),
            _ => None,
        };
        messages.iter().filter_map(first).collect()
    }

    #[track_caller]
    pub fn value(&self, query: &str) -> String {
        self.column(query).remove(0)
    }

    /// Drops this database's only slot, once it is inactive.
    pub fn drop_slot(&self) {
        let query = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE \
                     database = current_database() AND NOT active";
        super::eventually("the slot is free", || !self.column(query).is_empty());
    }

    pub fn xid(&self) -> u64 {
        self.value("SELECT pg_current_xact_id()").parse().unwrap()
    }

    /// Runs `statements` in one transaction that ends with `ending`, and returns its xid.
    pub fn transaction(&self, statements: &str, ending: &str) -> u64 {
        self.sql(&format!("BEGIN; {statements}"));
        let xid = self.xid();
        self.sql(ending);
        xid
    }

    pub fn now(&self) -> String {
        self.value("SELECT clock_timestamp()")
    }

    /// The table's rows as `to_jsonb` gives them, sorted.
    pub fn rows(&self, table: &str) -> Vec<Value> {
        sorted(
            self.column(&format!("SELECT to_jsonb(t) FROM {table} t"))
                .iter()
                .map(|row| serde_json::from_str(row).unwrap())
                .collect(),
        )
    }

    pub fn lsn(&self) -> String {
        self.value("SELECT pg_current_wal_insert_lsn()")
    }

    pub fn copy_in(&self, table: &str, lines: &str) {
        self.copy(&format!("COPY {table} FROM STDIN"), lines);
    }

    pub fn copy_in_csv(&self, table: &str, lines: &str) {
        self.copy(
            &format!("COPY {table} FROM STDIN (FORMAT csv, HEADER)"),
            lines,
        );
    }

    fn copy(&self, statement: &str, lines: &str) {
        let mut client = self.0.borrow_mut();
        let mut writer = client.copy_in(statement).unwrap();
        writer.write_all(lines.as_bytes()).unwrap();
        writer.finish().unwrap();
    }

    /// Has Postgres compare `rows` with its own `to_jsonb` of `table`, digit for digit.
    #[track_caller]
    pub fn assert_rows(&self, table: &str, rows: &[String]) {
        let query = format!(
            "WITH ours AS (SELECT unnest($1::text[])::jsonb::text), \
             theirs AS (SELECT to_jsonb(whole)::text FROM {table} whole)
             SELECT side || left(regexp_replace(text, '(\\w{{60}})\\w+', '\\1...', 'g'), 3000)
             FROM (
                 SELECT 'extra:   ', * FROM (TABLE ours EXCEPT ALL TABLE theirs) a UNION ALL
                 SELECT 'missing: ', * FROM (TABLE theirs EXCEPT ALL TABLE ours) b) d(side, \
                     text) ORDER BY text LIMIT 10"
        );
        let different: Vec<String> = self
            .0
            .borrow_mut()
            .query(&query, &[&rows])
            .unwrap()
            .iter()
            .map(|row| row.get(0))
            .collect();
        assert!(
            different.is_empty(),
            "{table} differs from the source:\n{}",
            different.join("\n")
        );
    }
}

/// A source database, on its own cluster or the shared one. It derefs to a `Session` on it.
pub struct Database {
    session: Session,
    pub url: String,
    pub name: String,
    cluster: Option<Cluster>,
}

impl std::ops::Deref for Database {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl Database {
    /// On a cluster of its own.
    pub fn new(setup: &str) -> Self {
        Self::on(Cluster::new(""), setup)
    }

    pub fn on(cluster: Cluster, setup: &str) -> Self {
        let url = cluster.url();
        let database = Self {
            session: Session::open(&url),
            url,
            name: "postgres".into(),
            cluster: Some(cluster),
        };
        database.sql(setup);
        database
    }

    /// On the server that all tests share.
    pub fn shared(setup: &str) -> Self {
        let (server, name) = (variable("PGWAKE_TEST_POSTGRES"), unique("test"));
        Session::open(&server).sql(&format!("CREATE DATABASE {name}"));
        let url = format!("{}/{name}", server.rsplit_once('/').unwrap().0);
        let database = Self {
            session: Session::open(&url),
            url,
            name,
            cluster: None,
        };
        database.sql(setup);
        database
    }

    pub fn cluster(&self) -> &Cluster {
        self.cluster.as_ref().unwrap()
    }

    pub fn session(&self) -> Session {
        Session::open(&self.url)
    }

    pub fn restart(&mut self, mode: &str, meanwhile: impl FnOnce(&Cluster)) {
        self.cluster().stop(mode);
        meanwhile(self.cluster());
        self.cluster().start();
        self.session = self.session();
    }

    pub fn version(&self) -> u32 {
        self.value("SHOW server_version_num")
            .parse::<u32>()
            .unwrap()
            / 10_000
    }

    pub fn slots(&self) -> Vec<String> {
        self.column(
            "SELECT slot_name FROM pg_replication_slots WHERE database = current_database()",
        )
    }

    pub fn publications(&self) -> Vec<String> {
        self.column("SELECT pubname FROM pg_publication")
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.cluster.is_none()
            && let Ok(mut server) = Client::connect(&variable("PGWAKE_TEST_POSTGRES"), NoTls)
        {
            let _ = server.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}
