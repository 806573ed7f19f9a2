//! Postgres's own regression scripts as the workload. `make test-regress` fetches and runs them.
//!
//! They use nearly every type and every kind of DDL, which nobody chose with pgwake in mind. Their
//! output is ignored, and those statements fail that need the suite's C library.

#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use support::{Cluster, Database, Pgwake, variable};

/// These are about replication itself, and the second tries to connect to other servers.
const LEFT_OUT: [&str; 2] = ["publication", "subscription"];

/// Runs the schedule's scripts one at a time, and verifies after each of its groups.
fn run_schedule(source: &Database, pgwake: &Pgwake) {
    let suite = PathBuf::from(variable("PGWAKE_TEST_REGRESS"));
    let (cluster, mut failures) = (source.cluster(), Vec::new());
    let made = cluster.command("mkdir").arg("results").status();
    assert!(made.unwrap().success());
    let schedule = fs::read_to_string(suite.join("parallel_schedule")).unwrap();
    for group in schedule.lines().filter_map(|it| it.strip_prefix("test: ")) {
        for script in group.split(' ').filter(|it| !LEFT_OUT.contains(it)) {
            let mut psql = cluster.tool("psql");
            psql.args(["--no-psqlrc", "--quiet", "--file"])
                .arg(suite.join(format!("sql/{script}.sql")))
                .env("PG_ABS_SRCDIR", &suite)
                .env("PG_ABS_BUILDDIR", cluster.data())
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            assert!(psql.status().unwrap().success(), "{script} did not end");
        }
        pgwake.wait();
        let verified = pgwake.output(&["verify"]);
        let report = [verified.stdout, verified.stderr].concat();
        let report = String::from_utf8_lossy(&report);
        println!("{group}\n    {}", report.lines().last().unwrap_or_default());
        if !verified.status.success() {
            failures.push(format!("after {group}:\n{report:.4000}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let tables = pgwake.status()["tables"].as_array().unwrap().len();
    assert!(tables > 20, "the scripts left only {tables} tables");
}

fn source(setup: &str) -> Database {
    let source = Database::on(Cluster::with_tools(), setup);
    // The scripts make tables for roles of their own, and revoke what others may do.
    source.sql("ALTER ROLE follower SUPERUSER; CREATE TABLE first (id int PRIMARY KEY)");
    source
}

#[test]
fn with_its_own_publication_and_a_feed() {
    let source = source("");
    let pgwake = Pgwake::feed(&source, &["--schema-poll", "200ms", "--naptime", "5s"]);
    run_schedule(&source, &pgwake.expecting_repairs(&[""]));
}

#[test]
fn with_every_table_published() {
    let source = source("CREATE PUBLICATION p FOR ALL TABLES WITH (publish_via_partition_root)");
    source.attempt(include_str!("full_identity.sql")).unwrap();
    let pgwake = Pgwake::follow(&source, &["--publication", "p", "--naptime", "5s"]);
    run_schedule(&source, &pgwake.expecting_repairs(&[""]));
}
