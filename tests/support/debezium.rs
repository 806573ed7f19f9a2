//! Real Debezium, in its embedded engine. `services/debezium/Reference.java` says what it writes.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use super::{Database, eventually, variable};

/// A JVM that runs Debezium connectors and writes their records to files, not to Kafka.
pub struct Debezium {
    home: tempfile::TempDir,
    child: Child,
}

impl Debezium {
    pub const PARTITIONS: &str = "5";

    /// One connector for each prefix and its settings, with a slot of that name, on the publication
    /// `everything`.
    pub fn start(database: &Database, connectors: &[(&str, &str)]) -> Self {
        let (home, port) = (tempfile::tempdir().unwrap(), database.cluster().port);
        for (prefix, settings) in connectors {
            let usual = format!(
                "name={prefix}\n\
                 topic.prefix={prefix}\n\
                 slot.name={prefix}\n\
                 publication.name=everything\n\
                 plugin.name=pgoutput\n\
                 connector.class=io.debezium.connector.postgresql.PostgresConnector\n\
                 offset.storage=org.apache.kafka.connect.storage.MemoryOffsetBackingStore\n\
                 offset.flush.interval.ms=0\n\
                 database.hostname=127.0.0.1\n\
                 database.port={port}\n\
                 database.user=postgres\n\
                 database.password=none\n\
                 database.dbname=postgres\n\
                 poll.interval.ms=50\n"
            );
            fs::write(
                home.path().join(format!("{prefix}.properties")),
                usual + settings,
            )
            .unwrap();
        }
        let child = Command::new("java")
            .args([
                "-Duser.timezone=UTC",
                "-XX:+UseSerialGC",
                "-XX:TieredStopAtLevel=1",
                "-cp",
            ])
            .arg(format!("{}/*", variable("PGWAKE_TEST_DEBEZIUM_JARS")))
            .args([
                concat!(
                    env!("CARGO_MANIFEST_DIR"),
                    "/services/debezium/Reference.java"
                ),
                Self::PARTITIONS,
            ])
            .args(
                connectors
                    .iter()
                    .map(|(prefix, _)| format!("{prefix}.properties")),
            )
            .current_dir(home.path())
            .stdin(Stdio::piped())
            .stderr(File::create(home.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        Self { home, child }
    }

    fn text(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.home.path().join(name)).unwrap_or_default()).into()
    }

    /// Waits until the connector's last record is complete and one of them holds `part`.
    pub fn wait_for(&mut self, prefix: &str, part: &str) {
        eventually("Debezium sends it", || {
            assert_eq!(self.child.try_wait().unwrap(), None, "{}", self.text("log"));
            let lines = self.text(&format!("{prefix}.jsonl"));
            lines.ends_with('\n') && lines.contains(part)
        });
    }

    pub fn records(&self, prefix: &str) -> Vec<Value> {
        self.text(&format!("{prefix}.jsonl"))
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

impl Drop for Debezium {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
