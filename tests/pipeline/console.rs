//! The console in real Chromium.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{Browser, Database, Pgwake, variable};

const MARKUP: &str = "<img src=x onerror=document.title=1>";

#[test]
fn it_shows_the_pipeline_aborted_rows_and_a_rows_versions_all_as_text() {
    let table = format!("\"{MARKUP}\"");
    let database = Database::new(&format!(
        "CREATE TABLE {table} (id int PRIMARY KEY, v text, n numeric); \
         INSERT INTO {table} VALUES (1, 'first', 0)"
    ));
    let mut pgwake = Pgwake::follow(&database, &["--listen", "127.0.0.1:0"]);
    database.sql(&format!(
        "UPDATE {table} SET v = '{MARKUP}', n = 12345678901234567890.10"
    ));
    let xid = database.transaction(
        &format!("UPDATE {table} SET v = '</script><b>undone'"),
        "PREPARE TRANSACTION 'g'",
    );
    pgwake.wait();
    database.sql("ROLLBACK PREPARED 'g'");
    pgwake.wait();

    let (url, browser) = (pgwake.lines(&["console"]).remove(0), Browser::new());
    let (bare, token) = url.split_once("#token=").unwrap();
    browser.open(bare);
    browser.wait_for("#sign-in", &["Sign in"]);
    browser.enter("#token", token);
    browser.wait_for("#state", &["streaming"]);
    browser.wait_for("#pipeline", &["of WAL held", "capture", "clog", "apply"]);
    browser.wait_for("#tables", &[MARKUP]);
    assert_eq!(
        browser.evaluate(
            "[...document.querySelectorAll('#tables .number')].slice(0, \
             2).map(cell => cell.innerText)"
        ),
        json!(["1", "2"])
    );

    browser.wait_for("#aborts", &[&xid.to_string(), "prepared"]);
    browser.click("#aborts button");
    browser.wait_for("#abort", &["update", "</script><b>undone"]);
    browser.enter("#row-key input", "1");
    browser.wait_for(
        "#timeline",
        &[
            "horizon",
            "copy dead",
            "live",
            &format!("{xid} aborted"),
            MARKUP,
            "n=12345678901234567890.10",
        ],
    );
    browser.wait_for("#rate-legend", &["changes"]);
    assert_eq!(
        browser.evaluate("document.querySelectorAll('#lag-chart .curve').length"),
        3
    );
    assert_eq!(
        browser.evaluate("[document.title, document.querySelectorAll('img, b').length]"),
        json!(["pgwake", 0])
    );

    let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    let light = background();
    browser.click("#theme");
    assert_ne!(background(), light);
    let log = browser.post("se/log", json!({"type": "browser"}));
    let problems: Vec<_> = log
        .as_array()
        .unwrap()
        .iter()
        .filter(|entry| !entry.to_string().contains("401"))
        .collect();
    assert!(problems.is_empty(), "{problems:?}");
    pgwake.stop();
    browser.wait_for("#state", &["not answering"]);
}

#[test]
fn the_demo_can_be_kept_open() {
    let scratch = tempfile::Builder::new()
        .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o755))
        .tempdir()
        .unwrap();
    let (pgwake, browser) = (Pgwake::new("", &[]), Browser::new());
    let mut command = pgwake.command(&["demo", "--keep"]);
    command
        .env("PGWAKE_POSTGRES_BIN", variable("PGWAKE_TEST_POSTGRES_BIN"))
        .env("TMPDIR", scratch.path());
    let mut demo = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let url = lines.find(|line| line.starts_with("http://")).unwrap();
    let shown = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        browser.open(&url);
        browser.wait_for("#tables", &["public.orders", "public.products"]);
        assert_eq!(browser.evaluate("location.hash"), "");
    }));
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success() && shown.is_ok());
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
