//! A Postgres of one test's own. Xids and the horizon belong to a whole cluster,
//! so a test that holds a transaction open cannot share one.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Session;
use super::{free_port, variable};

const NOBODY: u32 = 65_534;

/// A Postgres cluster in a temporary folder, on a free port. Dropping it stops the server.
pub struct Cluster {
    binaries: PathBuf,
    home: tempfile::TempDir,
    pub port: u16,
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

impl Cluster {
    pub fn new(settings: &str) -> Self {
        Self::of(variable("PGWAKE_TEST_POSTGRES_BIN"), settings)
    }

    /// Debian's Postgres, whatever version the other tests use. Only it has pg_partman and
    /// pg_repack.
    pub fn with_tools() -> Self {
        Self::of(variable("PGWAKE_TEST_TOOLS_BIN"), "")
    }

    fn of(binaries: String, settings: &str) -> Self {
        let cluster = Self::initialized(binaries.into(), free_port(), settings, &[]);
        cluster.start();
        Session::open(&cluster.url().replace("postgres@", "bootstrap@"))
            .sql(include_str!("../../services/postgres/roles.sql"));
        cluster
    }

    /// What pg_upgrade makes of this stopped cluster, running on its port. It has the version of
    /// `PGWAKE_TEST_UPGRADE_BIN`, or else the same.
    pub fn upgraded(&self) -> Self {
        let binaries = std::env::var_os("PGWAKE_TEST_UPGRADE_BIN");
        let binaries = binaries.map_or(self.binaries.clone(), PathBuf::from);
        // Postgres 18 turns checksums on, and both clusters must agree.
        let is_18 = |binaries: &Path| {
            let help = self.command(binaries.join("initdb")).arg("--help").output();
            String::from_utf8_lossy(&help.unwrap().stdout).contains("--no-data-checksums")
        };
        let flags = (is_18(&binaries) && !is_18(&self.binaries)).then_some("--no-data-checksums");
        let new = Self::initialized(binaries, self.port, "", flags.as_slice());
        let flags = [
            format!("--old-bindir={}", self.binaries.display()),
            format!("--old-datadir={}", self.data().display()),
            format!("--new-datadir={}", new.data().display()),
            "--username=bootstrap".into(),
        ];
        let output = new.tool("pg_upgrade").args(flags).output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success(), "{said}");
        new.start();
        new
    }

    fn initialized(binaries: PathBuf, port: u16, settings: &str, flags: &[&str]) -> Self {
        let cluster = Self {
            binaries,
            home: tempfile::tempdir().unwrap(),
            port,
        };
        if is_root() {
            chown(cluster.data(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let usual = [
            "--no-sync",
            "--auth=trust",
            "--username=bootstrap",
            "--encoding=UTF8",
            "--locale=C",
        ];
        cluster.run("initdb", &[&usual, flags].concat());
        let (port, data) = (cluster.port, cluster.data().display());
        let settings = format!(
            "listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = \
             '{data}'\nwal_level = logical\nmax_prepared_transactions = 20\nfsync = \
             off\nautovacuum = off\n{settings}\n"
        );
        cluster.write("postgresql.conf", settings.as_bytes());
        cluster
    }

    /// A stopped copy of this stopped cluster, on another port.
    pub fn copy(&self, settings: &str) -> Self {
        let copy = Self {
            binaries: self.binaries.clone(),
            home: tempfile::tempdir().unwrap(),
            port: free_port(),
        };
        assert!(
            Command::new("cp")
                .arg("-a")
                .arg(self.data().join("."))
                .arg(copy.data())
                .status()
                .unwrap()
                .success()
        );
        let own = format!(
            "port = {}\nunix_socket_directories = '{}'\n{settings}\n",
            copy.port,
            copy.data().display()
        );
        copy.write("postgresql.auto.conf", own.as_bytes());
        copy
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    pub fn data(&self) -> &Path {
        self.home.path()
    }

    /// Writes a file that the server owns.
    pub fn write(&self, name: &str, bytes: &[u8]) {
        let path = self.data().join(name);
        fs::write(&path, bytes).unwrap();
        if is_root() {
            chown(&path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }

    pub fn start(&self) {
        self.run("pg_ctl", &["start", "--wait", "--log=log"]);
    }

    pub fn stop(&self, mode: &str) {
        self.run(
            "pg_ctl",
            &["stop", "--wait", "--timeout=30", "--mode", mode],
        );
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.data().join("log")).unwrap_or_default()
    }

    /// A program as the server's user, in the data directory.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .current_dir(self.data())
            .env("PGDATA", self.data())
            .env("LC_ALL", "C")
            .env("LOCPATH", self.data());
        command
            .env("PGHOST", "127.0.0.1")
            .env("PGPORT", self.port.to_string())
            .env("PGUSER", "postgres");
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn tool(&self, program: &str) -> Command {
        self.command(self.binaries.join(program))
    }

    pub fn run(&self, program: &str, arguments: &[&str]) {
        let output = self.tool(program).args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{program}: {}\n{}",
            String::from_utf8_lossy(&output.stderr),
            self.log()
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self
            .tool("pg_ctl")
            .args(["stop", "--wait", "--mode=immediate"])
            .output();
    }
}
