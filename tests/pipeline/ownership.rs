//! A topic prefix has one owner.

use crate::support::{Database, Pgwake, assert_mentions, brokers};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)";

fn owner_topic(pgwake: &Pgwake) -> String {
    format!("_{}-pgwake-owner", pgwake.prefix)
}

#[track_caller]
fn assert_refused(newcomer: &mut Pgwake, database: &Database, owner: &Database) {
    let expected = format!(
        "belongs to the pipeline of slot {} in database {}",
        owner.slots()[0],
        owner.name
    );
    assert_mentions(
        &newcomer.refusal(),
        &[&expected, "another --topic-prefix", "pgwake drop"],
    );
    assert_eq!([database.slots(), database.publications()], [[""; 0]; 2]);
    assert!(!newcomer.dir().join("manifest.json").exists());
}

#[test]
fn a_newcomer_is_refused_and_the_owner_continues_until_it_is_dropped() {
    let kinds: [&[&str]; 3] = [
        &[],
        &["--delivery", "at-least-once"],
        &["--journal", "kafka"],
    ];
    for (nth, flags) in kinds.into_iter().enumerate() {
        let ours = Database::shared(TABLE);
        let theirs =
            Database::shared("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (7)");
        let mut owner = Pgwake::feed(&ours, flags);
        for flags in kinds {
            assert_refused(&mut owner.beside(&theirs.url, flags), &theirs, &ours);
        }
        let other_slot = format!("{}_2", ours.name);
        let refusal = owner
            .beside(&ours.url, &[flags, &["--slot", &other_slot]].concat())
            .refusal();
        assert_mentions(&refusal, &["belongs to the pipeline of slot"]);
        // A fenced producer would halt at this change.
        ours.sql("INSERT INTO t VALUES (2)");
        owner.wait();
        assert_eq!(owner.topics().story("t"), [r#"r{"id":1}"#, r#"c{"id":2}"#]);

        // Dropped while it runs, or after a stop.
        if nth > 0 {
            owner.stop();
            assert_refused(&mut owner.beside(&theirs.url, flags), &theirs, &ours);
        }
        owner.lines(&["drop", "--yes"]);
        let successor = owner.beside(&theirs.url, flags).started();
        assert_eq!(successor.topics().story("t")[2..], [r#"r{"id":7}"#]);
        // Dropping it again frees nothing of its successor's.
        owner.lines(&["drop", "--yes"]);
        assert_refused(&mut owner.beside(&ours.url, &[]), &ours, &theirs);
    }
}

#[test]
fn a_new_directory_on_the_same_slot_is_no_newcomer() {
    let database = Database::shared(TABLE);
    let other = Database::shared(TABLE);
    let mut first = Pgwake::feed(&database, &[]);
    first.kill();
    database.drop_slot();
    let second = first.beside(&database.url, &[]);
    let second = (second.expecting_repairs(&["another journal", "the store is new"])).started();
    assert_eq!(second.topics().story("t"), [r#"r{"id":1}"#; 2]);
    // A rebuilt copy has the pipeline's id, and must not give its prefix away.
    second.lines(&["rebuild", "--into", "copy"]);
    second.lines(&["drop", "--yes", "--dir", "copy"]);
    let mut newcomer = first.beside(&other.url, &[]);
    assert_refused(&mut newcomer, &other, &database);
    second.lines(&["drop", "--yes"]);
    newcomer.started();
}

#[test]
fn of_two_newcomers_at_once_one_gets_the_prefix() {
    let databases = [Database::shared(TABLE), Database::shared(TABLE)];
    let mut slow = Pgwake::new(&databases[0].url, &[]).with_feed(&brokers());
    let found_free = slow.arm("prefix-found-free");
    slow.start();
    let found_free = found_free.reached();
    let quick = slow.beside(&databases[1].url, &[]).started();
    drop(found_free);
    assert_mentions(
        &slow.halt(),
        &[&format!("in database {}", databases[1].name)],
    );
    assert_eq!(databases[0].slots(), [""; 0]);
    // The loser has left no lease that would now come first.
    quick.lines(&["drop", "--yes"]);
    quick.beside(&databases[1].url, &[]).started();
}

#[test]
fn a_first_start_that_fails_releases_the_prefix() {
    let database = Database::shared(TABLE);
    let other = Database::shared(&format!(
        "{TABLE}; ALTER TABLE t ADD v text DEFAULT repeat('x', 5000)"
    ));
    let mut failed = Pgwake::new(&other.url, &["--max-row-size", "1kB"]).with_feed(&brokers());
    assert_mentions(&failed.refusal(), &["--max-row-size"]);
    assert_eq!(failed.topics().topic(&owner_topic(&failed)).len(), 2);
    failed.beside(&database.url, &[]).started();
}

#[test]
fn an_owner_without_a_lease_is_known_by_its_checkpoint_and_the_remedy_frees_the_prefix() {
    let ours = Database::shared(TABLE);
    let theirs = Database::shared(TABLE);
    let mut owner = Pgwake::feed(&ours, &[]);
    let topics = owner.topics();
    owner.stop();
    // What is left is what the first release wrote.
    topics.delete(&[&owner_topic(&owner)]);
    let mut newcomer = owner.beside(&theirs.url, &[]);
    let state = format!("_{}-pgwake-state", owner.prefix);
    let remedy = format!("delete the topics {} and {state}", owner_topic(&owner));
    assert_mentions(
        &newcomer.refusal(),
        &["belongs to the pipeline whose manifest.json", &remedy],
    );
    owner.start();
    ours.sql("INSERT INTO t VALUES (5)");
    owner.wait();
    assert_refused(&mut newcomer, &theirs, &ours);

    owner.kill();
    topics.delete(&[&owner_topic(&owner), &state]);
    let newcomer = newcomer.started();
    // The former owner is now the one that must not fence.
    assert_mentions(&owner.refusal(), &[&format!("in database {}", theirs.name)]);
    theirs.sql("INSERT INTO t VALUES (2)");
    newcomer.wait();
    assert_eq!(topics.story("t").len(), 4);
}

#[test]
fn neither_a_replay_nor_a_feed_that_is_added_later_enters_a_live_prefix() {
    let ours = Database::shared(TABLE);
    let theirs = Database::shared(TABLE);
    let owner = Pgwake::feed(&ours, &[]);
    let mut other = Pgwake::follow(&theirs, &[]);
    let destination = ["--kafka", &brokers(), "--topic-prefix", &owner.prefix];
    let expected = format!("in database {}", ours.name);
    assert_mentions(
        &other.error(&[&["replay"], &destination[..]].concat()),
        &[&expected],
    );
    other.stop();
    assert_mentions(
        &other.error(&[&["run"], &destination[..]].concat()),
        &[&expected],
    );
    // The refused settings are not remembered.
    theirs.sql("INSERT INTO t VALUES (2)");
    other.started();
    assert_eq!(owner.topics().story("t").len(), 1);
}
