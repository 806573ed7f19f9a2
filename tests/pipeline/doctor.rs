//! `doctor` and `init`.

use serde_json::Value;

use crate::support::{Cluster, Database, Pgwake, Search, assert_mentions, brokers, free_port};

/// The exit status, and the findings that are not `ok`.
fn problems(pgwake: &Pgwake, arguments: &[&str]) -> (i32, Vec<Value>) {
    let output = pgwake.output(
        &[
            &["doctor", "--json", "--journal-max-size", "1MB"],
            arguments,
        ]
        .concat(),
    );
    let findings = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<Value>()
        .map(Result::unwrap);
    (
        output.status.code().unwrap(),
        findings
            .filter(|finding| finding["level"] != "ok")
            .collect(),
    )
}

fn checks(findings: &[Value]) -> Vec<&str> {
    findings
        .iter()
        .map(|finding| finding["check"].as_str().unwrap())
        .collect()
}

#[test]
fn following_its_remedies_leads_to_a_pipeline_that_runs() {
    let setup = "CREATE ROLE cdc LOGIN; CREATE TABLE keyed (id int PRIMARY KEY); \
         CREATE TABLE keyless (n int);
        ALTER TABLE keyed OWNER TO cdc; ALTER TABLE keyless OWNER TO cdc";
    let mut database = Database::on(
        Cluster::new("wal_level = replica\nmax_replication_slots = 0"),
        setup,
    );
    let source = database.url.replace("postgres@", "cdc@");
    let pgwake = Pgwake::new(&source, &[]);
    let (before, (status, found)) = (database.xid(), problems(&pgwake, &["--source", &source]));
    assert_eq!(
        (status, checks(&found)),
        (
            1,
            vec![
                "wal_level",
                "replication",
                "slot",
                "publication",
                "replica identity",
                "max_slot_wal_keep_size"
            ]
        )
    );
    assert_eq!((database.xid(), pgwake.dir().exists()), (before + 1, false));

    for remedy in found
        .iter()
        .map(|finding| finding["remedy"].as_str().unwrap())
    {
        database.sql(
            remedy
                .split_once("run ")
                .unwrap()
                .1
                .split_once(';')
                .unwrap()
                .0,
        );
    }
    database.restart("fast", |_| ());
    assert_eq!(
        problems(
            &pgwake,
            &[
                "--source",
                &source,
                "--kafka",
                &brokers(),
                "--store",
                &Search::shared().url
            ]
        ),
        (0, vec![])
    );
    assert_eq!(
        (database.slots().len(), database.publications().len()),
        (0, 0)
    );
    let mut pgwake = pgwake.started();
    assert_eq!(problems(&pgwake, &[]), (0, vec![]));

    pgwake.stop();
    database.sql(
        "SELECT pg_drop_replication_slot('pgwake_postgres'); \
         ALTER TABLE keyless REPLICA IDENTITY DEFAULT",
    );
    pgwake.refusal();
    assert_eq!(
        checks(&problems(&pgwake, &[]).1),
        ["last run", "slot", "replica identity"]
    );
}

#[test]
fn what_cannot_be_reached_is_a_finding_each() {
    let (pgwake, nobody) = (Pgwake::new("", &[]), format!("127.0.0.1:{}", free_port()));
    let (source, store) = (
        format!("postgres://me:hunter2@{nobody}/db"),
        format!("http://me:hunter2@{nobody}"),
    );
    let (status, found) = problems(
        &pgwake,
        &["--source", &source, "--kafka", &nobody, "--store", &store],
    );
    assert_eq!(
        (status, checks(&found)),
        (1, vec!["connection", "kafka", "opensearch"])
    );
    assert!(
        found.iter().all(
            |finding| finding["remedy"].is_string() && !finding.to_string().contains("hunter2")
        )
    );
    let output = pgwake.output(&[
        "doctor",
        "--source",
        &source,
        "--journal-max-size",
        "1000TB",
    ]);
    assert_mentions(
        &String::from_utf8_lossy(&output.stdout),
        &["WARNING disk", "lower --journal-max-size"],
    );
}

#[test]
fn init_writes_a_file_that_runs_with_its_defaults_commented_out_or_not() {
    let database =
        Database::shared("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let pgwake = Pgwake::new("", &[]);
    pgwake.lines(&[
        "init",
        "--source",
        &database.url.replace("postgres@", "postgres:hunter2@"),
    ]);
    assert_mentions(&pgwake.error(&["init"]), &["pgwake.toml", "exists"]);
    pgwake.lines(&["run", "--until", "now"]);

    let path = pgwake.dir().with_file_name("pgwake.toml");
    let text = std::fs::read_to_string(&path).unwrap();
    assert!(!text.contains("hunter2"));
    // Placeholders, like "FILE", are in capitals.
    let is_default = |line: &&str| {
        line.split_once(" = ").is_some_and(|(name, value)| {
            !name.contains(' ')
                && !value
                    .trim_start_matches(['"', '['])
                    .starts_with(char::is_uppercase)
                && !name.ends_with("topic-name")
        })
    };
    let defaults: Vec<&str> = text
        .lines()
        .filter(is_default)
        .map(|line| line.trim_start_matches('#'))
        .collect();
    assert!(defaults.len() > 30);
    std::fs::write(&path, defaults.join("\n")).unwrap();
    pgwake.lines(&["run", "--until", "now"]);
    assert_eq!(pgwake.lines(&["query", "t"]), [r#"{"id":1}"#]);
}

#[test]
fn traps_that_postgres_itself_is_silent_about_are_found() {
    let setup = "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id); \
                 CREATE UNLOGGED TABLE p1 PARTITION OF p DEFAULT;
        ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (*)';\nSELECT pg_reload_conf()";
    let database = Database::on(Cluster::new("max_slot_wal_keep_size = 1GB"), setup);
    let (status, found) = problems(
        &Pgwake::new("", &[]),
        &["--source", &database.url, "--table", "p"],
    );
    assert_eq!(
        (status, checks(&found)),
        (1, vec!["replica identity", "synchronous_standby_names"])
    );
    assert_mentions(&found[0].to_string(), &["ALTER TABLE public.p1 SET LOGGED"]);
}

#[test]
fn a_publication_that_is_in_the_way_or_leaves_changes_out_is_found() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION pgwake_postgres FOR \
                 TABLE t WITH (publish = 'insert')";
    let (database, pgwake) = (
        Database::on(Cluster::new("max_slot_wal_keep_size = 1GB"), setup),
        Pgwake::new("", &[]),
    );
    let (status, found) = problems(&pgwake, &["--source", &database.url]);
    assert_eq!((status, checks(&found)), (1, vec!["publication"]));
    let given = [
        "--source",
        &database.url,
        "--publication",
        "pgwake_postgres",
    ];
    database.sql(&problems(&pgwake, &given).1[0]["remedy"].as_str().unwrap()[4..]);
    assert_eq!(problems(&pgwake, &given), (0, vec![]));
}
