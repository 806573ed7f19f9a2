//! `drop`.

use std::io::Write;
use std::time::Duration;

use super::args;
use super::output::Output;
use crate::capture::SourceBinding;
use crate::pipeline::{self, Client, Directory, Request};
use crate::types::{Error, Result};

pub async fn drop(directory: &Directory, arguments: &args::Drop, out: &mut Output) -> Result<()> {
    let manifest = directory.manifest()?;
    if !arguments.yes {
        confirm(&manifest.binding, manifest.has_capture)?;
    }
    let done: Vec<String> = loop {
        // The running process has the password, and must stop before the slot is free.
        if let Some(done) = Client::new(directory.clone())
            .ask_running(&Request::Drop)
            .await
        {
            break done?;
        }
        if let Some(_alone) = directory.try_lock_files()? {
            let source = manifest
                .has_capture
                .then(|| arguments.source.open())
                .transpose()?;
            let cluster = arguments.broker.cluster()?;
            break pipeline::end(directory, source.as_ref(), cluster.as_ref()).await?;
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
        "{question} This directory can then never follow the source again. [y/N] "
    )?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    match &*answer.trim().to_lowercase() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::halt("nothing was dropped").remedy("answer y, or pass --yes")),
    }
}
