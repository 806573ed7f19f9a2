//! A Postgres that lives in one directory and listens only on a socket there.

use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::runtime::files;
use crate::types::{Context, Error, Result};

/// Postgres refuses to run as root, so root lends it the traditional ids of `nobody`.
const NOBODY: u32 = 65_534;

/// A running server, which is stopped when this is dropped.
pub struct Postgres {
    binaries: PathBuf,
    home: PathBuf,
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// `PGWAKE_POSTGRES_BIN`, then the path, then the newest in the usual packaged places.
fn find_binaries() -> Result<PathBuf> {
    let named = std::env::var_os("PGWAKE_POSTGRES_BIN").map(PathBuf::from);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let roots = [
        "/usr/lib/postgresql",
        "/usr",
        "/opt/homebrew/opt",
        "/usr/local/opt",
    ];
    let mut packaged: Vec<PathBuf> = roots
        .iter()
        .flat_map(std::fs::read_dir)
        .flatten()
        .flatten()
        .map(|entry| entry.path().join("bin"))
        .collect();
    packaged.sort_by(|a, b| b.cmp(a));
    let mut places = named
        .into_iter()
        .chain(std::env::split_paths(&path))
        .chain(packaged);
    let programs = ["initdb", "pg_ctl", "postgres"];
    let found = places.find(|place| programs.iter().all(|name| place.join(name).exists()));
    found.ok_or_else(|| {
        Error::precondition("the demo needs the Postgres server programs, and found none").remedy(
            "install Postgres 15 or later, set PGWAKE_POSTGRES_BIN to its bin folder, \
             or run `make demo`",
        )
    })
}

impl Postgres {
    pub fn start(parent: &Path) -> Result<Self> {
        let postgres = Self {
            binaries: find_binaries()?,
            home: parent.join("postgres"),
        };
        files::create_directory(&postgres.home)?;
        if is_root() {
            std::fs::set_permissions(parent, Permissions::from_mode(0o711))?;
            chown(&postgres.home, Some(NOBODY), Some(NOBODY))?;
        }
        postgres.run(
            "initdb",
            &[
                "--no-sync",
                "--auth=trust",
                "--username=shop",
                "--encoding=UTF8",
                "--locale=C",
            ],
        )?;
        let settings = format!(
            "listen_addresses = ''\nport = 5432\nunix_socket_directories = {}\n\
             wal_level = logical\nmax_prepared_transactions = 4\nfsync = off\n",
            crate::types::quote_literal(&postgres.home.to_string_lossy())
        );
        std::fs::write(postgres.home.join("data/postgresql.auto.conf"), settings)?;
        postgres.run("pg_ctl", &["start", "--wait", "--log=log"])?;
        Ok(postgres)
    }

    pub fn connection_string(&self) -> String {
        format!(
            "host='{}' port=5432 user=shop dbname=postgres",
            self.home.display()
        )
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        let path = self.binaries.join(program);
        let mut command = Command::new(&path);
        command
            .args(arguments)
            .arg("--pgdata=data")
            .current_dir(&self.home)
            .env("LC_ALL", "C")
            .stdin(Stdio::null());
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command
            .output()
            .context(|| format!("cannot run {}", path.display()))?;
        if output.status.success() {
            return Ok(());
        }
        let log = std::fs::read_to_string(self.home.join("log")).unwrap_or_default();
        Err(Error::precondition(format!(
            "{program} failed: {}{log}",
            String::from_utf8_lossy(&output.stderr)
        )))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.run("pg_ctl", &["stop", "--wait", "--mode=immediate"]);
    }
}
