//! Columns that are left out or masked reach no journal, topic or store in clear.

use std::io::Write;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Database, Pgwake, assert_mentions, brokers, eventually, sorted};

const KEY: &str = "a key of sixteen or more";
const TABLE: &str =
    "CREATE TABLE t (email text PRIMARY KEY, card text DEFAULT 'CLEAR default', note text, n int);
    ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES ('CLEAR a', 'CLEAR b', 'CLEAR c', 1)";

fn hmac(text: &str) -> String {
    let mut openssl = Command::new("openssl")
        .args(["dgst", "-sha256", "-r", "-hmac", KEY])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    openssl
        .stdin
        .take()
        .unwrap()
        .write_all(text.as_bytes())
        .unwrap();
    String::from_utf8(openssl.wait_with_output().unwrap().stdout).unwrap()[..64].into()
}

#[test]
fn masks_hold_for_the_copy_the_stream_aborted_work_and_a_renamed_column() {
    let database = Database::new(TABLE);
    let masks = [
        "--hash-column",
        "t.email",
        "--redact-column",
        "public.t.card",
        "--exclude-column",
        "t.note",
    ];
    let mut pgwake = Pgwake::feed(
        &database,
        &[
            &masks[..],
            &["--hash-key", KEY, "--format", "debezium-schema"],
        ]
        .concat(),
    );
    database.sql("INSERT INTO t VALUES ('CLEAR d', NULL, 'CLEAR e', 2);\nUPDATE t SET n = n + 10");
    database.transaction(
        "INSERT INTO t SELECT 'CLEAR ' || g, 'CLEAR', 'CLEAR' FROM generate_series(1, 3000) g",
        "PREPARE TRANSACTION 'g'",
    );
    pgwake.wait();
    // A later run needs the key, but not the masks again.
    pgwake.stop();
    pgwake.arguments.drain(..masks.len());
    database.sql(
        "ROLLBACK PREPARED 'g';\nALTER TABLE t RENAME note TO remark;\nUPDATE t SET remark = \
         'CLEAR f' WHERE n = 12",
    );
    pgwake = pgwake.started();
    let row = |email, card, n| json!({"email": hmac(email), "card": card, "n": n});
    assert_eq!(
        pgwake.json(&["query", "t", "--where", "n=11"]),
        [row("CLEAR a", Some("********"), 11)]
    );
    assert_eq!(
        pgwake.json(&["query", "t", "--where", "n=12"]),
        [row("CLEAR d", None, 12)]
    );
    let records = pgwake.topics().records("t");
    assert!(records.len() == 5 && !format!("{records:?}").contains("CLEAR"));
    pgwake.stop();
    assert!(pgwake.files_with("CLEAR").is_empty() && pgwake.files_with(KEY).is_empty());
    assert!(!pgwake.files_with(&hmac("CLEAR a")).is_empty());
    assert_mentions(&pgwake.error(&["run"]), &["PGWAKE_HASH_KEY is missing"]);
    assert_mentions(
        &pgwake.error(&["run", "--hash-key", KEY, "--redact-column", "t.m"]),
        &["no column \"m\""],
    );
}

#[test]
fn a_mask_that_cannot_work_is_refused() {
    let database = Database::shared(TABLE);
    for (flag, column, cause) in [
        ("--redact-column", "t.crad", "no column \"crad\""),
        ("--redact-column", "tt.card", "public.tt"),
        ("--exclude-column", "t.email", "part of the key"),
        ("--hash-column", "t.card", "needs a key"),
    ] {
        assert_mentions(
            &Pgwake::new(&database.url, &[flag, column]).refusal(),
            &[cause, "remedy"],
        );
        assert_eq!(database.slots().len(), 0);
    }
}

const TWO_TABLES: &str =
    "CREATE TABLE t (id int PRIMARY KEY, card text, pin text); CREATE TABLE private (LIKE t);
    ALTER TABLE private ADD PRIMARY KEY (id), DROP card, DROP pin, ADD note text;
    INSERT INTO t VALUES (1, 'CLEAR', 'CLEAR'); INSERT INTO private VALUES (1, 'CLEAR')";
const SELECTION: [&str; 6] = [
    "--table",
    "t",
    "--redact-column",
    "t.card",
    "--exclude-column",
    "t.pin",
];

#[test]
fn a_first_start_that_did_not_finish_keeps_its_tables_and_masks() {
    let given_again: [&[&str]; 4] = [&[], &SELECTION[..2], &SELECTION[2..4], &SELECTION[4..]];
    for (again, signal) in
        given_again
            .into_iter()
            .zip([Signal::KILL, Signal::INT, Signal::INT, Signal::KILL])
    {
        let database = Database::new(TWO_TABLES);
        let mut pgwake = Pgwake::new(&database.url, &SELECTION).with_feed(&brokers());
        database.sql("BEGIN; SELECT pg_current_xact_id()");
        pgwake.start();
        let watcher = database.session();
        eventually("the slot waits", || {
            watcher.followers("wait_event = 'transactionid'") == 1
        });
        pgwake.signal(signal);
        pgwake.exit_status();
        database.sql("COMMIT");
        pgwake.arguments.drain(..SELECTION.len());
        pgwake.add(again);
        let pgwake = pgwake.started();
        assert_eq!(
            pgwake.json(&["query", "t"]),
            [json!({"id": 1, "card": "********"})]
        );
        pgwake.assert_nowhere("CLEAR");
    }
}

#[test]
fn a_column_that_is_renamed_before_a_first_start_is_repeated_stays_masked() {
    let rename = "ALTER TABLE t RENAME card TO old";
    let replace = "ALTER TABLE t RENAME card TO old; ALTER TABLE t ADD card text DEFAULT 'CLEAR'";
    for (signal, migration, row) in [
        (
            Signal::KILL,
            replace,
            json!({"id": 1, "old": "********", "card": "********"}),
        ),
        (Signal::TERM, rename, json!({"id": 1, "old": "********"})),
    ] {
        let database = Database::new(TWO_TABLES);
        let first = [&SELECTION[..], &["--slot", "named"]].concat();
        let mut pgwake = Pgwake::new(&database.url, &first).with_feed(&brokers());
        database.sql("BEGIN; SELECT pg_current_xact_id()");
        pgwake.start();
        let watcher = database.session();
        eventually("the slot waits", || {
            watcher.followers("wait_event = 'transactionid'") == 1
        });
        pgwake.signal(signal);
        pgwake.exit_status();
        database.sql("COMMIT");
        database.sql(migration);
        pgwake.arguments.drain(..first.len());
        let pgwake = pgwake.started();
        assert_eq!(pgwake.json(&["query", "t"]), [row]);
        assert_eq!(pgwake.status()["slot"], "named");
        pgwake.assert_nowhere("CLEAR");
    }
}

#[test]
fn a_flag_adds_to_the_masks_of_the_file_and_what_is_not_read_is_warned_of() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, a text, b text, c text);
         INSERT INTO t VALUES (1, 'CLEAR', 'CLEAR', 'CLEAR')",
    );
    let pgwake = Pgwake::new(&database.url, &[]);
    std::fs::create_dir(pgwake.dir()).unwrap();
    std::fs::write(pgwake.dir().join("pgwake.toml"), "redact-column = ['t.a']").unwrap();
    std::fs::write(pgwake.dir().with_file_name("pgwake.toml"), "retain = '1h'").unwrap();
    let source = pgwake.flag("--source");
    for _ in ["the first start", "a later one"] {
        let output = pgwake
            .command(&[
                "run",
                "--until",
                "now",
                "--source",
                source,
                "--redact-column",
                "t.b",
            ])
            .env("PGWAKE_REDACT_COLUMN", "t.c")
            .env("PGWAKE_HASH_COLUMNS", "t.id")
            .output()
            .unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}");
        assert_mentions(
            &log,
            &[
                "./pgwake.toml is ignored",
                "the nearest is PGWAKE_HASH_COLUMN",
            ],
        );
    }
    let row = json!({"id": 1, "a": "********", "b": "********", "c": "********"});
    assert_eq!(pgwake.json(&["query", "t"]), [row]);
}

#[test]
fn a_new_directory_keeps_those_of_an_unfinished_first_start_in_kafka() {
    let database = Database::new(TWO_TABLES);
    let arguments = [&SELECTION[..], &["--journal", "kafka"]].concat();
    let mut first = Pgwake::new(&database.url, &arguments).with_feed(&brokers());
    let copying = first.arm("scan-stretch");
    first.start();
    let _copying = copying.reached();
    first.kill();
    let second = first
        .beside(&database.url, &["--journal", "kafka"])
        .started();
    assert_eq!(
        second.json(&["query", "t"]),
        [json!({"id": 1, "card": "********"})]
    );
    second.assert_nowhere("CLEAR");
}

#[test]
fn a_refused_first_start_keeps_its_masks_and_a_typo_can_be_corrected() {
    let database = Database::shared(TWO_TABLES);
    let mut pgwake = Pgwake::new(&database.url, &[]).with_feed(&brokers());
    let run = [
        &["run", "--until", "now", "--source", pgwake.flag("--source")],
        &SELECTION[..2],
    ]
    .concat();
    let typo = [&run, &["--redact-column", "t.crad"][..], &SELECTION[4..]].concat();
    assert_mentions(&pgwake.error(&typo), &["no column \"crad\""]);
    assert_mentions(&pgwake.refusal(), &["no column \"crad\"", "selection.json"]);
    pgwake.add(&SELECTION[2..4]);
    let pgwake = pgwake.started();
    assert_eq!(
        pgwake.json(&["query", "t"]),
        [json!({"id": 1, "card": "********"})]
    );
    pgwake.assert_nowhere("CLEAR");
}

#[test]
fn a_setting_below_a_section_of_the_file_is_refused() {
    let database = Database::shared(TWO_TABLES);
    for (section, setting) in [
        (
            "[kafka-property]\n'client.id' = 'x'",
            "redact-column = ['public.t.card']",
        ),
        ("[kafka-property]", "redact-colum = 'public.t.card'"),
        (
            "[topic-name]\n'public.t' = 'x'",
            "redact_column = 'public.t.card'",
        ),
        ("[autovacuum-table]", "table = 't'"),
    ] {
        let mut pgwake = Pgwake::new(&database.url, &[]);
        std::fs::write(
            pgwake.dir().with_file_name("pgwake.toml"),
            format!("{section}\n{setting}\n"),
        )
        .unwrap();
        assert_mentions(
            &pgwake.refusal(),
            &[
                setting.split(' ').next().unwrap(),
                "stands below",
                "move it above",
            ],
        );
    }
}

#[test]
fn a_redacted_column_that_becomes_the_key_halts_until_it_can_be_hashed() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, card text); INSERT INTO t VALUES (1, 'CLEAR a')",
    );
    let mut pgwake =
        Pgwake::feed(&database, &["--redact-column", "t.card"]).expecting_repairs(&["public.t: "]);
    database.sql(
        "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (card);\nINSERT INTO t VALUES \
         (2, 'CLEAR b')",
    );
    assert_mentions(
        &pgwake.halt(),
        &["\"card\"", "part of the key", "set PGWAKE_HASH_KEY"],
    );
    pgwake.add(&["--hash-key", KEY]);
    let pgwake = pgwake.started();
    let rows = vec![
        json!({"id": 1, "card": hmac("CLEAR a")}),
        json!({"id": 2, "card": hmac("CLEAR b")}),
    ];
    assert_eq!(sorted(pgwake.json(&["query", "t"])), sorted(rows));
    pgwake.assert_nowhere("CLEAR");
}

#[test]
fn what_a_mask_has_matched_outlives_restarts_and_the_journals_trimming() {
    let database = Database::shared(&format!(
        "{TWO_TABLES}; CREATE TABLE filler (id serial PRIMARY KEY, pad text)"
    ));
    let arguments = ["--redact-column", "t.card", "--journal-max-size", "300kB"];
    let mut pgwake = Pgwake::feed(&database, &arguments).expecting_repairs(&["public.copy: "]);
    database.sql("CREATE TABLE copy (LIKE t INCLUDING ALL)");
    pgwake.wait();
    eventually("the journal is trimmed", || {
        database
            .sql("INSERT INTO filler (pad) SELECT repeat('x', 1000) FROM generate_series(1, 100)");
        pgwake.wait();
        pgwake.status()["retained"]["has_first_copy"] == false
    });
    pgwake.stop();
    // Nothing in the catalog ties the two together any more.
    database.sql(
        "ALTER TABLE copy RENAME card TO x;\nALTER TABLE copy DROP pin;\nINSERT INTO copy \
         VALUES (1, 'MARKED')",
    );
    let pgwake = pgwake.started();
    assert_eq!(
        pgwake.json(&["query", "copy"]),
        [json!({"id": 1, "x": "********"})]
    );
    pgwake.lines(&["verify", "copy"]);
    pgwake.assert_nowhere("MARKED");
}
