//! Debezium in a Kafka Connect worker, exactly once, on the shared broker.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::Instant;

use serde_json::{Value, json};

use crate::measure::{Cost, cpu_seconds, peak_megabytes};
use crate::support::{Database, Search, Topics, brokers, eventually, free_port, unique, variable};

/// The heap and the collector that Kafka's own start script chooses.
const JVM: [&str; 5] = [
    "-Xms256M",
    "-Xmx2G",
    "-XX:+UseG1GC",
    "-XX:MaxGCPauseMillis=20",
    "-XX:InitiatingHeapOccupancyPercent=35",
];

/// A running Kafka Connect worker, and a client for its REST API.
pub struct Connect {
    worker: Child,
    rest: Search,
    home: tempfile::TempDir,
}

impl Connect {
    /// Starts a worker and drains one load with it, so that the JIT has compiled its code.
    pub fn warm() -> Self {
        let (home, port, group) = (tempfile::tempdir().unwrap(), free_port(), unique("connect"));
        let mut settings = format!(
            "bootstrap.servers={}\n\
             group.id={group}\n\
             listeners=http://127.0.0.1:{port}\n\
             exactly.once.source.support=enabled\n\
             plugin.discovery=service_load\n\
             offset.storage.partitions=1\n\
             status.storage.partitions=1\n\
             scheduled.rebalance.max.delay.ms=0\n",
            brokers()
        );
        for kind in ["config", "offset", "status"] {
            settings += &format!(
                "{kind}.storage.topic={group}-{kind}\n{kind}.storage.replication.factor=1\n"
            );
        }
        for part in ["key", "value"] {
            settings += &format!(
                "{part}.converter=org.apache.kafka.connect.json.JsonConverter\n\
                 {part}.converter.schemas.enable=false\n"
            );
        }
        fs::write(home.path().join("worker.properties"), settings).unwrap();
        let (jars, log) = (
            format!("{}/*", variable("PGWAKE_TEST_DEBEZIUM_JARS")),
            File::create(home.path().join("log")).unwrap(),
        );
        let mut java = Command::new("java");
        java.args(JVM).args([
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            "-cp",
            &jars,
        ]);
        java.args([
            "org.apache.kafka.connect.cli.ConnectDistributed",
            "worker.properties",
        ])
        .current_dir(home.path());
        let worker = java
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        let connect = Self {
            worker,
            rest: Search::new(&format!("http://127.0.0.1:{port}")),
            home,
        };
        eventually("the worker answers", || {
            connect
                .rest
                .raw("GET", "health", &[])
                .is_some_and(|(status, _)| status == 200)
        });

        let workload = crate::workload::Workload::Bulk(300_000);
        let database = workload.source();
        let name = connect.follow(&database, json!({}));
        workload.load(&database);
        topics(&name).wait_for_key("markers", "end", "read_committed");
        connect.remove(&name);
        connect
    }

    /// Retries until it succeeds, since a worker refuses requests while it rebalances.
    fn request_with_retry(&self, method: &str, path: &str, body: &str) {
        eventually(path, || {
            self.rest
                .raw(method, &format!("connectors/{path}"), body.as_bytes())
                .unwrap()
                .0
                < 300
        });
    }

    /// Returns its name, which is its slot's and its topics' prefix too.
    pub fn create(&self, database: &Database, more: Value) -> String {
        let name = unique("debezium");
        let mut config = json!({
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": database.cluster().port,
            "database.user": "postgres",
            "database.password": "none",
            "database.dbname": "postgres",
            "topic.prefix": name,
            "slot.name": name,
            "publication.name": "everything",
            "snapshot.mode": "no_data",
            "exactly.once.support": "required",
            "extended.headers.enabled": false,
            "max.batch.size": 16384,
            "max.queue.size": 65536,
            "poll.interval.ms": 5,
            "producer.override.compression.type": "lz4",
            "producer.override.batch.size": 524288,
            "producer.override.linger.ms": 5,
        });
        config
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        self.request_with_retry("PUT", &format!("{name}/config"), &config.to_string());
        name
    }

    /// Returns once it streams and has committed an offset.
    pub fn follow(&self, database: &Database, more: Value) -> String {
        let name = self.create(database, more);
        await_slot(database, &name, "t");
        database.sql(&format!("INSERT INTO markers VALUES ('{name}')"));
        topics(&name).wait_for_key("markers", &name, "read_committed");
        name
    }

    pub fn stop(&self, database: &Database, name: &str) {
        self.request_with_retry("PUT", &format!("{name}/stop"), "");
        await_slot(database, name, "f");
    }

    pub fn resume(&self, name: &str) {
        self.request_with_retry("PUT", &format!("{name}/resume"), "");
    }

    pub fn remove(&self, name: &str) {
        self.request_with_retry("DELETE", name, "");
    }

    /// From the record `start`, so that the connector's own start is left out, to the commit of
    /// `end`.
    pub fn measure(&self, name: &str, start: (&str, &str), end: (&str, &str)) -> Cost {
        topics(name).wait_for_key(start.0, start.1, "read_uncommitted");
        let (began, used) = (Instant::now(), cpu_seconds(self.worker.id()));
        topics(name).wait_for_key(end.0, end.1, "read_committed");
        Cost {
            seconds: began.elapsed().as_secs_f64(),
            cpu_seconds: cpu_seconds(self.worker.id()) - used,
            megabytes: peak_megabytes(self.worker.id()),
        }
    }
}

pub fn topics(name: &str) -> Topics {
    Topics::new(&brokers(), name)
}

fn await_slot(database: &Database, name: &str, active: &str) {
    let query = format!(
        "SELECT EXISTS (SELECT FROM pg_replication_slots JOIN pg_stat_replication ON pid = \
         active_pid WHERE slot_name = '{name}' AND state <> 'startup')"
    );
    eventually("the connector has started or stopped streaming", || {
        database.value(&query) == active
    });
}

impl Drop for Connect {
    fn drop(&mut self) {
        let _ = self.worker.kill();
        let _ = self.worker.wait();
        if std::thread::panicking() {
            eprintln!(
                "{}",
                fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
            );
        }
    }
}
