//! A first start that cannot work says why and what to do, and leaves nothing behind.

use crate::support::{Cluster, Database, Pgwake, assert_mentions, eventually, free_port};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY)";

#[track_caller]
fn assert_refused(database: &Database, mut pgwake: Pgwake, parts: &[&str]) {
    let before = (database.slots(), database.publications());
    assert_mentions(&pgwake.refusal(), &[parts, &["remedy: "]].concat());
    assert_eq!((database.slots(), database.publications()), before);
    assert!(!pgwake.dir().join("manifest.json").exists());
}

#[test]
fn wal_level_must_be_logical() {
    let database = Database::on(Cluster::new("wal_level = replica"), TABLE);
    assert_refused(
        &database,
        Pgwake::new(&database.url, &[]),
        &[
            "wal_level is replica",
            "ALTER SYSTEM SET wal_level = logical",
        ],
    );
}

#[test]
fn each_missing_privilege_comes_with_the_statement_that_grants_it() {
    let database = Database::new(&format!(
        "{TABLE}; CREATE ROLE app LOGIN; CREATE ROLE keeper; ALTER TABLE t OWNER TO keeper"
    ));
    let url = database.url.replace("postgres@", "app@");
    for remedy in [
        "ALTER ROLE \"app\" REPLICATION;",
        "GRANT keeper TO app;",
        "GRANT CREATE ON DATABASE postgres TO app;",
    ] {
        assert_refused(&database, Pgwake::new(&url, &[]), &["permission", remedy]);
        database.sql(remedy);
    }
    Pgwake::new(&url, &[]).started().lines(&["drop", "--yes"]);

    database.sql(
        "REVOKE keeper FROM app; CREATE PUBLICATION p FOR TABLE t; \
         ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    );
    for remedy in [
        "GRANT SELECT ON \"public\".\"t\" TO app;",
        "ALTER ROLE app BYPASSRLS;",
    ] {
        assert_refused(
            &database,
            Pgwake::new(&url, &["--publication", "p"]),
            &["public.t", remedy],
        );
        database.sql(remedy);
    }
    database.sql("INSERT INTO t VALUES (1)");
    Pgwake::new(&url, &["--publication", "p"])
        .started()
        .assert_equal(&database, &["t"]);
}

#[test]
fn a_slot_of_somebody_elses_is_left_alone() {
    let database = Database::new(TABLE);
    let mut first = Pgwake::follow(&database, &["--slot", "taken"]);
    assert_refused(
        &database,
        Pgwake::new(&database.url, &["--slot", "taken"]),
        &["slot taken is in use", "--slot"],
    );
    first.stop();
    assert_refused(
        &database,
        Pgwake::new(&database.url, &["--slot", "taken"]),
        &["slot taken already exists"],
    );
}

#[test]
fn unknown_things_are_named() {
    let database = Database::new("CREATE TABLE orders (id int PRIMARY KEY)");
    let (url, closed) = (&database.url, format!("127.0.0.1:{}", free_port()));
    assert_refused(
        &database,
        Pgwake::new(url, &["--table", "public.ordres"]),
        &["public.ordres does not exist", "public.orders"],
    );
    assert_refused(
        &database,
        Pgwake::new(url, &["--publication", "p"]),
        &["publication p does not exist"],
    );
    assert_refused(
        &database,
        Pgwake::new(&format!("{url}x"), &[]),
        &["database \"postgresx\" does not exist"],
    );
    assert_refused(
        &database,
        Pgwake::new(&format!("postgres://u@{closed}/d"), &[]),
        &["cannot connect to", &closed],
    );
    assert_refused(
        &database,
        Pgwake::new(url, &["--kafka", &closed]),
        &["cannot reach a Kafka broker", &closed],
    );
}

#[test]
fn a_table_without_identity_is_never_published() {
    let database = Database::new(&format!(
        "{TABLE}; CREATE TABLE bare (v int); CREATE TABLE later (v int PRIMARY KEY DEFERRABLE);
         CREATE TABLE p (v int) PARTITION BY LIST (v); CREATE TABLE p1 PARTITION OF p DEFAULT;
         ALTER TABLE p REPLICA IDENTITY FULL; CREATE UNLOGGED TABLE scratch (v int PRIMARY KEY)"
    ));
    let remedy = "ALTER TABLE public.bare REPLICA IDENTITY FULL;";
    assert_refused(
        &database,
        Pgwake::new(&database.url, &["--table", "t,bare"]),
        &["no usable replica identity", remedy],
    );
    let pgwake = Pgwake::follow(&database, &[]);
    assert_mentions(
        &pgwake.log(),
        &[
            remedy,
            "ALTER TABLE public.p1 REPLICA",
            "public.later",
            "public.scratch is unlogged",
        ],
    );
    assert_eq!(
        database.column("SELECT tablename FROM pg_publication_tables"),
        ["t"]
    );
    database.sql(
        "INSERT INTO p VALUES (1); UPDATE p SET v = 2; UPDATE bare SET v = 2; \
         UPDATE later SET v = 2",
    );
}

#[test]
fn a_copy_that_fails_drops_its_slot() {
    let database = Database::new(&format!(
        "{TABLE}; INSERT INTO t VALUES (0); CREATE PUBLICATION p FOR TABLE t WHERE (1 / id > 0)"
    ));
    let mut pgwake = Pgwake::new(&database.url, &["--publication", "p"]);
    assert_mentions(
        &pgwake.refusal(),
        &["cannot copy public.t", "division by zero"],
    );
    assert_mentions(&pgwake.log(), &["created slot"]);
    assert_eq!(database.slots(), [""; 0]);
}

#[test]
fn a_stop_while_the_slot_is_being_created_drops_it() {
    let database = Database::new(TABLE);
    let older = database.session();
    older.sql("BEGIN; INSERT INTO t VALUES (1)");
    let mut pgwake = Pgwake::new(&database.url, &[]);
    pgwake.start();
    eventually("the slot waits", || database.slots().len() == 1);
    pgwake.stop();
    assert_eq!(
        (database.slots(), database.publications()),
        (vec![], vec![])
    );
}
