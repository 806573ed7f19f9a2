//! A full disk, damaged files, and the order of fsyncs. strace injects the faults and shows the
//! calls.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::{Database, Pgwake, assert_mentions, brokers};

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (0, 'first')";

/// `run --until now` under strace. Returns the exit status, the log and the trace.
fn traced(pgwake: &Pgwake, options: &[&str]) -> (i32, String, String) {
    let (home, mut strace) = (
        pgwake.dir().parent().unwrap().to_owned(),
        Command::new("strace"),
    );
    strace
        .args(["--follow-forks", "--quiet=all", "--output=trace"])
        .args(options)
        .current_dir(&home)
        .env_clear();
    strace
        .args([
            env!("CARGO_BIN_EXE_pgwake"),
            "run",
            "--until",
            "now",
            "--dir",
        ])
        .arg(pgwake.dir())
        .args(&pgwake.arguments);
    let output = strace
        .stdin(Stdio::null())
        .output()
        .expect("strace must be installed");
    (
        output.status.code().unwrap(),
        String::from_utf8_lossy(&output.stderr).into(),
        std::fs::read_to_string(home.join("trace")).unwrap(),
    )
}

fn segments(pgwake: &Pgwake) -> BTreeSet<PathBuf> {
    pgwake
        .dir()
        .join("journal")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

#[test]
fn a_full_disk_under_any_file_is_a_halt_after_which_nothing_is_missing() {
    let database = Database::shared(TABLE);
    let mut pgwake = Pgwake::feed(&database, &[]);
    pgwake.stop();
    let journal = segments(&pgwake).pop_last().unwrap();
    let files = ["store.sqlite-wal", "clog/0/db", "feed.new", "manifest.new"]
        .map(|name| pgwake.dir().join(name));
    let writes = files
        .iter()
        .chain([&journal])
        .map(|path| (path, "write,pwrite64"));
    // The journal's second write is a frame's payload, so that leaves half a frame.
    for (nth, (path, calls)) in writes
        .chain([(&journal, "fdatasync"), (&journal, "write")])
        .enumerate()
    {
        database.sql(&format!(
            "INSERT INTO t SELECT g, md5(g::text) FROM generate_series({nth} * 2000 + 1, \
             {nth} * 2000 + 2000) g"
        ));
        let inject = format!(
            "--inject={calls}:error=ENOSPC:when={}+",
            if calls == "write" { 4 } else { 1 }
        );
        let (status, log, trace) = traced(
            &pgwake,
            &[&inject, &format!("--trace-path={}", path.display())],
        );
        assert!(
            status == 2 && trace.contains("INJECTED") && !log.contains("panicked"),
            "{path:?}, {calls}: {log}"
        );
        assert_mentions(&log, &["free disk space"]);
    }
    pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.topics().count("t"), 14_001);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

/// The bytes of each string and path among a call's arguments, which strace prints in hexadecimal.
fn strings(call: &str) -> Vec<Vec<u8>> {
    let bytes = |text: &str| {
        text.split("\\x")
            .skip(1)
            .map(|digits| u8::from_str_radix(digits, 16).unwrap())
            .collect()
    };
    call.split(['"', '<', '>'])
        .filter(|part| part.starts_with("\\x"))
        .map(bytes)
        .collect()
}

/// What a power loss would take, by the rules of POSIX alone.
#[derive(Default)]
struct Volatile {
    contents: BTreeSet<PathBuf>,
    names: BTreeSet<PathBuf>,
    /// The position in each segment's last frame, and the highest that is safe.
    written: BTreeMap<PathBuf, u64>,
    durable: u64,
    checked: BTreeMap<&'static str, u64>,
}

impl Volatile {
    fn step(&mut self, name: &str, call: &str, directory: &Path) {
        let strings = strings(call);
        let path = |nth: usize| PathBuf::from(String::from_utf8_lossy(&strings[nth]).as_ref());
        let is_segment = |path: &Path| {
            path.extension()
                .is_some_and(|extension| extension == "journal")
        };
        let rule = match name {
            "write" | "pwrite64" if path(0).starts_with(directory) => {
                self.contents.insert(path(0));
                if is_segment(&path(0))
                    && strings[1].len() == 60
                    && strings[1].starts_with(b"pw\x02")
                {
                    self.written.insert(
                        path(0),
                        u64::from_le_bytes(strings[1][40..48].try_into().unwrap()),
                    );
                }
                return;
            }
            "mkdir" => return self.names.extend([path(0)]),
            "openat" if call.contains("O_EXCL") && is_segment(&path(1)) => {
                return self.names.extend([path(1)]);
            }
            "fsync" | "fdatasync" => {
                self.contents.remove(&path(0));
                self.names.retain(|name| name.parent() != Some(&path(0)));
                if !self.names.iter().any(|name| path(0).starts_with(name)) {
                    self.durable = self
                        .durable
                        .max(self.written.get(&path(0)).copied().unwrap_or(0));
                }
                return;
            }
            "rename"
                if path(1)
                    .extension()
                    .is_some_and(|extension| extension == "json") =>
            {
                assert!(
                    !self.contents.contains(&path(0)),
                    "{:?} is renamed before it is synced",
                    path(0)
                );
                assert!(
                    self.names.insert(path(1)),
                    "the last rename to {:?} was never synced",
                    path(1)
                );
                "rename"
            }
            "unlink" if is_segment(&path(0)) => {
                assert!(
                    !self.names.iter().any(|name| is_segment(name)),
                    "a hole could open in the journal"
                );
                self.names.insert(path(0));
                "trim"
            }
            // A standby status update, which has the confirmed position at byte 14.
            "sendto" | "write"
                if strings
                    .last()
                    .is_some_and(|bytes| bytes.starts_with(b"d\0\0\0\x26r")) =>
            {
                assert!(
                    u64::from_be_bytes(strings[strings.len() - 1][14..22].try_into().unwrap())
                        <= self.durable,
                    "a position is confirmed before it is durable"
                );
                "confirm"
            }
            _ => return,
        };
        *self.checked.entry(rule).or_default() += 1;
    }
}

#[test]
fn nothing_is_confirmed_renamed_or_left_before_it_is_durable() {
    let database = Database::new(TABLE);
    let pgwake = Pgwake::new(&database.url, &["--journal-max-size", "600kB"]).with_feed(&brokers());
    let mut volatile = Volatile::default();
    for round in 0..2 {
        let calls = "--trace=write,pwrite64,sendto,fsync,fdatasync,rename,openat,mkdir,unlink";
        let (status, log, trace) = traced(
            &pgwake,
            &[
                calls,
                "--successful-only",
                "--decode-fds=path",
                "-xx",
                "--string-limit=200",
            ],
        );
        assert_eq!(status, 0, "{log}");
        for (name, call) in trace
            .lines()
            .filter_map(|line| line.split_once(' ')?.1.trim_start().split_once('('))
        {
            volatile.step(name, call, &pgwake.dir());
        }
        let matters = |path: &&PathBuf| {
            path.extension().is_some_and(|extension| {
                ["journal", "json", "sqlite", "sqlite-wal"]
                    .iter()
                    .any(|wanted| extension == *wanted)
            }) || path.ends_with("db")
        };
        assert_eq!(
            volatile
                .contents
                .iter()
                .chain(&volatile.names)
                .filter(matters)
                .collect::<Vec<_>>(),
            [] as [&PathBuf; 0]
        );
        database.sql(&format!(
            "DO $$ BEGIN FOR n IN 1..200 LOOP INSERT INTO t VALUES ({round} * 200 + n, \
             repeat('x', 9000)); COMMIT; END LOOP; END $$"
        ));
    }
    assert_eq!(
        Vec::from_iter(volatile.checked.keys().copied()),
        ["confirm", "rename", "trim"]
    );
}

#[test]
fn a_damaged_clog_is_rebuilt_and_a_damaged_journal_is_named() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::follow(&database, &[]);
    let mut aborted = Vec::new();
    let corrupt = |path: PathBuf, bytes: std::ops::Range<u64>| {
        let file = std::fs::File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .unwrap();
        file.write_all_at(&vec![0xA5; (bytes.end - bytes.start) as usize], bytes.start)
            .unwrap();
    };
    for (file, bytes) in [
        ("0/db", 0..64),
        ("0/db", 150..400),
        ("0/db", 0..600_000),
        ("0/conf", 0..20),
        ("current.json", 0..5),
    ] {
        aborted.push(database.transaction("DELETE FROM t", "ROLLBACK"));
        pgwake.wait();
        pgwake.stop();
        corrupt(pgwake.dir().join("clog").join(file), bytes);
        pgwake = pgwake.started();
        assert_eq!(
            pgwake
                .json(&["audit"])
                .iter()
                .map(|abort| abort["xid"].as_u64().unwrap())
                .collect::<Vec<u64>>(),
            aborted,
            "{file}"
        );
    }
    assert_mentions(
        &pgwake.log(),
        &[
            "the clog is damaged",
            "clog.damaged",
            "has the whole history",
        ],
    );

    assert_mentions(&pgwake.error(&["run"]), &["already running"]);
    pgwake.stop();
    let segment = segments(&pgwake).pop_first().unwrap();
    let length = segment.metadata().unwrap().len();
    corrupt(segment.clone(), length..length + 100);
    let output = pgwake.output(&["run", "--until", "now"]);
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("cutting 100 bytes"),
        "{output:?}"
    );
    corrupt(segment.clone(), length / 2..length / 2 + 4);
    assert_mentions(
        &pgwake.refusal(),
        &["the journal is damaged", "0000000000000000.journal at byte"],
    );
}
