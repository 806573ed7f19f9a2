//! The binary, driven as a user drives it.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::repairs::Repairs;
use super::{Database, Failpoint, Search, Session, Topics, brokers, eventually, unique};

/// The same source, as the role that is no superuser.
pub fn follower(source: &str) -> String {
    source.replace("//postgres@", "//follower@")
}

/// One pipeline: its data directory, its arguments, and the `run` process if one is started.
/// Dropping it kills the process, and fails the test if there was an unexpected repair.
pub struct Pgwake {
    home: tempfile::TempDir,
    failpoints: tempfile::TempDir,
    /// The program that each command starts: today's, unless a test sets another.
    pub binary: PathBuf,
    /// Given to each `run`.
    pub arguments: Vec<String>,
    pub prefix: String,
    /// The cluster, if the store is there.
    pub search: Option<Search>,
    child: Option<Child>,
    repairs: Repairs,
}

impl Pgwake {
    /// Streams early, and vacuums only on request, unless `more` says otherwise.
    pub fn new(source: &str, more: &[&str]) -> Self {
        let source = &*follower(source);
        let mut arguments: Vec<String> = more.iter().map(|word| word.to_string()).collect();
        for (flag, value) in [
            ("--source", source),
            ("--retain", "0s"),
            ("--naptime", "1h"),
            ("--decoding-memory", "64kB"),
        ] {
            if !more.contains(&flag) {
                arguments.extend([flag.into(), value.into()]);
            }
        }
        let failpoints = tempfile::tempdir().unwrap();
        let pgwake = Self {
            repairs: Repairs::new(failpoints.path()),
            home: tempfile::tempdir().unwrap(),
            binary: env!("CARGO_BIN_EXE_pgwake").into(),
            failpoints,
            arguments,
            prefix: unique("feed"),
            search: None,
            child: None,
        };
        // That program runs the conformance suite on its own store.
        if env!("CARGO_CRATE_NAME") == "opensearch" {
            pgwake.with_opensearch(Search::shared())
        } else {
            pgwake
        }
    }

    /// Puts the store in OpenSearch. Flags that are already given keep their values.
    pub fn with_opensearch(mut self, search: Search) -> Self {
        for (flag, value) in [
            ("--store", &*search.url),
            ("--index-prefix", &self.prefix.clone()),
            ("--index-refresh", "50ms"),
        ] {
            if !self.arguments.iter().any(|word| word == flag) {
                self.add(&[flag, value]);
            }
        }
        self.search = Some(search);
        self
    }

    pub fn alias(&self, table: &str) -> String {
        format!("{}.public.{table}", self.prefix)
    }

    pub fn with_feed(mut self, brokers: &str) -> Self {
        self.arguments.extend([
            "--kafka".into(),
            brokers.into(),
            "--topic-prefix".into(),
            self.prefix.clone(),
        ]);
        self
    }

    /// Another directory for the same feed or journal.
    pub fn beside(&self, source: &str, more: &[&str]) -> Self {
        let mut other = Self::new(source, more);
        other.prefix = self.prefix.clone();
        other.with_feed(self.flag("--kafka"))
    }

    pub fn flag(&self, name: &str) -> &str {
        &self.arguments[self.arguments.iter().position(|word| word == name).unwrap() + 1]
    }

    /// Adds arguments for the next start.
    pub fn add(&mut self, more: &[&str]) {
        self.arguments
            .extend(more.iter().map(|word| word.to_string()));
    }

    /// Every file of the directory that holds `text`.
    pub fn files_with(&self, text: &str) -> Vec<PathBuf> {
        let (mut folders, mut found) = (vec![self.home.path().to_owned()], Vec::new());
        while let Some(folder) = folders.pop() {
            for path in folder
                .read_dir()
                .unwrap()
                .map(|entry| entry.unwrap().path())
            {
                if path.is_dir() {
                    folders.push(path);
                } else if memchr::memmem::find(
                    &fs::read(&path).unwrap_or_default(),
                    text.as_bytes(),
                )
                .is_some()
                {
                    found.push(path);
                }
            }
        }
        found
    }

    /// No file, log, topic or index has `text`.
    #[track_caller]
    pub fn assert_nowhere(&self, text: &str) {
        assert_eq!(self.files_with(text), Vec::<PathBuf>::new());
        let topics = self.topics();
        let consumer: BaseConsumer = topics.config.create().unwrap();
        let metadata = consumer
            .fetch_metadata(None, Duration::from_secs(30))
            .unwrap();
        let ours: Vec<&str> = metadata
            .topics()
            .iter()
            .map(|topic| topic.name())
            .filter(|name| name.contains(&self.prefix))
            .collect();
        assert!(!ours.is_empty());
        // The journal's topic is binary, and holds the same bytes as the files.
        for topic in ours.into_iter().filter(|name| !name.ends_with("-journal")) {
            assert!(
                !format!("{:?}", topics.topic(topic)).contains(text),
                "{topic}"
            );
        }
        if let Some(search) = &self.search {
            search.call("POST", &format!("{}-*/_refresh", self.prefix), Value::Null);
            let mut page = search.call(
                "GET",
                &format!("{}-*/_search?size=5000&scroll=1m", self.prefix),
                Value::Null,
            );
            while !page["hits"]["hits"].as_array().unwrap().is_empty() {
                assert!(!page.to_string().contains(text), "OpenSearch");
                let next = serde_json::json!({"scroll": "1m", "scroll_id": page["_scroll_id"]});
                page = search.call("POST", "_search/scroll", next);
            }
            search.raw(
                "DELETE",
                &format!("_search/scroll/{}", page["_scroll_id"].as_str().unwrap()),
                &[],
            );
        }
    }

    /// Running, with its first copy done.
    pub fn follow(database: &Database, more: &[&str]) -> Self {
        Self::new(&database.url, more).started()
    }

    /// The same, feeding the shared broker too.
    pub fn feed(database: &Database, more: &[&str]) -> Self {
        Self::new(&database.url, more)
            .with_feed(&brokers())
            .started()
    }

    pub fn started(mut self) -> Self {
        self.start();
        self.wait();
        self
    }

    pub fn dir(&self) -> PathBuf {
        self.home.path().join("pgwake-data")
    }

    pub fn topics(&self) -> Topics {
        Topics::new(self.flag("--kafka"), &self.prefix)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .args(arguments)
            .current_dir(self.home.path())
            .env_clear()
            .env("HOME", self.home.path())
            .env("PGWAKE_FAILPOINTS", self.failpoints.path())
            .stdin(Stdio::null());
        command
    }

    pub fn start(&mut self) {
        assert!(self.child.is_none());
        let log = File::options()
            .append(true)
            .create(true)
            .open(self.home.path().join("log"))
            .unwrap();
        self.child = Some(
            self.command(&["run"])
                .args(&self.arguments)
                .stderr(log)
                .spawn()
                .unwrap(),
        );
    }

    fn start_once_with(&mut self, flags: &[&str]) {
        let usual = self.arguments.clone();
        self.add(flags);
        self.start();
        self.arguments = usual;
    }

    /// Starts with `flags` as well, this once, and catches up.
    #[track_caller]
    pub fn start_with(&mut self, flags: &[&str]) {
        self.start_once_with(flags);
        self.wait();
    }

    /// Starts with `flags` as well, this once, and is killed at the failpoint.
    #[track_caller]
    pub fn kill_at(&mut self, failpoint: &str, flags: &[&str]) {
        let armed = self.arm(failpoint);
        self.start_once_with(flags);
        let _reached = armed.reached();
        self.kill();
    }

    /// The next thread to come to this failpoint, in `run` or in a command, stops there.
    pub fn arm(&self, name: &str) -> Failpoint {
        Failpoint::arm(self.failpoints.path(), name)
    }

    /// From now on, only repairs and backfills that match one of these are no failure. Each is a
    /// part of `schema.table: reason`.
    #[track_caller]
    pub fn expect_repairs(&self, expected: &[&str]) {
        self.repairs.expect(expected);
    }

    /// A line for each step of a repair or backfill so far. A released binary notes none.
    pub fn job_steps(&self) -> Vec<String> {
        self.repairs.steps()
    }

    /// The lines that pgwake has noted at this failpoint.
    pub fn notes(&self, name: &str) -> Vec<String> {
        let notes = fs::read_to_string(self.failpoints.path().join(name)).unwrap_or_default();
        notes.lines().map(String::from).collect()
    }

    /// The same as `expect_repairs`, for the start.
    pub fn expecting_repairs(self, expected: &[&str]) -> Self {
        self.expect_repairs(expected);
        self
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    /// SIGKILL. It must not have ended by itself.
    #[track_caller]
    pub fn kill(&mut self) {
        let mut child = self.child.take().unwrap();
        assert_eq!(child.try_wait().unwrap(), None, "pgwake had ended");
        child.kill().unwrap();
        child.wait().unwrap();
    }

    pub fn kill_and_start(&mut self) {
        self.kill();
        self.start();
    }

    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_status(), Some(0));
    }

    pub fn exit_status(&mut self) -> Option<i32> {
        eventually("pgwake exits", || {
            self.child.as_mut().unwrap().try_wait().unwrap().is_some()
        });
        self.child.take().unwrap().wait().unwrap().code()
    }

    /// Starts `run`, expects it to halt, and returns its error.
    #[track_caller]
    pub fn refusal(&mut self) -> String {
        self.start();
        self.halt()
    }

    #[track_caller]
    pub fn halt(&mut self) -> String {
        assert_eq!(self.exit_status(), Some(2));
        self.log().rsplit_once("error: ").unwrap().1.into()
    }

    pub fn output(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    #[track_caller]
    pub fn lines(&self, arguments: &[&str]) -> Vec<String> {
        let output = self.output(arguments);
        assert!(
            output.status.success(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout)
            .unwrap()
            .lines()
            .map(String::from)
            .collect()
    }

    /// The error of a command that must fail.
    #[track_caller]
    pub fn error(&self, arguments: &[&str]) -> String {
        let output = self.output(arguments);
        assert_eq!(output.status.code(), Some(2), "{arguments:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Vec<Value> {
        self.lines(&[arguments, &["--json"]].concat())
            .iter()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Runs `wait` with a short timeout and retries, so that a halt fails the test at once. So does
    /// an unexpected repair.
    #[track_caller]
    pub fn wait(&self) {
        let alive = || {
            fs::read_to_string(format!("/proc/{}/stat", self.pid()))
                .is_ok_and(|stat| !stat.contains(") Z "))
        };
        // Until `run` listens, `wait` would judge the directory as the last run left it.
        let socket = self.dir().join("control.sock");
        eventually("pgwake listens", || {
            !alive() || UnixStream::connect(&socket).is_ok()
        });
        let waited = (0..36)
            .take_while(|_| alive())
            .any(|_| self.output(&["wait", "--timeout", "5s"]).status.success());
        assert!(waited, "pgwake did not catch up");
        self.repairs.check();
    }

    pub fn status(&self) -> Value {
        self.json(&["status"]).remove(0)
    }

    /// Waits until a change has parked the stage, and skips that.
    #[track_caller]
    pub fn skip(&self, stage: &str) {
        eventually(&format!("a change halts {stage}"), || {
            self.output(&["skip", stage, "--yes"]).status.success()
        });
    }

    /// Of capture, the feed and apply.
    pub fn dead_letters(&self) -> [u64; 3] {
        let counts = &self.status()["dead_letters"];
        ["capture", "feed", "apply"].map(|stage| counts[stage].as_u64().unwrap())
    }

    pub fn xid_state(&self, xid: u64) -> String {
        self.json(&["xid", &xid.to_string()])[0]["state"]
            .as_str()
            .unwrap()
            .into()
    }

    /// The totals of rules 1 to 4.
    pub fn vacuum(&self) -> [u64; 4] {
        let totals = self.json(&["vacuum"]).pop().unwrap();
        [
            "aborted_inserts",
            "dead_versions",
            "xmax_cleared",
            "xids_forgotten",
        ]
        .map(|rule| totals[rule].as_u64().unwrap())
    }

    pub fn sqlite(&self) -> rusqlite::Connection {
        let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY;
        rusqlite::Connection::open_with_flags(self.dir().join("store.sqlite"), flags).unwrap()
    }

    /// After a wait, `query` and the SQL view or the alias must both equal the source, with no
    /// table stale.
    #[track_caller]
    pub fn assert_equal(&self, source: &Session, tables: &[&str]) {
        self.wait();
        for table in tables {
            source.assert_rows(table, &self.lines(&["query", table]));
            if let Some(search) = &self.search {
                let columns = source.column(&format!(
                    "SELECT attname FROM pg_attribute WHERE attrelid = $${table}$$::regclass \
                     AND attnum > 0 AND NOT attisdropped"
                ));
                source.assert_rows(table, &search.shown_rows(&self.alias(table), &columns));
                continue;
            }
            let (sqlite, view) = (self.sqlite(), table.replace('"', ""));
            let sql = "SELECT row FROM pgwake_rows WHERE table_id = (SELECT table_id FROM \
                       pgwake_views WHERE name = ?)";
            let mut statement = sqlite.prepare(sql).unwrap();
            let rows = statement.query_map([view], |row| row.get(0)).unwrap();
            source.assert_rows(table, &rows.map(Result::unwrap).collect::<Vec<String>>());
        }
        for table in self.status()["tables"].as_array().unwrap() {
            assert_eq!(table["stale"], Value::Null, "{table}");
        }
    }

    pub fn peak_memory_bytes(&self) -> u64 {
        peak_memory_bytes(self.pid())
    }
}

pub fn peak_memory_bytes(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmHWM"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        << 10
}

impl Drop for Pgwake {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = child.kill();
            let _ = child.wait();
        }
        if let Some(search) = &self.search {
            search.raw("DELETE", &format!("{}-*", self.prefix), &[]);
        }
        if std::thread::panicking() || !self.repairs.unexpected().is_empty() {
            eprintln!("pgwake's log:\n{}", self.log());
        }
        if !std::thread::panicking() {
            self.repairs.check();
        }
    }
}
