//! Debezium's real JDBC sink, in a standalone Kafka Connect worker.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};

use super::{Database, Topics, brokers, eventually, free_port, unique, variable};

const TIMEOUT: Duration = Duration::from_secs(30);

/// One sink connector. Each topic goes to a table of its name, with underscores for dots.
pub struct SinkConnector {
    pub topics: Vec<String>,
    /// Lines of a properties file.
    pub settings: String,
}

/// A JVM that writes topics in the `debezium-schema` format to a database.
pub struct JdbcSink {
    home: tempfile::TempDir,
    child: Child,
    /// Each connector's name and topics.
    connectors: Vec<(String, Vec<String>)>,
}

impl JdbcSink {
    pub fn start(target: &Database, connectors: Vec<SinkConnector>) -> Self {
        let home = tempfile::tempdir().unwrap();
        let write = |name: &str, text: String| fs::write(home.path().join(name), text).unwrap();
        let mut worker = format!(
            "bootstrap.servers={}\n\
             listeners=http://127.0.0.1:{}\n\
             plugin.discovery=service_load\n\
             offset.storage.file.filename=offsets\n\
             offset.flush.interval.ms=200\n\
             consumer.isolation.level=read_committed\n",
            brokers(),
            free_port()
        );
        for part in ["key", "value"] {
            worker += &format!(
                "{part}.converter=org.apache.kafka.connect.json.JsonConverter\n\
                 {part}.converter.replace.null.with.default=false\n"
            );
        }
        write("worker", worker);
        let address = target.url.split_once('@').unwrap().1;
        let configure = |SinkConnector { topics, settings }| {
            let name = unique("sink");
            let usual = format!(
                "name={name}\n\
                 connector.class=io.debezium.connector.jdbc.JdbcSinkConnector\n\
                 topics={}\n\
                 connection.url=jdbc:postgresql://{address}\n\
                 connection.username=postgres\n\
                 connection.password=none\n\
                 connection.pool.min_size=1\n\
                 schema.evolution=basic\n",
                topics.join(",")
            );
            write(&name, usual + &settings);
            (name, topics)
        };
        let connectors: Vec<_> = connectors.into_iter().map(configure).collect();
        let log = File::create(home.path().join("log")).unwrap();
        let child = Command::new("java")
            .args(["-Duser.timezone=UTC", "-XX:+UseSerialGC"])
            .arg("-XX:TieredStopAtLevel=1")
            .args(["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp"])
            .arg(format!("{}/*", variable("PGWAKE_TEST_SINK_JARS")))
            .args(["org.apache.kafka.connect.cli.ConnectStandalone", "worker"])
            .args(connectors.iter().map(|(name, _)| name))
            .current_dir(home.path())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        Self {
            home,
            child,
            connectors,
        }
    }

    /// Waits until each connector has committed the end of its topics. Fails if one has died.
    pub fn wait(&mut self) {
        for (name, topics) in &self.connectors {
            let mut config = Topics::new(&brokers(), "").config;
            config.set("group.id", format!("connect-{name}"));
            let group: BaseConsumer = config.create().unwrap();
            let ends = ends(&group, topics);
            eventually("the sink has read everything", || {
                let log = fs::read_to_string(self.home.path().join("log")).unwrap();
                let is_alive = self.child.try_wait().unwrap().is_none();
                let is_failure = |line: &&str| line.contains("ERROR") || line.contains("Exception");
                let failures: Vec<&str> = log.lines().filter(is_failure).collect();
                assert!(failures.is_empty(), "{}", failures.join("\n"));
                assert!(is_alive, "{log}");
                let done = group.committed_offsets(ends.clone(), TIMEOUT).unwrap();
                let mut pairs = done.elements().into_iter().zip(ends.elements());
                pairs.all(|(done, end)| done.offset().to_raw() >= end.offset().to_raw())
            });
        }
    }
}

/// The offset after the last record of each partition that has any. A commit marker follows it.
fn ends(consumer: &BaseConsumer, topics: &[String]) -> TopicPartitionList {
    let mut ends = TopicPartitionList::new();
    for topic in topics {
        let metadata = consumer.fetch_metadata(Some(topic), TIMEOUT).unwrap();
        for partition in metadata.topics()[0].partitions().iter().map(|it| it.id()) {
            let marks = consumer.fetch_watermarks(topic, partition, TIMEOUT);
            if let (_, high @ 1..) = marks.unwrap() {
                let end = Offset::Offset(high - 1);
                ends.add_partition_offset(topic, partition, end).unwrap();
            }
        }
    }
    ends
}

impl Drop for JdbcSink {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
