//! A user's publication is copied as Postgres itself describes it.

use crate::support::{Database, Pgwake};

const TABLES: &str = "CREATE SCHEMA s; CREATE UNLOGGED TABLE s.unlogged (id int PRIMARY KEY);
    CREATE TABLE plain (id int PRIMARY KEY, gone int, v text, \
        twice int GENERATED ALWAYS AS (id * 2) STORED);
    ALTER TABLE plain DROP gone; CREATE TABLE heir (PRIMARY KEY (id)) INHERITS (plain);
    CREATE TABLE s.root (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
    CREATE TABLE middle PARTITION OF s.root FOR VALUES FROM (0) TO (4) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF middle DEFAULT; CREATE TABLE s.high PARTITION OF s.root DEFAULT;
    CREATE TABLE s.own (id int PRIMARY KEY, v text);
    INSERT INTO plain SELECT g, 'plain' FROM generate_series(1, 3) g; \
        INSERT INTO heir VALUES (9, 'heir');
    INSERT INTO s.root SELECT g, 'root' FROM generate_series(1, 6) g; \
        INSERT INTO s.own TABLE s.root";

const VIA_ROOT: &str = "WITH (publish_via_partition_root)";

#[test]
fn tables_columns_and_rows_are_those_of_pg_publication_tables() {
    let database = Database::new(TABLES);
    let mut publications = vec![
        "ALL TABLES".to_owned(),
        format!("ALL TABLES {VIA_ROOT}"),
        "TABLE s.root, low (id) WHERE (id > 1), ONLY plain (id) WHERE (id <> 2)".to_owned(),
        format!("TABLE s.root (id) WHERE (id > 2), low WHERE (id = 1), plain {VIA_ROOT}"),
        format!("TABLE middle WHERE (id > 1), s.high {VIA_ROOT}"),
        "TABLES IN SCHEMA s, TABLE s.own WHERE (id = 1)".to_owned(),
        format!("TABLES IN SCHEMA public {VIA_ROOT}"),
    ];
    // Earlier versions list generated columns, and do not send them.
    let sent = if database.version() >= 18 {
        publications.push("TABLE plain WITH (publish_generated_columns = stored)".to_owned());
        publications.push("TABLE ONLY plain (id, twice)".to_owned());
        "attnames"
    } else {
        "array_remove(attnames, 'twice')"
    };
    for publication in publications {
        database.sql(&format!(
            "DROP PUBLICATION IF EXISTS p; CREATE PUBLICATION p FOR {publication}"
        ));
        let mut pgwake = Pgwake::follow(&database, &["--publication", "p"]);
        pgwake.wait();
        let listed = |what: &str| {
            database.column(&format!(
                "SELECT {what} FROM pg_publication_tables, concat(schemaname, '.', \
                 tablename) name ORDER BY name"
            ))
        };
        let (names, status) = (listed("name"), pgwake.status());
        let mut followed: Vec<&str> = status["tables"]
            .as_array()
            .unwrap()
            .iter()
            .map(|table| table["table"].as_str().unwrap())
            .collect();
        followed.sort_unstable();
        assert_eq!(followed, names, "{publication}");
        let selects = listed(&format!(
            "format('(SELECT %s FROM %s %s WHERE %s)', array_to_string({sent}, ','),
                    CASE tablename WHEN 'plain' THEN 'ONLY' END, name, coalesce(rowfilter, 'true'))"
        ));
        for (name, select) in names.iter().zip(selects) {
            database.assert_rows(&select, &pgwake.lines(&["query", name]));
        }
        // It asks about each table alone, and fails if that gives other rows.
        assert_eq!(
            pgwake.lines(&["verify"]).len(),
            names.len() + 1,
            "{publication}"
        );
        pgwake.stop();
        database.drop_slot();
    }
}
