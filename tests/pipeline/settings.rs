//! Settings that change between runs, and `config`.

use std::net::TcpStream;

use serde_json::{Value, json};

use crate::support::{Database, Pgwake, assert_mentions, brokers, follower, free_port};

/// The setting's value, and where it comes from.
fn shown(pgwake: &Pgwake, more: &[&str], name: &str) -> Value {
    let all = pgwake.json(&[&["config"], more].concat());
    let setting = all.iter().find(|setting| setting["name"] == name).unwrap();
    json!([setting["value"], setting["from"]])
}

fn run_with(pgwake: &mut Pgwake, arguments: &[&str]) -> String {
    let logged = pgwake.log().len();
    pgwake.arguments.clear();
    pgwake.add(arguments);
    pgwake.start();
    pgwake.wait();
    pgwake.log().split_off(logged)
}

#[test]
fn the_file_is_the_truth_and_anything_can_be_turned_off() {
    let database = Database::shared("CREATE TABLE t (id int PRIMARY KEY)");
    let mut pgwake = Pgwake::new(&database.url, &[]).with_feed(&brokers());
    let (topics, port) = (pgwake.topics(), free_port());
    let listens = || TcpStream::connect(("127.0.0.1", port)).is_ok();
    let path = pgwake.dir().with_file_name("other.toml");
    let lasting = format!(
        "source = '{}'\nkafka = '{}'\ntopic-prefix = '{}'\n",
        follower(&database.url).replace("follower@", "follower:hunter2@"),
        brokers(),
        pgwake.prefix
    );
    let write = |more: &str| std::fs::write(&path, format!("{lasting}{more}")).unwrap();
    write(&format!("listen = '{port}'\nretain = '1h'\nnaptime = '2h'"));
    let flags = ["--config", "other.toml", "--naptime", "3h"];
    let log = run_with(&mut pgwake, &flags);
    assert_mentions(&log, &[env!("CARGO_PKG_VERSION"), "other.toml"]);
    assert!(listens());
    assert_eq!(shown(&pgwake, &[], "retain"), json!(["1h", "file"]));
    assert_eq!(shown(&pgwake, &flags, "naptime"), json!(["3h", "flag"]));
    assert_eq!(shown(&pgwake, &[], "format"), json!(["json", "default"]));
    let slot = database.slots().remove(0);
    assert_eq!(shown(&pgwake, &[], "slot"), json!([slot, "last_run"]));
    let secrets = ["--kafka-property", "sasl.password=hunter2"];
    let mut config = pgwake.command(&[&["config"], &secrets[..]].concat());
    let config = config.env("PGWAKE_HASH_KEY", "hunter2").output().unwrap();
    let config = String::from_utf8(config.stdout).unwrap();
    assert_mentions(&config, &["variable  ********", "sasl.password=********"]);
    assert!(!config.contains("hunter2") && !pgwake.log().contains("hunter2"));

    // A flag's value outlives the file's. A stage that is left out once is back the next time.
    pgwake.stop();
    write("");
    let log = run_with(&mut pgwake, &["--stage", "capture,apply"]);
    assert_mentions(&log, &["retain was 1h, and is now 15m (default)"]);
    assert!(!listens());
    assert_eq!(shown(&pgwake, &[], "naptime"), json!(["3h", "last_run"]));
    database.sql("INSERT INTO t VALUES (1)");
    pgwake.wait();
    pgwake.stop();
    std::fs::remove_file(&path).unwrap();
    let log = run_with(&mut pgwake, &["--listen", &port.to_string()]);
    assert_mentions(&log, &["other.toml is gone"]);
    assert_eq!(topics.story("t"), [r#"c{"id":1}"#]);
    assert!(listens());

    pgwake.stop();
    run_with(&mut pgwake, &["--listen", "none", "--unset", "naptime"]);
    assert!(!listens());
    assert_eq!(shown(&pgwake, &[], "naptime"), json!(["1m", "default"]));
    write("retain = '2h'");
    let refusal = pgwake.error(&["config", "--unset", "retain"]);
    assert_mentions(&refusal, &["a file gives", "remove retain"]);
    let refusal = pgwake.error(&["config", "--unset", "retian"]);
    assert_mentions(&refusal, &["the nearest is retain"]);
}
