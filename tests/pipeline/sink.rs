//! Debezium's JDBC sink reads six partitions of each topic long after a series of migrations, so it
//! meets their records in no useful order. It must end with the source's rows.

use crate::support::{Database, JdbcSink, Pgwake, SinkConnector};

const SETUP: &str = "CREATE TYPE state AS ENUM ('new', 'paid');
    CREATE TABLE orders (id int PRIMARY KEY, state state, code varchar(10), old text, body text);
    ALTER TABLE orders ALTER body SET STORAGE EXTERNAL;
    INSERT INTO orders SELECT g, 'new', 'c' || g, 'old', repeat('b', 3000 * (g % 10 = 0)::int)
        FROM generate_series(1, 200) g;
    CREATE TABLE blue (id int PRIMARY KEY, colour text);
    INSERT INTO blue SELECT g, 'blue' FROM generate_series(1, 300) g;
    CREATE TABLE green (LIKE blue INCLUDING ALL);
    INSERT INTO green SELECT g, 'green' FROM generate_series(201, 400) g;
    CREATE TABLE drafts (LIKE blue INCLUDING ALL); INSERT INTO drafts TABLE green;
    CREATE TABLE cache (LIKE blue INCLUDING ALL); INSERT INTO cache TABLE blue;
    CREATE TABLE events (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
    CREATE TABLE events_0 PARTITION OF events FOR VALUES FROM (0) TO (100);
    CREATE TABLE events_rest PARTITION OF events DEFAULT;
    INSERT INTO events SELECT g, g FROM generate_series(0, 199) g;
    CREATE TABLE log (n int); ALTER TABLE log REPLICA IDENTITY FULL;
    INSERT INTO log SELECT g % 20 FROM generate_series(1, 50) g;
    CREATE TABLE visits (n int); ALTER TABLE visits REPLICA IDENTITY FULL;
    INSERT INTO visits TABLE log";

/// pgwake catches up after each.
const MIGRATIONS: [&str; 8] = [
    // The update leaves TOAST values alone, and the sink dies of a placeholder.
    "ALTER TABLE orders ADD note text; UPDATE orders SET note = 'n' WHERE id % 5 = 0;
     ALTER TABLE log ADD note text; INSERT INTO log VALUES (1, 'n');
     ALTER TABLE visits ADD note text; INSERT INTO visits VALUES (1, 'n')",
    "ALTER TABLE orders ADD rank int NOT NULL DEFAULT 7, DROP old, ALTER code TYPE varchar(20);
     DELETE FROM orders WHERE id % 9 = 0;
     ALTER TABLE log ADD rank int DEFAULT 7",
    "ALTER TABLE orders RENAME note TO remark; ALTER TYPE state RENAME VALUE 'new' TO 'open';
     UPDATE orders SET state = 'paid' WHERE id % 4 = 0",
    // The sink's table still has the dropped column, with its values.
    "ALTER TABLE orders ADD old text",
    "ALTER TABLE blue RENAME TO spare; ALTER TABLE green RENAME TO blue; \
     ALTER TABLE spare RENAME TO green;
     UPDATE blue SET colour = 'teal' WHERE id % 3 = 0; ALTER TABLE drafts RENAME TO posts",
    // The sink dies of a truncate for a table that it has not made yet.
    "CREATE TABLE fresh (n int); ALTER TABLE fresh REPLICA IDENTITY FULL; \
     INSERT INTO fresh VALUES (1), (1), (2)",
    "DROP TABLE events_0;
     ALTER TABLE events DETACH PARTITION events_rest; \
     CREATE TABLE events_1 PARTITION OF events FOR VALUES FROM (100) TO (150); \
     WITH moved AS (DELETE FROM events_rest WHERE id < 150 RETURNING *) \
     INSERT INTO events TABLE moved; ALTER TABLE events ATTACH PARTITION events_rest DEFAULT",
    "ALTER TABLE orders ALTER rank TYPE int USING rank + id;
     TRUNCATE cache; INSERT INTO cache SELECT g, 'red' FROM generate_series(250, 350) g",
];

const UPSERTS: &str = "insert.mode=upsert\nprimary.key.mode=record_key\ndelete.enabled=true\n";

#[test]
fn a_lagging_jdbc_sink_ends_with_the_sources_rows() {
    let source = Database::new(SETUP);
    let feed = |more: &str| {
        let flags = format!("--format debezium-schema --topic-partitions 6 {more}");
        Pgwake::feed(&source, &Vec::from_iter(flags.split(' ')))
    };
    let pgwake = feed("--truncate-events --full-rows");
    let without_truncates = feed("--slot other --table visits");
    for (nth, migration) in MIGRATIONS.iter().enumerate() {
        match nth {
            5 => pgwake.expect_repairs(&["fresh: it joined"]),
            6 => pgwake.expect_repairs(&["public.events: "]),
            7 => pgwake.expect_repairs(&["public.orders: "]),
            _ => {}
        }
        source.sql(migration);
        pgwake.wait();
        without_truncates.wait();
    }

    let named = |pgwake: &Pgwake, tables: &[&str]| -> Vec<String> {
        tables.iter().map(|table| pgwake.alias(table)).collect()
    };
    let keyed = ["orders", "blue", "green", "drafts", "posts", "events"];
    let keyless = [
        named(&pgwake, &["log", "fresh"]),
        named(&without_truncates, &["visits"]),
    ];
    let connectors = [
        (
            named(&pgwake, &keyed),
            format!("{UPSERTS}truncate.enabled=true"),
        ),
        // A real TRUNCATE keeps its event, which a sink of several partitions must not act on.
        (named(&pgwake, &["cache"]), UPSERTS.into()),
        (keyless.concat(), "truncate.enabled=true".into()),
    ];
    let topics: Vec<String> = connectors.iter().flat_map(|it| it.0.clone()).collect();
    let connectors = connectors.map(|(topics, settings)| SinkConnector { topics, settings });
    let target = Database::shared("");
    JdbcSink::start(&target, connectors.into()).wait();

    // A table that has been renamed leaves no rows behind.
    source.sql("CREATE TEMPORARY TABLE drafts (LIKE posts)");
    for topic in topics {
        let (table, copy) = (topic.rsplit('.').next().unwrap(), topic.replace('.', "_"));
        let columns = source.value(&format!(
            "SELECT string_agg(attname, ', ') FROM pg_attribute
             WHERE attrelid = '{table}'::regclass AND attnum > 0 AND NOT attisdropped"
        ));
        let rows = format!("SELECT to_jsonb(t) FROM (SELECT {columns} FROM {copy}) t");
        source.assert_rows(table, &target.column(&rows));
    }
}
