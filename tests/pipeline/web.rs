//! What `--listen` serves, what `status` says of lag, and the files in `deploy/` that depend on the
//! metrics.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Broker, Cluster, Database, Pgwake, assert_mentions, eventually};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a')";
const TOKEN: &str = "a-token-of-our-own-choice";

struct Site(String);

impl Site {
    fn of(pgwake: &Pgwake) -> Self {
        Self(
            pgwake.lines(&["console"])[0]
                .split('/')
                .nth(2)
                .unwrap()
                .into(),
        )
    }

    fn send(&self, request: &str, token: &str) -> (u16, String) {
        let (mut socket, mut answer) = (
            std::net::TcpStream::connect(&self.0).unwrap(),
            String::new(),
        );
        write!(
            socket,
            "{request} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n"
        )
        .unwrap();
        socket.read_to_string(&mut answer).unwrap();
        (
            answer[9..12].parse().unwrap(),
            answer.split_once("\r\n\r\n").unwrap().1.into(),
        )
    }

    #[track_caller]
    fn api(&self, path: &str, status: u16) -> Value {
        let (found, body) = self.send(&format!("GET /api/{path}"), TOKEN);
        assert_eq!(found, status, "{body}");
        serde_json::from_str(&body).unwrap()
    }
}

#[test]
fn the_api_needs_the_token_and_agrees_with_the_commands() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::new(
        &database.url,
        &["--listen", "127.0.0.1:0", "--api-token", TOKEN],
    );
    std::fs::create_dir(pgwake.dir()).unwrap();
    pgwake = pgwake.started();
    let committed = database.transaction("UPDATE t SET v = 'b'", "COMMIT");
    let small = [0; 3].map(|_| database.transaction("DELETE FROM t", "ROLLBACK"));
    let large = database.transaction(
        "INSERT INTO t SELECT generate_series(2, 200)",
        "PREPARE TRANSACTION 'g'",
    );
    pgwake.wait();
    database.sql("ROLLBACK PREPARED 'g'");
    pgwake.wait();
    let site = Site::of(&pgwake);

    for path in [
        "/",
        "/api/status",
        "/api/audit",
        &format!("/api/audit/{large}/rows"),
        "/api/xids/7",
        "/api/versions?table=t",
    ] {
        let statuses = ["", &TOKEN[..20], &format!("{TOKEN}x"), TOKEN]
            .map(|token| site.send(&format!("GET {path}"), token).0);
        assert_eq!(statuses, [401, 401, 401, 200], "{path}");
        assert_eq!(site.send(&format!("POST {path}"), TOKEN).0, 405);
    }
    assert_eq!(
        ["/metrics", "/healthz", "/readyz"].map(|path| site.send(&format!("GET {path}"), "").0),
        [200; 3]
    );

    assert_eq!(site.api("status", 200)["tables"], pgwake.status()["tables"]);
    assert_eq!(
        site.api(&format!("xids/{committed}"), 200)["state"],
        "committed"
    );
    let xids = |path: &str| {
        let page = site.api(path, 200);
        (
            page["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|abort| abort["xid"].as_u64().unwrap())
                .collect::<Vec<u64>>(),
            page["more"] == true,
        )
    };
    assert_eq!(xids("audit?limit=2"), (vec![large, small[2]], true));
    assert_eq!(
        xids(&format!("audit?limit=2&to_xid={}", small[2])),
        (vec![small[1], small[0]], false)
    );
    let rows = site.api(&format!("audit/{large}/rows?limit=150"), 200);
    assert_eq!(
        (&rows["items"][149]["after"], &rows["more"]),
        (&json!({"id": 151, "v": null}), &json!(true))
    );
    let versions = site.api("versions?table=public.t&where=id%3D1", 200);
    assert_eq!(versions["items"][0]["row"], json!({"id": 1, "v": "a"}));
    assert_eq!(
        versions["items"][0]["xmax_lsn"],
        site.api(&format!("xids/{committed}"), 200)["commit_lsn"]
    );
    assert_eq!(versions["items"][1]["xmin"], committed);
    assert_eq!(site.api("versions?table=t&limit=5", 200)["more"], true);
    for (path, part) in [
        ("versions?table=tt", "nearest is public.t"),
        ("versions?table=t&were=1", "where"),
        ("audit?limit=5000", "1000"),
        (&format!("audit/{committed}/rows"), "committed"),
    ] {
        assert_mentions(&site.api(path, 400).to_string(), &[part]);
    }

    database.sql("INSERT INTO t SELECT g, repeat('x', 1000000) FROM generate_series(1001, 1006) g");
    pgwake.wait();
    let (_, page) = site.send("GET /api/versions?table=t&limit=1000", TOKEN);
    assert!(
        (3_000_000..5_500_000).contains(&page.len()) && page.contains(r#""more":true"#),
        "{}",
        page.len()
    );

    assert_eq!(pgwake.files_with(TOKEN), [] as [std::path::PathBuf; 0]);
    for path in pgwake
        .dir()
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([pgwake.dir()])
    {
        assert_eq!(
            path.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
}

#[test]
fn lag_and_readiness_follow_a_stalled_feed_and_a_lost_source() {
    let (mut broker, mut database) = (Broker::new(), Database::new(TABLE));
    (0..20).for_each(|nth| database.sql(&format!("CREATE TABLE t{nth} (id int PRIMARY KEY)")));
    let mut pgwake = Pgwake::new(
        &database.url,
        &["--listen", "127.0.0.1:0", "--stall-after", "2s"],
    )
    .with_feed(&broker.address())
    .started();
    let site = Site::of(&pgwake);
    let is = |status, text: &str| {
        eventually(text, || {
            let (found, body) = site.send("GET /readyz", "");
            found == status && body.contains(text)
        })
    };
    let feed = |pgwake: &Pgwake| pgwake.status()["stages"][2].take();
    is(200, "ok");

    broker.kill();
    let open = database.session();
    open.sql("BEGIN; INSERT INTO t VALUES (3)");
    database.sql("INSERT INTO t VALUES (2)");
    is(503, "feed has stood still");
    assert!(
        feed(&pgwake)["lag_seconds"].as_f64() >= Some(2.0)
            && feed(&pgwake)["lag_bytes"].as_u64() > Some(0)
    );
    let status = pgwake.status();
    assert_eq!(
        (
            &status["transactions"]["open"],
            &status["capture"]["changes"]
        ),
        (&json!(1), &json!(1))
    );
    drop(open);
    broker.start();
    is(200, "ok");
    eventually("no lag is left", || feed(&pgwake)["lag_seconds"] == 0.0);
    database.restart("fast", |_| {
        is(503, "not connected");
        assert_eq!(pgwake.status()["stage_states"][0]["state"], "retrying");
    });
    is(200, "ok");

    pgwake.stop();
    database.sql("INSERT INTO t SELECT generate_series(10, 20000)");
    let status = pgwake.status();
    let held: u64 = database
        .value("SELECT pg_current_wal_flush_lsn() - restart_lsn FROM pg_replication_slots")
        .parse()
        .unwrap();
    assert!(
        (held - 10_000..=held).contains(&status["wal"]["held_bytes"].as_u64().unwrap()),
        "{status}"
    );
    assert!(status["capture"]["lag_bytes"].as_u64() > Some(1_000_000));
    let screen = pgwake.lines(&["status"]);
    assert!(screen.len() < 24);
    assert_mentions(
        &screen.join("\n"),
        &["MiB of WAL", "0 transactions on the source", "s behind"],
    );

    // It goes on until its reader goes away, and then ends quietly.
    let mut watch = pgwake
        .command(&["status", "--watch", "--json"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert_eq!(
        BufReader::new(watch.stdout.take().unwrap())
            .lines()
            .take(2)
            .count(),
        2
    );
    let ended = watch.wait_with_output().unwrap();
    assert!(
        ended.status.success() && ended.stderr.is_empty(),
        "{ended:?}"
    );
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_and_every_name_in_use_exists() {
    let database = Database::on(Cluster::new("max_slot_wal_keep_size = 1GB"), TABLE);
    let pgwake = Pgwake::follow(
        &database,
        &["--listen", "127.0.0.1:0", "--verify-every", "1h"],
    );
    let (site, mut metrics) = (Site::of(&pgwake), String::new());
    eventually("a verification is done", || {
        metrics = site.send("GET /metrics", "").1;
        metrics.contains("verify_rows")
    });
    let promtool = |arguments: &[&str], input: &str| {
        let mut command = Command::new("promtool");
        command
            .args(arguments)
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn().expect("promtool must be installed");
        child
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    promtool(&["check", "metrics"], &metrics);
    promtool(&["test", "rules", "deploy/alerts.test.yml"], "");

    let dashboard = include_str!("../../deploy/dashboard.json");
    let panels = serde_json::from_str::<Value>(dashboard).unwrap()["panels"].take();
    let queries = panels
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |(nth, target): (usize, &Value)| {
        let expression = target["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m");
        json!({"record": format!("panel{nth}"), "expr": expression})
    };
    let rules: Value = queries.enumerate().map(rule).collect();
    let rules = json!({"groups": [{"name": "dashboard", "rules": rules}]});
    promtool(&["check", "rules", "/dev/stdin"], &rules.to_string());

    let names = |text: &str| -> Vec<String> {
        text.split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter_map(|word| word.strip_prefix("pgwake_"))
            .map(String::from)
            .collect()
    };
    let served = names(&metrics);
    for name in names(&[dashboard, include_str!("../../deploy/alerts.yml")].concat()) {
        assert!(served.contains(&name), "{name}");
    }
    served.iter().for_each(|name| {
        assert_mentions(
            include_str!("../../docs/operations.md"),
            &[&format!("`{name}`")],
        )
    });
}
