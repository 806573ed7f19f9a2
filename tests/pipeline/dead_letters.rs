//! Changes that halt a stage: `skip`, what follows it, and `dead-letters`.

use std::io::{Read, Write};

use rdkafka::admin::{AlterConfig, ResourceSpecifier};
use serde_json::{Value, json};

use crate::support::{Database, Pgwake, assert_mentions, brokers, eventually};

/// Postgres checks no text that it need not convert, so a UTF-8 database can get bad bytes.
const RAW: &str = "CREATE FUNCTION raw(bytea) RETURNS text LANGUAGE internal AS 'byteasend'";
/// `doc` is a TOAST value, which an update of another column does not carry.
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text, doc text, secret text);
    ALTER TABLE t ALTER v SET STORAGE EXTERNAL, ALTER doc SET STORAGE EXTERNAL";
const REFETCH: &str = "a row that was skipped has changed";

fn set_topic(pgwake: &Pgwake, table: &str, settings: &[(&str, &str)]) {
    let topic = format!("{}.public.{table}", pgwake.prefix);
    let config = AlterConfig::new(ResourceSpecifier::Topic(&topic));
    let config = (settings.iter()).fold(config, |all, (name, value)| all.set(name, value));
    let alter = async |admin: &rdkafka::admin::AdminClient<_>, options: &_| {
        admin.alter_configs([&config], options).await
    };
    let mut answers = pgwake.topics().admin(alter).unwrap();
    answers.remove(0).unwrap();
}

/// Follows the remedy of a halt that ends the run.
#[track_caller]
fn skip_and_start(pgwake: &mut Pgwake, stage: &str, named: &[&str]) {
    let halt = pgwake.halt();
    assert_mentions(
        &halt,
        &[named, &[&format!("`pgwake skip {stage}`")]].concat(),
    );
    pgwake.lines(&["skip", stage, "--yes"]);
    pgwake.start();
}

/// The totals of `--resend`, which its exit status must agree with.
#[track_caller]
fn resend(pgwake: &Pgwake) -> Value {
    let output = pgwake.output(&["dead-letters", "--resend", "--json"]);
    let totals: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    assert_eq!(output.status.code(), Some((totals["left"] != 0).into()));
    totals
}

#[test]
fn bytes_that_are_not_utf8_park_the_feed_and_apply_until_each_skips_them() {
    let database = Database::shared(&format!(
        "{RAW}; {TABLE}; INSERT INTO t VALUES (1, 'one', NULL, 'hush');
         CREATE TABLE f (k text PRIMARY KEY, j json, v text); ALTER TABLE f REPLICA IDENTITY FULL;
         CREATE TABLE filler (id int PRIMARY KEY)"
    ));
    let flags = ["--on-halt", "park", "--redact-column", "t.secret"];
    let mut pgwake = Pgwake::feed(
        &database,
        &[&flags[..], &["--listen", "127.0.0.1:0"]].concat(),
    );
    assert_mentions(
        &pgwake.error(&["skip", "feed", "--yes"]),
        &["not halted by a change"],
    );

    // It is streamed, and so staged, but what aborts halts nothing.
    let bad = r"INSERT INTO t VALUES (2, raw('caf\351'), repeat('d', 9000), 'hush')";
    let streamed = format!("{bad}; INSERT INTO filler SELECT generate_series(1, 2000)");
    database.transaction(&streamed, "ROLLBACK");
    pgwake.wait();
    let xid = database.transaction(&format!("{streamed}; INSERT INTO t VALUES (3)"), "COMMIT");
    let error = pgwake.error(&["wait"]);
    assert_mentions(
        &error,
        &[r#"public.t with key {"id":2} at "#, "\"v\"", "pgwake skip"],
    );
    let error = pgwake.error(&["replay"]);
    assert_mentions(
        &error,
        &[r#"{"id":2}"#, "not valid UTF-8", "--skip-refused"],
    );
    assert!(String::from_utf8(pgwake.output(&["replay"]).stdout).is_ok());
    let replayed = pgwake.json(&["replay", "--table", "t", "--skip-refused"]);
    assert_eq!(replayed.len(), 2);

    // With no terminal it only shows the change.
    eventually("the feed halts", || {
        !pgwake.output(&["skip", "feed"]).stdout.is_empty()
    });
    let shown = String::from_utf8(pgwake.output(&["skip", "feed"]).stdout).unwrap();
    assert_mentions(&shown, &[r"v = caf\xe9", "secret = ********"]);
    assert_mentions(&pgwake.error(&["skip", "feed"]), &["--yes"]);
    assert_mentions(&pgwake.error(&["skip", "capture", "-y"]), &["not halted"]);
    pgwake.skip("apply");
    eventually("apply goes on", || pgwake.lines(&["query", "t"]).len() == 2);
    let kept = pgwake.arm("letter-kept");
    pgwake.skip("feed");
    let kept = kept.reached();
    pgwake.kill();
    drop(kept);
    pgwake = pgwake.started();
    assert_eq!(pgwake.topics().story("t"), [r#"r{"id":1}"#, r#"c{"id":3}"#]);
    assert_eq!(pgwake.json(&["replay", "--table", "t"]), replayed);
    let letters = pgwake.json(&["dead-letters", "--of", "feed"]);
    assert_eq!(
        (&letters[0]["key"], &letters[0]["xid"]),
        (&json!({"id": 2}), &json!(xid))
    );
    assert_eq!(pgwake.dead_letters(), [0, 1, 1]);
    assert_mentions(
        &pgwake.lines(&["status"]).concat(),
        &["dead letters: 1 of feed, 1 of apply"],
    );
    let address = pgwake.lines(&["console"])[0]
        .split('/')
        .nth(2)
        .unwrap()
        .to_owned();
    let (mut socket, mut metrics) = (
        std::net::TcpStream::connect(address).unwrap(),
        String::new(),
    );
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    socket.read_to_string(&mut metrics).unwrap();
    assert_mentions(&metrics, &[r#"pgwake_dead_letters{stage="apply"} 1"#]);
    assert_eq!(pgwake.files_with("hush"), Vec::<std::path::PathBuf>::new());

    // Nothing can deliver the row as it is. That halts nothing, and sends no other row.
    assert_eq!(resend(&pgwake), json!({"sent": 0, "left": 2}));
    let verified = pgwake.output(&["verify", "t", "--repair"]);
    assert_eq!(verified.status.code(), Some(1));
    assert_mentions(
        &String::from_utf8(verified.stdout).unwrap(),
        &[r#"{"id":2} is missing"#, "1 of apply", "0 repaired"],
    );
    pgwake.wait();
    assert_eq!(pgwake.topics().count("t"), 2);

    // The correction does not carry `doc`.
    pgwake.expect_repairs(&[REFETCH]);
    database.sql("UPDATE t SET v = 'café' WHERE id = 2");
    pgwake.wait();
    assert_eq!(pgwake.json(&["verify"])[0]["dead_letters"], 2);
    assert_eq!(pgwake.topics().count("t"), 3);
    pgwake.expect_repairs(&[]);
    assert_eq!(resend(&pgwake), json!({"sent": 2, "left": 0}));
    let last = pgwake.topics().changes("t").pop().unwrap().json();
    assert_eq!(
        (&last["after"]["v"], &last["after"]["doc"]),
        (&json!("café"), &json!("d".repeat(9000)))
    );
    assert_eq!(pgwake.topics().count("t"), 4);

    // With whole old rows, the changes that correct a row have its bad bytes too.
    for row in [
        r"raw('k\377'), '1', 'a'",
        r"'k', '1', raw('\377')",
        r"'gone', '1', raw('\377')",
    ] {
        database.sql(&format!("INSERT INTO f VALUES ({row})"));
        pgwake.skip("apply");
        pgwake.skip("feed");
        pgwake.wait();
    }
    database.sql("UPDATE f SET k = 'key' WHERE v = 'a';\nUPDATE f SET v = 'b' WHERE k = 'k'");
    database.sql("DELETE FROM f WHERE k = 'gone'");
    pgwake.assert_equal(&database, &["f"]);
    database.assert_rows("f", &pgwake.topics().upserted("f"));
    assert_eq!(pgwake.dead_letters(), [0, 3, 3]);
    assert_mentions(&pgwake.error(&["dead-letters", "--discard"]), &["--yes"]);
    assert_mentions(
        &pgwake.error(&["dead-letters", "999"]),
        &["no dead letter 999"],
    );
    pgwake.lines(&["dead-letters", "--discard", "--of", "apply", "--yes"]);
    assert_eq!(pgwake.dead_letters(), [0, 3, 0]);

    // The journal still has every one of those changes.
    assert_eq!(pgwake.json(&["dead-letters"])[0]["row"]["v"], "a");
    pgwake.stop();
    assert_mentions(&pgwake.error(&["skip", "apply", "-y"]), &["not halted"]);
    pgwake.lines(&["rebuild"]);
    pgwake.lines(&["replay"]);
    pgwake.add(&["--redact-column", "f.v"]);
    pgwake.expect_repairs(&["public.f"]);
    pgwake = pgwake.started();
    assert_eq!(pgwake.json(&["dead-letters"])[0]["row"], json!({}));
    assert_eq!(pgwake.json(&["verify"])[0]["rows"], 2005);
    assert_eq!(pgwake.dead_letters(), [0, 3, 0]);

    // The feed reads a record again that is older than the mask.
    database.sql(r"INSERT INTO t VALUES (9, raw('\377'), 'plain')");
    eventually("the feed halts", || {
        String::from_utf8_lossy(&pgwake.output(&["skip", "feed"]).stdout).contains("plain")
    });
    pgwake.stop();
    pgwake.add(&["--redact-column", "t.doc"]);
    pgwake.expect_repairs(&["public.t"]);
    pgwake.start();
    pgwake.skip("feed");
    let letters = || pgwake.lines(&["dead-letters", "--of", "feed", "--json"]);
    eventually("it goes on", || letters().len() > 3);
    assert!(!letters().concat().contains("plain"));
}

#[test]
fn capture_skips_a_large_row_in_the_first_copy_the_stream_and_a_backfill() {
    let large = "repeat('x', 30000)";
    let database = Database::shared(&format!(
        "{TABLE}; INSERT INTO t VALUES (1, {large}), (2, 'two'), (3, 'three'), (4, 'four');
         CREATE TABLE f (id int PRIMARY KEY, a text, b text); ALTER TABLE f REPLICA IDENTITY FULL;
         ALTER TABLE f ALTER a SET STORAGE EXTERNAL; CREATE TABLE filler (id int PRIMARY KEY)"
    ));
    let mut pgwake = Pgwake::new(&database.url, &["--max-row-size", "20kB"]).with_feed(&brokers());
    pgwake.start();
    skip_and_start(
        &mut pgwake,
        "capture",
        &[r#"public.t with key {"id":1}"#, "--max-row-size"],
    );
    pgwake.wait();

    // It is streamed, and comes again after the halt and after a kill. Only it is skipped.
    database.transaction(
        &format!(
            "UPDATE t SET v = {large} WHERE id = 2;
             INSERT INTO filler SELECT generate_series(1, 2000);
             UPDATE t SET id = 30, v = {large} WHERE id = 3"
        ),
        "COMMIT",
    );
    skip_and_start(
        &mut pgwake,
        "capture",
        &[r#"update of public.t with key {"id":2} at "#],
    );
    assert_mentions(&pgwake.halt(), &[r#"{"id":30}"#]);
    pgwake.lines(&["skip", "capture", "--yes"]);
    let kept = pgwake.arm("letter-kept");
    pgwake.start();
    let kept = kept.reached();
    pgwake.kill();
    drop(kept);
    pgwake.add(&["--on-halt", "park"]);
    pgwake = pgwake.started();
    assert_eq!(pgwake.dead_letters(), [3, 0, 0]);
    assert_eq!(pgwake.json(&["query", "t"]).len(), 1);
    assert_eq!(
        pgwake.topics().story("t")[3..],
        [r#"d{"id":3}"#, r#"-{"id":3}"#]
    );

    // These leave the large value alone, so the stream has small rows, and no repair would help.
    database.sql("UPDATE t SET doc = 'd' WHERE id = 1;\nUPDATE t SET id = 31 WHERE id = 30");
    database.sql("UPDATE t SET v = 'small' WHERE id = 2");
    pgwake.wait();
    assert_eq!(pgwake.json(&["query", "t"]).len(), 2);
    let verified = pgwake.output(&["verify", "t", "--json"]).stdout;
    assert_mentions(&String::from_utf8(verified).unwrap(), &[r#""missing":2"#]);
    assert_eq!(resend(&pgwake), json!({"sent": 2, "left": 2}));

    // No change is too large, but the rows that they make are.
    database.sql(
        "INSERT INTO f SELECT n, repeat('a', 15000) FROM generate_series(1, 2) n;
         UPDATE f SET b = repeat('b', 15000);\nDELETE FROM f WHERE id = 2",
    );
    assert_mentions(
        &pgwake.error(&["wait"]),
        &[r#"delete from public.f with key {"id":2}"#],
    );
    pgwake.skip("capture");
    pgwake.assert_equal(&database, &["f"]);
    database.assert_rows("f", &pgwake.topics().upserted("f"));
    let error = pgwake.error(&["backfill", "f"]);
    assert_mentions(
        &error,
        &[r#"public.f with key {"id":1}"#, "`pgwake skip capture`"],
    );
    pgwake.skip("capture");
    pgwake.wait();
    assert_eq!(pgwake.dead_letters(), [4, 0, 0]);

    pgwake.stop();
    pgwake.arguments[1] = "1MB".into();
    pgwake = pgwake.started();
    assert_eq!(resend(&pgwake), json!({"sent": 4, "left": 0}));
    pgwake.assert_equal(&database, &["t", "f"]);
    for table in ["t", "f"] {
        database.assert_rows(table, &pgwake.topics().upserted(table));
    }
}

#[test]
fn the_feed_skips_what_a_topic_refuses_and_sends_the_row_as_it_is_later() {
    let database = Database::shared(
        r#"CREATE TABLE t ("it's ""k""" text PRIMARY KEY, v text);
           ALTER TABLE t REPLICA IDENTITY FULL;
           CREATE TABLE hashed (k text PRIMARY KEY, v text);
           CREATE TABLE late (id int PRIMARY KEY, v text);
           CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL"#,
    );
    let flags = [
        "--hash-column",
        "hashed.k",
        "--hash-key",
        "a key that is long enough for it",
    ];
    let mut pgwake = Pgwake::new(&database.url, &flags).with_feed(&brokers());
    let topics = pgwake.topics();
    let create = |table, settings| {
        topics.create(&format!("{}.public.{table}", pgwake.prefix), 1, settings);
    };
    let takes_more = ("max.message.bytes", "9000000");
    create("bag", &[("cleanup.policy", "compact")]);
    // Only the broker knows that a batch must fit into a segment.
    let small_segments = [takes_more, ("segment.bytes", "1048576")];
    create("late", &small_segments);
    pgwake = pgwake.started();
    let large = "repeat('x', 1600000)";

    database.sql(&format!(
        r"INSERT INTO t VALUES ('o''\', {large}), ('b', 'small')"
    ));
    skip_and_start(
        &mut pgwake,
        "feed",
        &["insert into public.t", "max.message.bytes"],
    );
    pgwake.wait();
    database.sql("INSERT INTO bag VALUES (1)");
    skip_and_start(
        &mut pgwake,
        "feed",
        &["insert into public.bag", "compacted"],
    );
    let noise = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 70000) n)";
    database.sql(&format!(
        "INSERT INTO late VALUES (1, 'a'), (2, {noise}), (3, 'c')"
    ));
    skip_and_start(
        &mut pgwake,
        "feed",
        &[r#"public.late with key {"id":2}"#, "refuses"],
    );
    pgwake.wait();
    assert_eq!(topics.story("late"), [r#"c{"id":1}"#, r#"c{"id":3}"#]);

    // What goes to the file needs no `skip`, and is a letter all the same.
    pgwake.stop();
    pgwake.add(&["--dead-letter", "dead.jsonl"]);
    pgwake.start();
    database.sql(&format!(
        "INSERT INTO hashed VALUES ('hush', {large}), ('other', 'small')"
    ));
    database.sql(&format!("UPDATE t SET v = {large} WHERE v = 'small'"));
    database.sql("UPDATE t SET v = 'newer' WHERE \"it's \"\"k\"\"\" = 'b'");
    pgwake.wait();
    assert_eq!(pgwake.dead_letters(), [0, 6, 0]);
    assert_eq!(pgwake.files_with("hush"), Vec::<std::path::PathBuf>::new());

    for table in ["t", "hashed", "late"] {
        set_topic(&pgwake, table, &[takes_more]);
    }
    set_topic(&pgwake, "bag", &[("cleanup.policy", "delete")]);
    // The settings take a moment to reach the topics.
    eventually("every letter is sent", || resend(&pgwake)["left"] == 0);
    for table in ["t", "late", "bag"] {
        database.assert_rows(table, &topics.upserted(table));
    }
    assert_eq!(topics.upserted("hashed").len(), 2);
    assert_eq!(topics.count("late"), 3);
    assert_eq!(pgwake.dead_letters(), [0, 0, 0]);
}
