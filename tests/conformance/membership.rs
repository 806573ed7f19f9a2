//! Which tables are followed, and that no change to one is missed.

use crate::support::{Database, Pgwake, Session, assert_mentions, brokers, eventually};

fn published(database: &Database) -> Vec<String> {
    database.column("SELECT prrelid::regclass::text FROM pg_publication_rel ORDER BY 1")
}

#[test]
fn naming_a_parent_follows_its_children_present_and_future() {
    let database = Database::shared(
        "CREATE TABLE readings (id int PRIMARY KEY); CREATE TABLE other (id int PRIMARY KEY);
         CREATE TABLE may (PRIMARY KEY (id)) INHERITS (readings); INSERT INTO may VALUES (1);
         CREATE TABLE may_late (why text, PRIMARY KEY (id)) INHERITS (may); \
             INSERT INTO may_late VALUES (2)",
    );
    let pgwake =
        Pgwake::feed(&database, &["--table", "readings"]).expecting_repairs(&["june: it joined"]);
    database.sql(
        "CREATE TABLE june () INHERITS (readings); INSERT INTO june VALUES (3); \
         INSERT INTO may VALUES (4)",
    );
    pgwake.wait();
    // It has no key, so publishing it would fail the application's updates.
    assert_mentions(
        &pgwake.log(),
        &[
            "public.june inherits from a followed table",
            "add a primary key",
        ],
    );
    for command in ["doctor", "verify"] {
        assert_eq!(
            pgwake.output(&[command]).status.code(),
            Some(1),
            "{command}"
        );
    }
    database.sql("ALTER TABLE june ADD PRIMARY KEY (id)");
    pgwake.assert_equal(&database, &["may_late", "june"]);
    for table in ["may", "may_late", "june"] {
        database.assert_rows(&format!("ONLY {table}"), &pgwake.topics().upserted(table));
    }
    database.assert_rows("ONLY may", &pgwake.lines(&["query", "may"]));
    assert_eq!(
        published(&database),
        ["june", "may", "may_late", "readings"]
    );
    pgwake.lines(&["verify"]);
}

#[test]
fn a_child_table_that_cannot_be_followed_is_refused_at_the_first_start() {
    let database =
        Database::shared("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE kid () INHERITS (t)");
    let mut pgwake = Pgwake::new(&database.url, &["--table", "t"]);
    assert_mentions(
        &pgwake.refusal(),
        &["public.kid", "ALTER TABLE public.kid REPLICA IDENTITY FULL"],
    );
    database.sql("ALTER TABLE public.kid REPLICA IDENTITY FULL; INSERT INTO kid VALUES (1)");
    pgwake.started().assert_equal(&database, &["kid"]);
}

#[test]
fn changes_from_before_the_publication_are_a_halt_whose_remedy_sends_them() {
    let database = Database::new("CREATE TABLE t (id int PRIMARY KEY)");
    // A role that receives no warnings must halt too.
    database.sql(
        "ALTER ROLE follower SET client_min_messages = error;
         SELECT pg_create_logical_replication_slot('s', 'pgoutput');
         INSERT INTO t VALUES (1);
         CREATE PUBLICATION p FOR TABLE t;
         INSERT INTO t VALUES (2)",
    );
    let arguments = ["--take-over", "--slot", "s", "--publication", "p"];
    let mut pgwake = Pgwake::new(&database.url, &arguments).with_feed(&brokers());
    pgwake.expect_repairs(&["the store is new"]);
    assert_mentions(
        &pgwake.refusal(),
        &["does not exist", "pg_drop_replication_slot", "--resync"],
    );
    database.drop_slot();
    pgwake.add(&["--resync"]);
    let pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["t"]);
    database.assert_rows("t", &pgwake.topics().upserted("t"));
}

#[test]
fn work_tables_of_extensions_and_tools_are_never_adopted() {
    // As pg_repack does it: the schema belongs to the extension, and the tables made in it later do
    // not.
    let database = Database::shared(
        "CREATE EXTENSION hstore; CREATE SCHEMA repack; ALTER EXTENSION hstore ADD SCHEMA repack;
         CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE repack.log_1 (id int PRIMARY KEY, \
             row t)",
    );
    let pgwake = Pgwake::follow(&database, &[]).expecting_repairs(&["public.u: it joined"]);
    database.sql(
        "CREATE TABLE repack.table_1 (LIKE t INCLUDING ALL); \
         CREATE TABLE pgosc_st_t_1a2b3c (LIKE t INCLUDING ALL);
         CREATE TABLE u (LIKE t INCLUDING ALL)",
    );
    pgwake.wait();
    assert_eq!(published(&database), ["t", "u"]);
}

#[test]
fn a_table_or_a_column_that_the_user_took_out_stays_out() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, secret text); CREATE TABLE out (id int PRIMARY KEY)",
    );
    let name = format!("pgwake_{}", database.name);
    let mut pgwake = Pgwake::follow(&database, &[]).expecting_repairs(&["public.t: "]);
    database.sql(&format!(
        "ALTER PUBLICATION {name} SET TABLE t (id) WHERE (id > 0)"
    ));
    pgwake.wait();
    database.sql("ALTER TABLE t REPLICA IDENTITY NOTHING");
    eventually("the table leaves the publication", || {
        published(&database).is_empty()
    });
    database
        .sql("INSERT INTO t VALUES (1, 'a'), (-1, 'b'); ALTER TABLE t REPLICA IDENTITY DEFAULT");
    pgwake.wait();
    assert_eq!(pgwake.lines(&["query", "t"]), [r#"{"id":1}"#]);

    pgwake.stop();
    database.sql(&format!("DROP PUBLICATION {name}"));
    pgwake.lines(&["run", "--resync", "--until", "now"]);
    assert_eq!(published(&database), ["t"]);
}

#[test]
fn a_transaction_that_rolls_back_while_the_slot_is_created_halts_nothing() {
    let database = Database::new("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let mut pgwake = Pgwake::new(&database.url, &[]);
    // The slot waits for two generations of transactions. With a third still open, its snapshot
    // has that one's xid as xmin, and an xmax that only a commit would have raised.
    let [first, second, third] = [(); 3].map(|()| database.session());
    let await_slot_behind = |session: &Session| {
        let pid = session.value("SELECT pg_backend_pid()");
        let is_blocked = format!("{pid} = ANY (pg_blocking_pids(pid))");
        eventually("the slot waits", || database.followers(&is_blocked) == 1);
    };
    first.sql("BEGIN; INSERT INTO t VALUES (2)");
    pgwake.start();
    await_slot_behind(&first);
    second.sql("BEGIN; INSERT INTO t VALUES (3)");
    first.sql("ROLLBACK");
    await_slot_behind(&second);
    third.sql("BEGIN; INSERT INTO t VALUES (5)");
    second.sql("ROLLBACK");
    pgwake.wait();
    third.sql("COMMIT");
    database.sql("INSERT INTO t VALUES (4)");
    pgwake.assert_equal(&database, &["t"]);
}
