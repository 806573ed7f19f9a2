//! Reaching the cluster.

use std::process::Command;

use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::support::{Database, FaultProxy, Pgwake, Search, assert_mentions, free_port};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)";

#[test]
fn tls_with_our_own_ca_a_password_and_an_api_key() {
    let (database, home) = (Database::shared(TABLE), tempfile::tempdir().unwrap());
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext \
                  subjectAltName=IP:127.0.0.1";
    for (name, more) in [("ca", ""), ("node", signed)] {
        let words = format!(
            "req -x509 -nodes -days 2 -newkey rsa:2048 -subj /CN={name} -keyout {name}.key -out \
             {name}.crt {more}"
        );
        assert!(
            Command::new("openssl")
                .args(words.split_whitespace())
                .current_dir(home.path())
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    let file = |name: &str| home.path().join(name).display().to_string();
    let (chain, key) = (
        vec![CertificateDer::from_pem_file(file("node.crt")).unwrap()],
        PrivateKeyDer::from_pem_file(file("node.key")).unwrap(),
    );
    #[expect(deprecated, reason = "the provider that pgwake is built with")]
    let provider = rustls::crypto::ring::default_provider().into();
    let tls = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .unwrap();
    // `printf 'app:s3cr@t' | base64`
    let guard = FaultProxy::new(Some(tls), |request| {
        if ["Basic YXBwOnMzY3JAdA==", "ApiKey s3cr3tkey"].contains(&&*request.authorization) {
            request.forward()
        } else {
            (401, Vec::new())
        }
    });
    let url = |user: &str| format!("https://{user}127.0.0.1:{}", guard.port);
    for (user, flags, variable) in [
        (
            "app:s3cr%40t@",
            &[][..],
            ("PGWAKE_STORE_PASSWORD", "s3cr@t"),
        ),
        (
            "",
            &["--store-api-key", "s3cr3tkey"],
            ("PGWAKE_STORE_API_KEY", "s3cr3tkey"),
        ),
    ] {
        let pgwake = Pgwake::follow(
            &database,
            &[
                &[
                    "--store",
                    &url(user),
                    "--store-ca",
                    &file("ca.crt"),
                    "--log",
                    "debug",
                ],
                flags,
            ]
            .concat(),
        );
        assert_mentions(
            &pgwake.error(&["query", "t"]),
            &["401", "PGWAKE_STORE_PASSWORD"],
        );
        assert_eq!(
            pgwake
                .command(&["query", "t"])
                .envs([variable])
                .output()
                .unwrap()
                .stdout,
            b"{\"id\":1}\n"
        );
        pgwake.lines(&["drop", "--yes"]);
        assert!(pgwake.files_with("s3cr").is_empty());
    }
    assert_mentions(
        &Pgwake::new(&database.url, &["--store", &url("app:s3cr%40t@")]).refusal(),
        &["TLS", "--store-ca"],
    );
    assert_eq!(database.slots().len(), 0);
}

#[test]
fn one_node_of_several_is_enough_and_a_prefix_has_one_pipeline() {
    let (database, dead) = (
        Database::shared(TABLE),
        format!("http://127.0.0.1:{}", free_port()),
    );
    for (store, cause) in [
        (&*dead, "cannot reach"),
        ("opensearch://u:s3cr@h", "is not sqlite, none or a URL"),
    ] {
        let refusal = Pgwake::new(&database.url, &["--store", store]).refusal();
        assert!(
            refusal.contains(cause) && !refusal.contains("s3cr") && database.slots().is_empty(),
            "{refusal}"
        );
    }
    let pgwake = Pgwake::follow(
        &database,
        &["--store", &format!("{dead},{}", Search::shared().url)],
    );
    pgwake.assert_equal(&database, &["t"]);
    let flags = ["--index-prefix", &pgwake.prefix, "--slot", &pgwake.prefix];
    assert_mentions(
        &Pgwake::new(&database.url, &flags).refusal(),
        &["another pipeline has the index prefix"],
    );
}
