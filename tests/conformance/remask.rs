//! Masks are added, made stricter and taken away between runs.

use serde_json::Value;

use crate::support::{Database, Pgwake, assert_mentions, eventually};

const KEYS: [&str; 2] = ["a key of sixteen or more", "another key of sixteen"];

/// Starts again with `more` for this one run.
fn rerun(pgwake: &mut Pgwake, more: &[&str]) {
    let kept = pgwake.arguments.len();
    pgwake.add(more);
    pgwake.start();
    pgwake.arguments.truncate(kept);
}

/// The store and a keyed consumer both have what `select` gives on the source.
#[track_caller]
fn assert_has(pgwake: &Pgwake, database: &Database, table: &str, select: &str) {
    pgwake.wait();
    let select = format!("(SELECT {select} FROM {table})");
    database.assert_rows(&select, &pgwake.lines(&["query", table]));
    database.assert_rows(&select, &pgwake.topics().upserted(table));
}

fn hashed(column: &str, key: &str) -> String {
    format!("encode(hmac({column}::text, '{key}', 'sha256'), 'hex') AS {column}")
}

#[test]
fn a_new_mask_clears_the_store_and_only_a_word_takes_it_away() {
    let database = Database::new(
        "CREATE EXTENSION pgcrypto;
         CREATE TABLE t (id int PRIMARY KEY, first text, card text DEFAULT 'CLEAR', n int);
         ALTER TABLE t ADD note text DEFAULT 'CLEAR';
         ALTER TABLE t ALTER card SET STORAGE EXTERNAL;
         CREATE TABLE people (id int PRIMARY KEY, email text);
         CREATE TABLE other (id int PRIMARY KEY);
         CREATE TABLE log (email text); ALTER TABLE log REPLICA IDENTITY FULL;
         INSERT INTO t SELECT g, 'first', repeat('CLEAR', 600), 0, 'CLEAR'
             FROM generate_series(1, 50) g;
         INSERT INTO people VALUES (1, 'CLEAR'), (2, NULL); INSERT INTO other VALUES (1);
         INSERT INTO log VALUES ('CLEAR'), ('CLEAR')",
    );
    let settings = [
        "--retain",
        "1h",
        "--full-rows",
        "--on-schema-change",
        "halt",
    ];
    let mut pgwake = Pgwake::feed(
        &database,
        &[&settings[..], &["--redact-column", "t.first"]].concat(),
    );
    pgwake.arguments.drain(settings.len()..settings.len() + 2);
    database.sql("UPDATE t SET n = 1; DELETE FROM t WHERE id > 40");
    pgwake.wait();
    pgwake.stop();

    // The update leaves its TOAST value out, and the store has that and the old row in clear.
    database.sql("UPDATE t SET n = 2 WHERE id < 5");
    let sent = pgwake.topics().count("t") as usize;
    let masks = [
        ["--hash-column", "t.card"],
        ["--exclude-column", "t.note"],
        ["--redact-column-pattern", r".*\.EMAIL"],
        ["--hash-column", "people.id"],
    ];
    let refusal = pgwake.error(&[&["run"], masks.as_flattened()].concat());
    assert_mentions(&refusal, &["needs a key"]);
    pgwake.add(&["--hash-key", KEYS[0]]);
    let tables = ["t", "people", "log"].map(|table| format!("public.{table}: its masks changed"));
    pgwake.expect_repairs(&tables.each_ref().map(String::as_str));
    let polled = pgwake.arm("catalog-read");
    rerun(&mut pgwake, masks.as_flattened());
    let polled = polled.reached();
    pgwake.kill();
    drop(polled);
    let vacuumed = pgwake.arm("clearing-vacuumed");
    pgwake.start();
    let vacuumed = vacuumed.reached();
    let exposures = pgwake.status()["exposures"].clone();
    assert!(exposures[0]["in_store"] == true && exposures[2]["in_journal"] == true);
    pgwake.kill();
    drop(vacuumed);
    pgwake.start();
    let redacted = "CASE WHEN email IS NOT NULL THEN '********' END AS email";
    let masked = |key| format!("id, '********' AS first, {}, n", hashed("card", key));
    assert_has(&pgwake, &database, "t", &masked(KEYS[0]));
    assert_has(
        &pgwake,
        &database,
        "people",
        &format!("{}, {redacted}", hashed("id", KEYS[0])),
    );
    assert_has(&pgwake, &database, "log", redacted);
    pgwake.lines(&["verify", "--hash-key", KEYS[0]]);
    assert!(!format!("{:?}", &pgwake.topics().records("t")[sent..]).contains("CLEAR"));
    eventually("the store is cleared", || {
        let exposures = pgwake.status()["exposures"].clone();
        (exposures.as_array().unwrap().iter()).all(|it| it["in_store"] == false)
    });
    for path in pgwake.files_with("CLEAR") {
        assert!(path.starts_with(pgwake.dir().join("journal")), "{path:?}");
    }
    if let Some(search) = &pgwake.search {
        // Each index that has a table's rows. The state's document is rewritten all the time.
        for table in ["t", "people", "log"] {
            let stats = search.call(
                "GET",
                &format!("{}/_stats", pgwake.alias(table)),
                Value::Null,
            );
            assert_eq!(stats["_all"]["total"]["docs"]["deleted"], 0, "{table}");
        }
    }
    let warnings = pgwake.status()["warnings"].to_string();
    assert_mentions(
        &warnings,
        &["the journal, until it is trimmed past", "any topic"],
    );
    assert_mentions(
        &pgwake.log(),
        &["--unmask 'public.t.first'", "its topic until"],
    );

    // A pattern holds in a new table, and keeps its column through a rename.
    pgwake.expect_repairs(&["public.later: "]);
    database.sql(
        "CREATE TABLE later (k int PRIMARY KEY, email text);
         INSERT INTO later VALUES (1, 'NEW value')",
    );
    assert_has(&pgwake, &database, "later", &format!("k, {redacted}"));
    pgwake.stop();
    database.sql(
        "ALTER TABLE later RENAME email TO contact;
        INSERT INTO later VALUES (2, 'NEW value')",
    );

    // The first mask goes, and the later ones keep what they cover. A weaker one changes nothing.
    pgwake.expect_repairs(&["public.t: its masks changed"]);
    pgwake.arguments[settings.len() - 1] = "backfill".into();
    rerun(
        &mut pgwake,
        &[
            "--unmask",
            "t.first",
            "--redact-column",
            "t.note",
            "--exclude",
            "public.other",
        ],
    );
    assert_has(
        &pgwake,
        &database,
        "t",
        &format!("id, first, {}, n", hashed("card", KEYS[0])),
    );
    assert_has(&pgwake, &database, "later", "k, '********' AS contact");
    assert_mentions(&pgwake.log(), &["--exclude-column 'public.t.note' stays"]);
    pgwake.assert_nowhere("NEW value");
    assert_mentions(&pgwake.error(&["query", "other"]), &["does not exist"]);
    if let Some(search) = &pgwake.search {
        assert_eq!(
            search.raw("GET", &pgwake.alias("other"), &[]).unwrap().0,
            404
        );
    }
    assert_eq!(pgwake.topics().count("other"), 1);
    database.sql("UPDATE other SET id = 2");
    pgwake.stop();

    *pgwake.arguments.last_mut().unwrap() = KEYS[1].into();
    assert_mentions(&pgwake.refusal(), &["pgwake run --rehash"]);
    pgwake.expect_repairs(&["its masks changed", "public.other: it joined"]);
    let unmasked = ["--unmask", r".*\.EMAIL", "--unmask", "t.note"];
    rerun(
        &mut pgwake,
        &[&unmasked[..], &["--rehash", "--unset", "exclude"]].concat(),
    );
    assert_has(
        &pgwake,
        &database,
        "t",
        &format!("id, first, {}, note, n", hashed("card", KEYS[1])),
    );
    assert_has(
        &pgwake,
        &database,
        "people",
        &format!("{}, email", hashed("id", KEYS[1])),
    );
    assert_has(&pgwake, &database, "later", "*");
    assert_has(&pgwake, &database, "log", "*");
    assert_has(&pgwake, &database, "other", "*");
    pgwake.assert_equal(&database, &["later", "log", "other"]);
}
