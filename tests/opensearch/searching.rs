//! What applications find through the aliases.

use serde_json::{Value, json};

use crate::support::{Database, Pgwake, Search};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text)";

fn mapping(pgwake: &Pgwake, table: &str) -> Value {
    let indexes = Search::shared().call("GET", &pgwake.alias(table), Value::Null);
    indexes
        .as_object()
        .unwrap()
        .values()
        .next()
        .unwrap()
        .clone()
}

#[test]
fn no_value_is_rejected_or_grows_the_mapping() {
    let database = Database::shared(
        r#"CREATE TABLE t (id int PRIMARY KEY, j jsonb, s text, _id int, "a.b" int, a int,
           pgwake text, " " bool, n numeric, d date, u bytea)"#,
    );
    let pgwake = Pgwake::follow(&database, &[]);
    let before = mapping(&pgwake, "t")["mappings"].take();
    database.sql(
        r#"INSERT INTO t VALUES (1, '{"a": 1}', NULL), (2, '{"a": {"b": 1}}', NULL),
             (3, '7', repeat('z', 40000)), (4, '{"": 1, "a.b": 2}', NULL);
         INSERT INTO t SELECT 5, jsonb_object_agg('k' || g, g), NULL
             FROM generate_series(1, 1500) g;
         INSERT INTO t VALUES (6, (repeat('[', 1200) || repeat(']', 1200))::jsonb, 'Red Tea',
             1, 2, 3, 'mine', true, repeat('9', 2000)::numeric, 'infinity',
             repeat('u', 40000)::bytea);
         INSERT INTO t (id, j, n, d)
             VALUES (7, jsonb_build_object(repeat('k', 60000), 1e1500), 'NaN', '0100-03-01 BC'),
             (8, NULL, 2.5, '2026-03-01');
         BEGIN; UPDATE t SET a = 0; PREPARE TRANSACTION 'no_value_is_rejected'"#,
    );
    pgwake.wait();
    database.sql("ROLLBACK PREPARED 'no_value_is_rejected'");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(mapping(&pgwake, "t")["mappings"], before);
    for query in [
        json!({"match": {"s": "tea"}}),
        json!({"term": {"s.keyword": "Red Tea"}}),
        json!({"term": {"~5fid": 1}}),
        json!({"term": {"a~2eb": 2}}),
        json!({"match": {"~70gwake": "mine"}}),
        json!({"range": {"n": {"gt": 2}}}),
        json!({"range": {"d": {"gte": "2026-01-01"}}}),
    ] {
        assert_eq!(
            Search::shared().count(&pgwake.alias("t"), query.clone()),
            1,
            "{query}"
        );
    }
}

#[test]
fn columns_and_tables_may_come_change_and_be_renamed() {
    let database = Database::shared(concat!(
        "CREATE TABLE t (id int PRIMARY KEY, b bool, n int); ",
        r#"CREATE TABLE "T.é" (id int PRIMARY KEY); INSERT INTO "T.é" VALUES (1)"#,
    ));
    let (pgwake, search) = (Pgwake::follow(&database, &[]), Search::shared());
    assert_eq!(
        search.count(&pgwake.alias("~54~2e%C3%A9"), json!({"match_all": {}})),
        1
    );
    pgwake.expect_repairs(&["it was rewritten"]);
    database.sql(concat!(
        "ALTER TABLE t ADD w text, ALTER b TYPE text, ALTER n TYPE jsonb USING NULL; ",
        "ALTER TABLE t RENAME TO u; ",
        r#"INSERT INTO u VALUES (1, 'no', '{"x": [true]}', 'new')"#,
    ));
    pgwake.wait();
    database.assert_rows(
        "u",
        &search.rows(&pgwake.alias("u"), &json!({"match": {"w": "new"}})),
    );
    assert_eq!(search.raw("GET", &pgwake.alias("t"), &[]).unwrap().0, 404);
}

#[test]
fn users_choose_shards_analysers_and_fields() {
    let database = Database::shared(&format!(
        "{TABLE}; INSERT INTO t VALUES (1, 'running shoes'); CREATE TABLE u (id int PRIMARY KEY)"
    ));
    let pgwake = Pgwake::new(&database.url, &["--index-template", "own.json"]);
    let analysis =
        json!({"analyzer": {"stems": {"tokenizer": "standard", "filter": ["porter_stem"]}}});
    let own = json!({
        "settings": {"number_of_shards": 2},
        "tables": {"t": {
            "settings": {"index": {"number_of_shards": 3, "analysis": analysis}},
            "fields": {"v": {"type": "text", "analyzer": "stems"}},
        }},
    });
    std::fs::write(pgwake.dir().with_file_name("own.json"), own.to_string()).unwrap();
    let pgwake = pgwake.started();
    assert_eq!(
        ["t", "u"]
            .map(|table| mapping(&pgwake, table)["settings"]["index"]["number_of_shards"].take()),
        ["3", "2"]
    );
    assert_eq!(
        Search::shared().count(&pgwake.alias("t"), json!({"match": {"v": "runs"}})),
        1
    );
}

#[test]
fn filter_gives_the_clause_for_a_past_position_or_a_snapshot_and_idle_aliases_stay() {
    let database = Database::new(&format!("{TABLE}; INSERT INTO t VALUES (1, 'a'), (2, 'a')"));
    let (pgwake, other, mut seen) = (
        Pgwake::follow(&database, &[]),
        database.session(),
        Vec::new(),
    );
    for (session, step) in [
        (
            &other,
            "BEGIN; INSERT INTO t SELECT generate_series(10, 3000); SAVEPOINT s; \
             DELETE FROM t WHERE id > 1",
        ),
        (&*database, "UPDATE t SET v = 'b' WHERE id = 1"),
        (&other, "ROLLBACK TO s; COMMIT"),
        (&*database, "DELETE FROM t WHERE id > 20"),
    ] {
        session.sql(step);
        pgwake.wait();
        seen.push((
            [
                ("--as-of", database.lsn()),
                ("--snapshot", database.value("SELECT pg_current_snapshot()")),
            ],
            database.rows("t"),
        ));
    }
    let found = |flags: &[&str]| {
        let clause =
            serde_json::from_str(&pgwake.lines(&[&["filter"], flags].concat())[0]).unwrap();
        let rows = Search::shared().rows(&format!("{}-versions.public.t", pgwake.prefix), &clause);
        crate::support::sorted(
            rows.iter()
                .map(|row| serde_json::from_str(row).unwrap())
                .collect(),
        )
    };
    for (when, rows) in &seen {
        for (flag, value) in when {
            assert!(found(&[flag, value]) == *rows, "{flag} {value}");
        }
    }
    assert_eq!(found(&[]), database.rows("t"));
    let aliases = mapping(&pgwake, "t")["aliases"].take();
    database.xid();
    pgwake.wait();
    assert_eq!(mapping(&pgwake, "t")["aliases"], aliases);
}

#[test]
fn more_scattered_rolled_back_savepoints_than_a_terms_query_takes_stay_hidden() {
    let database = Database::new(&format!("{TABLE}; CREATE UNLOGGED TABLE gap (n int)"));
    let pgwake = Pgwake::follow(&database, &[]);
    let apart = "BEGIN INSERT INTO t VALUES (n); EXCEPTION WHEN OTHERS THEN RAISE; END; \
                 BEGIN PERFORM 1; INSERT INTO gap VALUES (n); EXCEPTION WHEN OTHERS THEN RAISE; \
                 END";
    database.sql(&format!(
        "BEGIN; INSERT INTO t VALUES (0); SAVEPOINT outermost; \
         DO $$ BEGIN FOR n IN 1..68000 LOOP {apart}; END LOOP; END $$"
    ));
    pgwake.wait();
    database.sql("ROLLBACK TO outermost; COMMIT");
    pgwake.assert_equal(&database, &["t"]);
    assert!(
        Search::shared().count(
            &format!("{}-versions.public.t", pgwake.prefix),
            json!({"match_all": {}})
        ) > 65_537
    );
}

#[test]
fn vacuum_removes_documents_and_a_full_one_expunges_them_with_or_without_a_running_pipeline() {
    let database = Database::new(&format!(
        "{TABLE}; INSERT INTO t SELECT generate_series(1, 3000)"
    ));
    let (mut pgwake, search) = (Pgwake::follow(&database, &[]), Search::shared());
    let documents = |pgwake: &Pgwake| {
        search.call(
            "GET",
            &format!("{}/_stats/docs", pgwake.alias("t")),
            Value::Null,
        )["_all"]["primaries"]["docs"]
            .take()
    };
    database.sql("DELETE FROM t WHERE id > 2000");
    assert_eq!(
        (pgwake.vacuum(), &documents(&pgwake)["count"]),
        ([0, 1000, 0, 0], &json!(2000))
    );
    database.sql("DELETE FROM t WHERE id > 1000");
    pgwake.wait();
    pgwake.stop();
    assert_eq!(pgwake.vacuum(), [0, 1000, 0, 0]);
    assert!(documents(&pgwake)["deleted"].as_u64() > Some(0));
    // The cluster keeps deletions for recovering replicas until its lease on them is renewed, every
    // 30 s.
    crate::support::eventually("the deletions are expunged", || {
        pgwake.lines(&["vacuum", "--full"]);
        documents(&pgwake) == json!({"count": 1000, "deleted": 0})
    });
}
