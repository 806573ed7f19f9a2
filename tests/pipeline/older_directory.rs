//! A directory that knows less than its pipeline has done: a backup, or one that was superseded.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{Database, Pgwake, assert_mentions};

const MASKS_CHANGED: &str = "public.t: its masks changed";
const OTHER_JOURNAL: &str = "the topics were fed from another journal";

fn back_up(pgwake: &Pgwake, name: &str) -> PathBuf {
    let backup = pgwake.dir().with_file_name(name);
    let mut copy = Command::new("cp");
    copy.arg("-a").arg(pgwake.dir()).arg(&backup);
    assert!(copy.status().unwrap().success());
    backup
}

fn restore(pgwake: &Pgwake, backup: PathBuf) {
    fs::remove_dir_all(pgwake.dir()).unwrap();
    fs::rename(backup, pgwake.dir()).unwrap();
}

#[test]
fn a_backup_keeps_later_masks_and_no_start_takes_or_leaves_what_is_not_its_own() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, card text, ssn text); INSERT INTO t VALUES (1);
         CREATE TABLE u (id int PRIMARY KEY, v text)",
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    pgwake.stop();
    let backup = back_up(&pgwake, "backup");
    pgwake.expect_repairs(&[MASKS_CHANGED]);
    pgwake.start_with(&[
        "--redact-column=t.card",
        r"--redact-column-pattern=public\.t\.ssn",
        "--exclude=public.u",
    ]);
    database.sql("ALTER TABLE t RENAME ssn TO tax");
    pgwake.wait();
    pgwake.stop();
    // The comment gets the pattern's coverage at a start.
    pgwake.start_with(&[]);
    pgwake.stop();
    database
        .sql("INSERT INTO t VALUES (2, 'secret', 'secret'); INSERT INTO u VALUES (1, 'secret')");
    restore(&pgwake, backup);
    pgwake.start_with(&["--resync", "--slot=other"]);
    let masked = "(SELECT id, CASE id WHEN 2 THEN '********' END AS card,
                          CASE id WHEN 2 THEN '********' END AS tax FROM t)";
    database.assert_rows(masked, &pgwake.lines(&["query", "t"]));

    // The publication has kept the name that a newcomer's gets.
    let refusal = Pgwake::new(&database.url, &[]).refusal();
    assert_mentions(&refusal, &["belongs to the pipeline of slot other"]);
    Pgwake::follow(&database, &["--slot=new", "--store=none"]).lines(&["drop", "--yes"]);

    pgwake.stop();
    let flags = ["--publication=fresh", "--table=t"];
    pgwake.kill_at("publication-created", &flags);
    pgwake.start_with(&flags);
    pgwake.stop();

    // It is dropped in the middle of a recovery.
    fs::remove_dir_all(pgwake.dir().join("journal")).unwrap();
    pgwake.kill_at("journal-renewed", &["--resync", "--slot=third"]);
    pgwake.lines(&["drop", "--yes"]);
    assert_mentions(&pgwake.refusal(), &["dropped", "`pgwake run --resync`"]);
    assert_eq!([database.slots(), database.publications()], [[""; 0]; 2]);
    database.sql("SELECT pg_create_logical_replication_slot('other', 'pgoutput')");
    pgwake.expect_repairs(&["store", "public.t: it joined"]);
    pgwake.start_with(&["--resync"]);
    database.assert_rows(masked, &pgwake.lines(&["query", "t"]));
    assert!(pgwake.files_with("secret").is_empty());
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!(database.slots(), ["other"]);
}

#[test]
fn with_a_users_publication_the_lease_speaks_for_the_successor() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, card text, v text); CREATE PUBLICATION p FOR TABLE t",
    );
    let mut pgwake = Pgwake::feed(&database, &["--publication=p", "--store=none"]);
    pgwake.stop();
    let [former, backup] = ["former", "backup"].map(|name| back_up(&pgwake, name));
    fs::remove_dir_all(pgwake.dir()).unwrap();

    // The start that adopts the slot is killed, and the next is refused for a typo of its own.
    database.sql("INSERT INTO t VALUES (1, 'secret')");
    pgwake.expect_repairs(&[MASKS_CHANGED, OTHER_JOURNAL]);
    pgwake.kill_at("journal-renewed", &["--redact-column=t.card"]);
    pgwake.add(&["--redact-column=t.crad"]);
    assert_mentions(&pgwake.refusal(), &["no column \"crad\""]);
    pgwake.arguments.pop();
    pgwake.start_with(&[]);
    assert_mentions(&pgwake.log(), &["mask on public.t.crad is given up"]);
    assert!(!pgwake.dir().join("selection.json").exists());

    let resync = ["run", "--dir=former", "--resync", "--take-over"];
    assert_mentions(&pgwake.error(&resync), &["is in use"]);
    assert!(!former.join("past").exists());
    pgwake.stop();
    assert_mentions(&pgwake.error(&resync[..3]), &["another directory"]);
    let dropped = pgwake.lines(&["drop", "--yes", "--dir=former"]);
    assert_mentions(&dropped.concat(), &["another directory's, and stays"]);

    restore(&pgwake, backup);
    database.sql("INSERT INTO t VALUES (2, 'secret')");
    pgwake.start_with(&resync[2..]);

    // The feed has gone on from a backup's journal.
    pgwake.stop();
    let backup = back_up(&pgwake, "backup");
    pgwake.start_with(&["--exclude-column=t.v"]);
    pgwake.stop();
    restore(&pgwake, backup);
    database.sql("INSERT INTO t VALUES (3, 'secret', 'secret')");
    pgwake.start_with(&["--resync"]);
    let masked = "(SELECT id, '********' AS card FROM t)";
    database.assert_rows(masked, &pgwake.topics().upserted("t"));
    pgwake.assert_nowhere("secret");
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!(database.slots(), [""; 0]);
}
