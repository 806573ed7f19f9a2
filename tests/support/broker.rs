//! A Kafka broker of one test's own, to stop or to configure.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command};

use super::{Topics, eventually, free_port, variable};

/// A single-node Kafka cluster in a temporary folder. Dropping it kills the process.
pub struct Broker {
    home: tempfile::TempDir,
    port: u16,
    child: Option<Child>,
}

impl Broker {
    pub fn new() -> Self {
        Self::with(|_, _, _| String::new(), &[])
    }

    /// `settings` gets the broker's folder, its plain port and its controller's. `format` goes to
    /// the storage tool.
    pub fn with(settings: impl FnOnce(&Path, u16, u16) -> String, format: &[&str]) -> Self {
        let (mut broker, controller) = (
            Self {
                home: tempfile::tempdir().unwrap(),
                port: free_port(),
                child: None,
            },
            free_port(),
        );
        let usual = include_str!("../../services/kafka/server.properties")
            .replace("@PORT@", &broker.port.to_string())
            .replace("@CONTROLLER@", &controller.to_string())
            .replace("@HOME@", broker.home().to_str().unwrap());
        fs::write(
            broker.home().join("server.properties"),
            usual + &settings(broker.home(), broker.port, controller),
        )
        .unwrap();
        broker.format("pgwake-test-cluster-200", format);
        broker.start();
        broker
    }

    fn format(&self, cluster_id: &str, more: &[&str]) {
        let arguments = [
            "format",
            "--cluster-id",
            cluster_id,
            "--config",
            "server.properties",
        ];
        let formatted = self
            .java("kafka.tools.StorageTool")
            .args(arguments)
            .args(more)
            .output()
            .unwrap();
        assert!(formatted.status.success(), "{formatted:?}");
    }

    /// Puts an empty cluster with another id behind the same address.
    pub fn replace(&mut self) {
        self.kill();
        fs::remove_dir_all(self.home().join("kafka")).unwrap();
        self.format("pgwake-test-cluster-100", &[]);
        self.start();
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn topics(&self, prefix: &str) -> Topics {
        Topics::new(&self.address(), prefix)
    }

    fn java(&self, class: &str) -> Command {
        let mut command = Command::new("java");
        // Its folder too, for classes that a test compiles.
        let jars = format!(".:{}/*", variable("PGWAKE_TEST_KAFKA_JARS"));
        command
            .args([
                "-Xmx512m",
                "-XX:+UseSerialGC",
                "-XX:TieredStopAtLevel=1",
                "-cp",
                &jars,
                class,
            ])
            .current_dir(self.home());
        command
    }

    pub fn start(&mut self) {
        let log = File::create(self.home().join("log")).unwrap();
        let mut child = self
            .java("kafka.Kafka")
            .arg("server.properties")
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        eventually("the broker listens", || {
            TcpStream::connect(self.address()).is_ok() || child.try_wait().unwrap().is_some()
        });
        assert_eq!(
            self.child.insert(child).try_wait().unwrap(),
            None,
            "{}",
            fs::read_to_string(self.home().join("log")).unwrap()
        );
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.kill();
    }
}
