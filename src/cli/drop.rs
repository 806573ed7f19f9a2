//! `drop`.

use std::io::Write;
use std::time::Duration;

use super::args;
use super::output::Output;
use crate::base::{Fault, Result};
use crate::capture::Origin;
use crate::pipeline::{self, Client, Directory, Request};

pub async fn drop(directory: &Directory, arguments: &args::Drop, out: &mut Output) -> Result<()> {
    let manifest = directory.manifest()?;
    if !arguments.yes {
        confirm(&manifest.origin)?;
    }
    let done: Vec<String> = loop {
        // The running process has the password, and must stop before the slot is free.
        if let Some(done) = Client::new(directory.clone()).ask_running(&Request::Drop).await {
            break done?;
        }
        if let Some(_alone) = directory.try_lock_files()? {
            break pipeline::drop_from_source(directory, &arguments.source.open()?).await?;
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    };
    done.iter().try_for_each(|line| out.line(line))
}

fn confirm(origin: &Origin) -> Result<()> {
    let publication = origin.tables.as_ref().map(|_| format!(" and publication {}", origin.publication));
    write!(
        std::io::stderr(),
        "Drop slot {}{} from database {}? This directory can then never follow it again. [y/N] ",
        origin.slot,
        publication.unwrap_or_default(),
        origin.identity.database
    )?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    match &*answer.trim().to_lowercase() {
        "y" | "yes" => Ok(()),
        _ => Err(Fault::halt("nothing was dropped").remedy("answer y, or pass --yes")),
    }
}
