//! Prints the demo as the session at a terminal that it is.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::postgres::Sql;
use crate::types::{Context, Error, Result};

/// Time to read a step, when a person is watching.
const READING_PAUSE: Duration = Duration::from_secs(3);

/// Runs this same program's commands, and owns the `pgwake run` in the background.
pub struct Terminal {
    program: PathBuf,
    home: PathBuf,
    pipeline: Option<Child>,
}

pub fn say(text: &str) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

pub async fn heading(text: &str) -> Result<()> {
    if !std::io::stdout().is_terminal() {
        return say(&format!("\n== {text}"));
    }
    tokio::time::sleep(READING_PAUSE).await;
    say(&format!("\n\x1b[1m== {text}\x1b[0m"))
}

/// Shows and runs each statement.
pub async fn sql(connection: &Sql, statements: &[&str]) -> Result<()> {
    for statement in statements {
        say(&format!("sql> {statement}"))?;
        connection.execute(statement).await?;
    }
    Ok(())
}

impl Terminal {
    pub fn new(home: &Path) -> Result<Self> {
        Ok(Self {
            program: std::env::current_exe()?,
            home: home.into(),
            pipeline: None,
        })
    }

    /// A command with an empty environment: the user's own `PG*` and `PGWAKE_*` variables must not
    /// point the demo at anything real.
    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(arguments)
            .args(["--log", "warn"])
            .env_clear()
            .current_dir(&self.home)
            .stdin(Stdio::null());
        command
    }

    fn end_pipeline(&mut self) {
        if let Some(mut pipeline) = self.pipeline.take() {
            let _ = pipeline.kill();
            let _ = pipeline.wait();
        }
    }

    /// Starts `pgwake run`, in place of one that is running.
    pub fn start(&mut self, source: &str, arguments: &[&str]) -> Result<()> {
        self.end_pipeline();
        say(&format!(
            "$ pgwake run --source … {} &",
            arguments.join(" ")
        ))?;
        self.pipeline = Some(
            self.command(&["run", "--source", source])
                .args(arguments)
                .spawn()?,
        );
        Ok(())
    }

    /// Runs a command, and returns what it printed.
    pub fn quietly(&self, arguments: &[&str]) -> Result<String> {
        let output = self
            .command(arguments)
            .output()
            .context(|| "cannot run pgwake")?;
        match output.status.success() {
            true => Ok(String::from_utf8_lossy(&output.stdout).into()),
            false => Err(Error::precondition(format!(
                "pgwake {}: {}",
                arguments[0],
                String::from_utf8_lossy(&output.stderr)
            ))),
        }
    }

    /// Shows a command and its output, once the pipeline has caught up.
    pub fn show(&self, arguments: &[&str]) -> Result<()> {
        self.quietly(&["wait"])?;
        say(&format!(
            "$ pgwake {}\n{}",
            arguments.join(" "),
            self.quietly(arguments)?.trim_end()
        ))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.end_pipeline();
    }
}
