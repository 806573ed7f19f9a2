//! `drop`.

use std::io::Write;
use std::time::Duration;

use super::output::Output;
use crate::admin::{Client, Request};
use crate::capture::SourceBinding;
use crate::datadir::DataDir;
use crate::datadir::Lock;
use crate::settings::{KafkaSettings, SourceSettings};
use crate::startup::teardown::{self, Reach};
use crate::types::{Error, Result};

/// The flags of `drop`.
#[derive(clap::Args)]
pub struct DropArguments {
    /// Do not ask
    #[arg(long, short)]
    pub yes: bool,
    /// The source is gone for good: release all else, without asking it
    #[arg(long)]
    pub abandon_source: bool,
    #[command(flatten)]
    pub source: SourceSettings,
    #[command(flatten, next_help_heading = "For a journal in Kafka")]
    pub broker: KafkaSettings,
}

pub async fn drop(directory: &DataDir, arguments: &DropArguments, out: &mut Output) -> Result<()> {
    let manifest = directory.manifest()?;
    if !arguments.yes {
        confirm(&manifest.binding, manifest.has_capture)?;
    }
    let done: Vec<String> = loop {
        // The running process has the password, and must stop before the slot is free.
        if let Some(done) = Client::new(directory.clone())
            .ask_running(&Request::Drop)
            .await
            && (done.is_ok() || !arguments.abandon_source)
        {
            break done?;
        }
        if let Some(_alone) = Lock::try_files(directory)? {
            let has_source = manifest.has_capture && !arguments.abandon_source;
            let source = has_source.then(|| arguments.source.open()).transpose()?;
            let reach = match &source {
                None if manifest.has_capture => Reach::Abandon,
                source => source.as_ref().into(),
            };
            let cluster = arguments.broker.config()?;
            break teardown::drop_pipeline(directory, reach, cluster.as_ref()).await?;
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    };
    done.iter().try_for_each(|line| out.line(line))
}

fn confirm(binding: &SourceBinding, has_capture: bool) -> Result<()> {
    let publication = binding
        .tables
        .as_ref()
        .map(|_| format!(" and publication {}", binding.publication));
    let question = match has_capture {
        true => format!(
            "Drop slot {}{} from database {}?",
            binding.slot,
            publication.unwrap_or_default(),
            binding.identity.database
        ),
        false => "Retire this stage?".into(),
    };
    write!(
        std::io::stderr(),
        "{question} What changes from then on cannot be replayed. [y/N] "
    )?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    match &*answer.trim().to_lowercase() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::cancelled("nothing was dropped").remedy("answer y, or pass --yes")),
    }
}
