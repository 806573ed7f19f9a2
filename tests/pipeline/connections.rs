//! Passwords, TLS and Unix sockets.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::{Cluster, Database, Pgwake, assert_mentions};

const PASSWORD: &str = "s3cr@t/ ü";
const ENCODED: &str = "s3cr%40t%2F%20%C3%BC";

/// A database where the role `app` must authenticate by the pg_hba.conf line `rule`.
fn with_hba_rule(cluster: Cluster, rule: &str, encryption: &str) -> Database {
    let mut database = Database::on(
        cluster,
        &format!(
            "SET password_encryption = '{encryption}'; CREATE ROLE app LOGIN REPLICATION \
             PASSWORD '{PASSWORD}';
             CREATE TABLE t (id serial PRIMARY KEY); ALTER TABLE t OWNER TO app; \
                 GRANT CREATE ON DATABASE postgres TO app"
        ),
    );
    database.restart("fast", |cluster| {
        cluster.write(
            "pg_hba.conf",
            format!("host all postgres 127.0.0.1/32 trust\n{rule}\n").as_bytes(),
        )
    });
    database
}

#[track_caller]
fn assert_follows(database: &Database, source: &str) {
    let mut pgwake = Pgwake::new(source, &["--log", "debug"]).started();
    database.sql("INSERT INTO t DEFAULT VALUES");
    pgwake.assert_equal(database, &["t"]);
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!(pgwake.exit_status(), Some(0));
    assert_no_password(pgwake.dir().parent().unwrap());
}

fn assert_no_password(path: &Path) {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| assert_no_password(&entry.unwrap().path())),
        Err(_) => assert!(
            memchr::memmem::find(&std::fs::read(path).unwrap(), b"s3cr").is_none(),
            "{path:?}"
        ),
    }
}

#[test]
fn passwords_work_are_checked_and_are_written_nowhere() {
    for (method, encryption) in [
        ("scram-sha-256", "scram-sha-256"),
        ("md5", "md5"),
        ("password", "md5"),
    ] {
        let database = with_hba_rule(
            Cluster::new(""),
            &format!("host all app 127.0.0.1/32 {method}"),
            encryption,
        );
        let url = |password: &str| {
            database
                .url
                .replace("postgres@", &format!("app{password}@"))
        };
        let mut wrong = Pgwake::new(&url(":s3cr-not"), &[]);
        assert_mentions(
            &wrong.refusal(),
            &[
                "password authentication failed",
                "remedy: give the role's password",
            ],
        );
        assert_no_password(wrong.dir().parent().unwrap());
        assert_mentions(
            &Pgwake::new(&url(""), &[]).refusal(),
            &["asks for a password"],
        );
        assert_eq!(database.slots(), [""; 0]);
        assert_follows(&database, &url(&format!(":{ENCODED}")));
    }
}

#[test]
fn a_stopped_pipeline_takes_its_password_from_the_environment() {
    let database = with_hba_rule(
        Cluster::new(""),
        "host all app 127.0.0.1/32 scram-sha-256",
        "scram-sha-256",
    );
    let mut pgwake = Pgwake::new(
        &database
            .url
            .replace("postgres@", &format!("app:{ENCODED}@")),
        &[],
    )
    .started();
    pgwake.stop();
    assert_mentions(&pgwake.error(&["drop", "--yes"]), &["PGPASSWORD"]);
    assert!(
        pgwake
            .command(&["drop", "--yes"])
            .env("PGPASSWORD", PASSWORD)
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(database.slots(), [""; 0]);
}

#[test]
fn the_password_file_is_read_unless_others_can_read_it() {
    let database = with_hba_rule(
        Cluster::new(""),
        "host all app 127.0.0.1/32 scram-sha-256",
        "scram-sha-256",
    );
    let mut pgwake = Pgwake::new(&database.url.replace("postgres@", "app@"), &[]);
    let path = pgwake.dir().with_file_name(".pgpass");
    std::fs::write(
        &path,
        format!("other:*:*:app:wrong\n127.0.0.1:*:postgres:app:{PASSWORD}\n"),
    )
    .unwrap();
    let set_mode = |mode| std::fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
    set_mode(0o644);
    assert_mentions(&pgwake.refusal(), &["asks for a password"]);
    assert_mentions(&pgwake.log(), &["chmod 600"]);
    set_mode(0o600);
    pgwake.started().assert_equal(&database, &["t"]);
}

#[test]
fn a_unix_socket_works() {
    let database = with_hba_rule(
        Cluster::new(""),
        "local all app scram-sha-256",
        "scram-sha-256",
    );
    let (socket, port) = (database.cluster().data().display(), database.cluster().port);
    assert_follows(
        &database,
        &format!("host={socket} port={port} user=app password='{PASSWORD}' dbname=postgres"),
    );
}

#[test]
fn tls_follows_sslmode() {
    let cluster = Cluster::new("");
    let key = "-x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
    for (name, more) in [
        ("ca", ""),
        ("stranger", ""),
        (
            "server",
            &format!("{signed} -addext subjectAltName=DNS:localhost"),
        ),
        ("app", signed),
    ] {
        let words = format!("req {key} -subj /CN={name} -keyout {name}.key -out {name}.crt {more}");
        let made = cluster
            .command("openssl")
            .args(words.split_whitespace())
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
    }
    cluster.write(
        "postgresql.auto.conf",
        b"ssl = on\nssl_ca_file = 'ca.crt'\n",
    );
    let mut database = with_hba_rule(
        cluster,
        "hostssl all app 127.0.0.1/32 scram-sha-256",
        "scram-sha-256",
    );
    let (data, port) = (
        database.cluster().data().display().to_string(),
        database.cluster().port,
    );
    let source = |host: &str, more: &str| {
        format!(
            "host={host} hostaddr=127.0.0.1 port={port} user=app password='{PASSWORD}' \
             dbname=postgres {}",
            more.replace("./", &format!("{data}/"))
        )
    };
    for (host, more) in [
        ("localhost", ""),
        ("localhost", "sslmode=allow"),
        ("localhost", "sslmode=require channel_binding=require"),
        ("127.0.0.1", "sslmode=verify-ca sslrootcert=./ca.crt"),
        ("localhost", "sslmode=verify-full sslrootcert=./ca.crt"),
    ] {
        assert_follows(&database, &source(host, more));
    }
    for (host, more, cause) in [
        ("localhost", "sslmode=disable", "pg_hba.conf"),
        (
            "localhost",
            "sslmode=require sslrootcert=./stranger.crt",
            "TLS failed",
        ),
        (
            "127.0.0.1",
            "sslmode=verify-full sslrootcert=./ca.crt",
            "TLS failed",
        ),
        ("localhost", "sslmode=verify-full", "TLS failed"),
    ] {
        assert_mentions(
            &Pgwake::new(&source(host, more), &[]).refusal(),
            &[cause, "remedy: "],
        );
    }
    database.restart("fast", |cluster| {
        cluster.write(
            "pg_hba.conf",
            b"host all postgres 127.0.0.1/32 trust\nhostssl all app 127.0.0.1/32 cert\n",
        )
    });
    assert_follows(
        &database,
        &source("localhost", "sslcert=./app.crt sslkey=./app.key"),
    );

    // The recipe in Postgres's manual gives an X.509 version 1 certificate.
    for version in ["TLSv1.2", "TLSv1.3"] {
        database.restart("fast", |cluster| {
            let recipe = "openssl req -new -key server.key -subj /CN=old | openssl x509 -req \
                          -CA ca.crt -CAkey ca.key -out server.crt";
            assert!(
                cluster
                    .command("sh")
                    .args(["-c", recipe])
                    .output()
                    .unwrap()
                    .status
                    .success()
            );
            cluster.write(
                "pg_hba.conf",
                b"host all postgres 127.0.0.1/32 trust\nhostssl all app 127.0.0.1/32 \
                  scram-sha-256\n",
            );
            cluster.write(
                "postgresql.auto.conf",
                format!("ssl = on\nssl_max_protocol_version = '{version}'\n").as_bytes(),
            );
        });
        assert_follows(
            &database,
            &source("localhost", "sslmode=require channel_binding=require"),
        );
    }
    assert_mentions(
        &Pgwake::new(
            &source("localhost", "sslmode=require sslrootcert=system"),
            &[],
        )
        .refusal(),
        &["too weak"],
    );
}
