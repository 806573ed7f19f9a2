//! `dead-letters`.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use serde::Serialize;
use serde_json::value::RawValue;
use tracing::{info, warn};

use super::backfill::carry_out;
use super::confirm::confirm;
use super::output::{Json, Output, printable};
use crate::admin::{Client, Request};
use crate::backfill::BackfillRequest;
use crate::datadir::DataDir;
use crate::dead_letter::{Letter, LetterFile, Reread, Rows, plan};
use crate::journal::{Destination, Journal};
use crate::types::{Error, Lsn, Result, Stage, Timestamp, Xid};

/// The flags of `dead-letters`.
#[derive(clap::Args)]
pub struct DeadLetters {
    /// Only these [default: all]
    #[arg(value_name = "ID")]
    ids: Vec<i64>,
    /// Only those of this stage
    #[arg(long = "of", value_name = "STAGE")]
    of: Option<Stage>,
    /// Send their rows as the source now has them, and clear those that are delivered
    #[arg(long, conflicts_with = "discard")]
    resend: bool,
    /// Clear them, and send nothing
    #[arg(long)]
    discard: bool,
    /// Do not ask before discarding
    #[arg(long, short, requires = "discard")]
    yes: bool,
    #[command(flatten)]
    output: Json,
}

/// A letter as `--json` prints it. Its fields stay.
#[derive(Serialize)]
struct Shown<'a> {
    id: i64,
    stage: Stage,
    table: Option<&'a str>,
    op: &'static str,
    /// Also `None` for one that is too long to keep.
    key: Option<&'a RawValue>,
    lsn: Option<Lsn>,
    xid: Option<Xid>,
    time: Timestamp,
    cause: &'a str,
    /// The start of each of the first values, as Postgres prints it.
    row: BTreeMap<&'a str, Option<&'a str>>,
}

pub fn show(letter: &Letter, output: &Json, out: &mut Output) -> Result<()> {
    let (Letter { id, stage, .. }, change) = (letter, &letter.description);
    if output.json {
        let values = change.excerpts.iter();
        return out.json(&Shown {
            id: *id,
            stage: *stage,
            table: Some(&*change.table).filter(|table| !table.is_empty()),
            op: change.operation.name(),
            key: (change.key.as_deref()).and_then(|key| serde_json::from_str(key).ok()),
            lsn: change.lsn,
            xid: change.xid,
            time: change.time,
            cause: &change.cause,
            row: values.map(|it| (&*it.column, it.text.as_deref())).collect(),
        });
    }
    out.line(printable(&format!("{id:<5} {stage:<7}  {change}")))?;
    out.line(printable(&format!(
        "      {}: {}",
        change.time, change.cause
    )))?;
    change.excerpts.iter().try_for_each(|value| {
        let text = value.text.as_deref().unwrap_or("NULL");
        let rest = match value.bytes > text.len() as u64 {
            true => format!("… ({})", ByteSize(value.bytes)),
            false => String::new(),
        };
        out.line(printable(&format!("      {} = {text}{rest}", value.column)))
    })
}

pub async fn dead_letters(
    directory: &DataDir,
    arguments: &DeadLetters,
    out: &mut Output,
) -> Result<()> {
    let file = LetterFile::open(&directory.dead_letters())?;
    if file.is_none() {
        directory.manifest()?;
    }
    let letters = file.as_ref().map(LetterFile::open_letters).transpose()?;
    let letters = arguments.choose(letters.unwrap_or_default())?;
    let count = letters.len();
    let (verb, cleared) = match &file {
        _ if !arguments.resend && !arguments.discard => {
            return (letters.iter()).try_for_each(|letter| show(letter, &arguments.output, out));
        }
        Some(file) if count > 0 && arguments.resend => {
            ("sent", resend(directory, file, letters).await?)
        }
        Some(file) if count > 0 => {
            if !arguments.yes {
                let question =
                    format!("Discard {count} dead letters? Their rows stay undelivered.");
                confirm(&question, "nothing was discarded")?;
            }
            ("discarded", file.discard(&letters).map(|()| count)?)
        }
        _ if arguments.resend => ("sent", 0),
        _ => ("discarded", 0),
    };
    let left = count - cleared;
    out.found_something = left > 0;
    match arguments.output.json {
        true => out.json(&serde_json::json!({verb: cleared, "left": left})),
        false => out.line(format_args!("dead letters: {cleared} {verb}, {left} left")),
    }
}

impl DeadLetters {
    fn choose(&self, mut letters: Vec<Letter>) -> Result<Vec<Letter>> {
        let is_unknown = |id: &&i64| letters.iter().all(|letter| letter.id != **id);
        if let Some(id) = self.ids.iter().find(is_unknown) {
            return Err(Error::not_found(format!("there is no dead letter {id}"))
                .remedy("see `pgwake dead-letters`"));
        }
        letters.retain(|letter| {
            (self.ids.is_empty() || self.ids.contains(&letter.id))
                && self.of.is_none_or(|stage| stage == letter.stage)
        });
        Ok(letters)
    }
}

/// Returns how many it has cleared.
async fn resend(directory: &DataDir, file: &LetterFile, letters: Vec<Letter>) -> Result<usize> {
    let journal = Journal::observe(&directory.journal())?.state()?;
    let mut cleared = 0;
    for Reread { letters, to, rows } in plan(letters, &journal) {
        let (table, condition) = match rows {
            Rows::Where(table, condition) => (table, Some(condition)),
            Rows::All(table) => {
                info!("sending all of {table}, since no key in clear names the rows to send");
                (table, None)
            }
            Rows::Unavailable(reason) => {
                for Letter { id, .. } in letters {
                    warn!(
                        "dead letter {id} cannot be sent, since {reason}; \
                         run `pgwake dead-letters --discard {id}`"
                    );
                }
                continue;
            }
        };
        // A backfill that is under way would stand for ours, and may have passed these rows.
        carry_out(directory, BackfillRequest::Settle(Some(table.clone()))).await?;
        let letters = file.read_again(&letters)?;
        let fill = BackfillRequest::Fill {
            table: Some(table),
            to,
            condition,
        };
        let mut position = carry_out(directory, fill).await?;
        if to != Some(Destination::Store) {
            let delivered = Request::Delivered(Some(position));
            position = Client::new(directory.clone()).ask(&delivered).await?;
        }
        let left = file.note_sent(&letters, position)?;
        cleared += letters.len() - left.len();
        for Letter { id, stage, .. } in left {
            warn!("dead letter {id} of {stage} stays: its row is still refused");
        }
    }
    Ok(cleared)
}
