//! Checks the README and the docs against the binary.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{Database, Pgwake, assert_mentions};

#[test]
fn the_readmes_examples_run() {
    let database =
        Database::shared("CREATE TABLE orders (id int PRIMARY KEY); INSERT INTO orders VALUES (7)");
    let pgwake = Pgwake::new("", &[]);
    let shell = |line: &str| {
        let line = line
            .replace("postgres://USER@HOST/DATABASE", &database.url)
            .replace(":9187", ":0");
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", &format!("exec {line}")])
            .current_dir(pgwake.dir().parent().unwrap())
            .env_clear();
        shell
            .env(
                "PATH",
                Path::new(env!("CARGO_BIN_EXE_pgwake")).parent().unwrap(),
            )
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = shell.spawn().unwrap();
        let _ = child.stdin.take().unwrap().write_all(b"y\n");
        child
    };
    let (mut running, mut printed) = (None, String::new());
    for line in include_str!("../../README.md")
        .lines()
        .filter(|line| line.starts_with("pgwake ") && !line.starts_with("pgwake follows"))
    {
        if line.starts_with("pgwake run") {
            running = Some(shell(line));
            pgwake.lines(&["wait"]);
            continue;
        }
        let output = shell(line).wait_with_output().unwrap();
        printed += &String::from_utf8_lossy(&output.stdout);
        if !output.status.success() {
            running.iter_mut().for_each(|running| _ = running.kill());
            panic!("{line}");
        }
    }
    assert!(running.unwrap().wait().unwrap().success());
    assert_mentions(
        &printed,
        &[
            "wal_level",
            "streaming",
            "#token=",
            r#"{"id":7}"#,
            "0 missing",
            "dropped slot",
        ],
    );
    assert_eq!(database.slots().len(), 0);
}

#[test]
fn the_settings_reference_has_each_setting_with_its_default_and_no_other() {
    let pgwake = Pgwake::new("", &[]);
    let mut documented: BTreeMap<&str, String> = BTreeMap::new();
    for row in include_str!("../../docs/configuration.md")
        .lines()
        .filter(|line| line.starts_with("| `"))
    {
        let cells: Vec<&str> = row.split('|').collect();
        documented.extend(
            cells[1]
                .split('`')
                .skip(1)
                .step_by(2)
                .map(|name| (name, cells[2].replace('`', ""))),
        );
    }
    let help = pgwake.lines(&["run", "--help"]);
    let flags = help
        .iter()
        .filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next());
    let mut flags: Vec<&str> = flags
        .filter(|flag| !["dir", "config", "log", "log-format"].contains(flag))
        .collect();
    flags.sort_unstable();
    assert_eq!(flags, Vec::from_iter(documented.keys().copied()));

    pgwake.lines(&["init"]);
    let file = std::fs::read_to_string(pgwake.dir().with_file_name("pgwake.toml")).unwrap();
    for (name, value) in file
        .lines()
        .filter_map(|line| line.strip_prefix('#')?.split_once(" = "))
    {
        let value = value.trim_matches(['"', '[', ']']);
        if let Some(cell) = documented.get(name).filter(|_| {
            !value.starts_with(char::is_uppercase)
                && !value.contains('|')
                && !["until", "stage"].contains(&name)
        }) {
            assert!(
                cell.split([',', ' ']).any(|word| word == value),
                "{name} is {value}, and documented as {cell}"
            );
        }
    }
}

#[test]
fn each_link_leads_to_a_page_and_a_heading() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = root
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([root.join("README.md")]);
    for page in pages.filter(|path| path.extension().unwrap() == "md") {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let slug = |line: &str| {
                line.trim_start_matches(['#', ' '])
                    .to_lowercase()
                    .replace(' ', "-")
                    .replace(['\'', ',', '`'], "")
            };
            let has_anchor = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line) == anchor)
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_anchor()),
                "{page:?} links to {link}"
            );
        }
    }
}

#[test]
fn completions_the_manual_page_and_the_json_log_are_well_formed() {
    let database = Database::shared("CREATE TABLE t (id int PRIMARY KEY)");
    let mut pgwake = Pgwake::new(&database.url, &["--log-format", "json"]).started();
    let script = pgwake.lines(&["completions", "bash"]).join("\n")
        + "\nCOMP_WORDS=(pgwake run --topic-pr); COMP_CWORD=2; _pgwake pgwake --topic-pr run; \
           echo $COMPREPLY";
    let mut bash = Command::new("bash")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    bash.stdin
        .take()
        .unwrap()
        .write_all(script.as_bytes())
        .unwrap();
    assert_eq!(bash.wait_with_output().unwrap().stdout, b"--topic-prefix\n");
    assert_mentions(
        &pgwake.lines(&["man"]).join("\n"),
        &[".TH pgwake 1", "pgwake\\-doctor(1)"],
    );
    pgwake.lines(&["man", "--into", "man1"]);
    assert!(
        pgwake
            .dir()
            .with_file_name("man1")
            .join("pgwake-run.1")
            .exists()
    );

    pgwake.stop();
    database.drop_slot();
    pgwake.start();
    assert_eq!(pgwake.exit_status(), Some(2));
    let lines: Vec<Value> = pgwake
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let last = lines.last().unwrap();
    assert!(
        lines[0]["level"] == "INFO"
            && last["level"] == "ERROR"
            && last["remedy"].as_str().unwrap().contains("--resync"),
        "{lines:?}"
    );
}
