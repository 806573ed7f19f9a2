//! `replay` and `rebuild`, which read the journal directly. They need no source, and no running
//! pipeline notices them.

use std::path::PathBuf;

use clap::Args;
use tracing::info;

use super::output::{Json, Output};
use crate::datadir::{DataDir, Manifest, Phase, Pin};
use crate::dead_letter::Letters;
use crate::feed::{self, Delivery, Destination, Record, Refusals, Style};
use crate::journal::{Journal, Retained};
use crate::runtime::Shutdown;
use crate::settings::{FullRowsSetting, KafkaSettings, TableList};
use crate::state;
use crate::types::{Error, Moment, Position, Result, TableName, Xid, parse_list};

use crate::replica::{Snapshot, StoreSnapshot};

const SKIP_REMEDY: &str = "pass --skip-refused, to leave such changes out";

/// The flags of `replay`.
#[derive(Args)]
pub struct Replay {
    /// The first commit to give is at or after this [default: the oldest that is retained]
    #[arg(long, value_name = "LSN|TIME", allow_hyphen_values = true)]
    pub from: Option<Moment>,
    /// Stop before the first commit at or after this [default: the journal's end]
    #[arg(long, value_name = "LSN|TIME", allow_hyphen_values = true)]
    pub to: Option<Moment>,
    /// Only this table; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE", value_parser = parse_list::<TableName>)]
    pub table: Vec<TableList>,
    /// Only this transaction, by its 64-bit xid; may be repeated
    #[arg(long, value_delimiter = ',')]
    pub xid: Vec<u64>,
    /// At the journal's end, wait for more
    #[arg(long, short)]
    pub follow: bool,
    /// Leave out, with a warning, each change that cannot be sent, as for not being UTF-8
    #[arg(long)]
    pub skip_refused: bool,
    /// Accepted for symmetry: records are always JSON
    #[arg(long, hide = true)]
    pub json: bool,
    #[command(
        flatten,
        next_help_heading = "Records (by default as the live feed has them)"
    )]
    pub style: Style,
    #[command(flatten)]
    pub full_rows: FullRowsSetting,
    #[command(flatten, next_help_heading = "To Kafka, instead of standard output")]
    pub broker: KafkaSettings,
    #[command(flatten)]
    pub delivery: Delivery,
}

/// The flags of `rebuild`.
#[derive(Args)]
pub struct Rebuild {
    /// Stop before the first commit at or after this [default: the journal's end]
    #[arg(
        long,
        value_name = "LSN|TIME",
        allow_hyphen_values = true,
        alias = "until"
    )]
    pub to: Option<Moment>,
    /// Build in this new directory, for `query --dir`, and leave the pipeline alone
    #[arg(long, value_name = "DIR")]
    pub into: Option<PathBuf>,
    #[command(flatten)]
    pub full_rows: FullRowsSetting,
    #[command(flatten)]
    pub output: Json,
}

pub fn open_journal(directory: &DataDir) -> Result<(Journal, Retained)> {
    directory.manifest()?;
    let journal = directory
        .journal()
        .exists()
        .then(|| Journal::observe(&directory.journal()))
        .transpose()?;
    let retained = journal
        .as_ref()
        .map(Journal::retained)
        .transpose()?
        .flatten();
    journal.zip(retained).ok_or_else(|| {
        Error::not_found("the journal holds no commit yet").remedy("run `pgwake wait` first")
    })
}

struct Printer<'a>(&'a mut Output, Vec<u8>);

impl Destination for Printer<'_> {
    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.1.clear();
        record.write_line(&mut self.1);
        self.0.bytes(&self.1)
    }

    fn flush(&mut self) -> Result<()> {
        self.0.flush()
    }
}

pub fn replay(
    directory: &DataDir,
    arguments: Replay,
    out: &mut Output,
    shutdown: &Shutdown,
) -> Result<()> {
    let Replay {
        from,
        to,
        table,
        xid,
        follow,
        skip_refused,
        style,
        full_rows: FullRowsSetting { full_rows },
        broker,
        delivery,
        ..
    } = arguments;
    let (manifest, (journal, retained)) = (directory.manifest()?, open_journal(directory)?);
    let from = match from {
        // As in a replication command, 0/0 means the beginning.
        Some(Moment::Position(Position(0))) if retained.has_first_copy => {
            Moment::Position(retained.from)
        }
        Some(from @ Moment::Position(position)) if position > retained.to && !follow => {
            return Err(retained.refuse(from));
        }
        Some(from) if !retained.reaches_back_to(from) => return Err(retained.refuse(from)),
        from => from.unwrap_or(Moment::Position(retained.from)),
    };
    if to.is_some_and(|to| to.is_before(from)) {
        return Err(
            Error::invalid_input(format!("--to is before the start, {from}"))
                .remedy("give a later --to, or an earlier --from"),
        );
    }
    let pin = full_rows
        .then(|| pin_old_rows(directory, &journal, from))
        .transpose()?;
    let cluster = broker.config()?;
    if cluster.is_some() {
        check_is_not_live(directory, &manifest, &style.topic_prefix)?;
    }
    let (tables, xids, publisher) = (
        table.concat(),
        xid.into_iter().map(Xid).collect(),
        manifest.publisher(),
    );
    if let Some(store) = Snapshot::open(&directory.store())? {
        let known: Vec<&TableName> = store.tables().map(|table| table.name()).collect();
        for name in tables
            .iter()
            .filter(|name| name.find(&known, |each| each).is_none())
        {
            tracing::warn!("{}", name.unknown("the store", known.iter().copied()));
        }
    }
    let replay = feed::Replay {
        from,
        to,
        tables,
        xids,
        follow,
        style,
        publisher,
        refusals: Refusals {
            letters: Letters::for_observer(&directory.dead_letters(), SKIP_REMEDY),
            file: delivery.dead_letter.clone(),
            skips_all: skip_refused,
        },
        full_rows: full_rows.then(|| directory.store()),
        passed: Box::new(move |position| pin.iter().for_each(|pin| pin.advance(position))),
    };
    match cluster {
        Some(cluster) => replay
            .to_kafka(&journal, &cluster, &delivery, shutdown)
            .map(|sent| info!("sent {sent} records")),
        None => replay
            .run(&journal, &mut Printer(out, Vec::new()), shutdown)
            .map(drop),
    }
}

/// Refuses a prefix that this directory feeds, or will go on feeding when its feed returns there.
fn check_is_not_live(directory: &DataDir, manifest: &Manifest, prefix: &str) -> Result<()> {
    let sites = directory.destinations().sites()?;
    // The first release did not record whose its checkpoint was.
    let was_last = sites.is_empty() && directory.feed_checkpoint().exists();
    let is_last = prefix == manifest.topic_prefix();
    let may_return = (was_last && is_last) || sites.iter().any(|site| site.prefix == prefix);
    let is_fed = is_last && (manifest.has_feed || manifest.journal_topic.is_some());
    if is_fed || (may_return && manifest.phase != Phase::Dropped) {
        return Err(Error::invalid_input(format!(
            "the live feed has the prefix {prefix}, and its consumers would see changes twice"
        ))
        .remedy("pass another --topic-prefix"));
    }
    Ok(())
}

/// Old rows come from the store, which has them only back to the horizon.
fn pin_old_rows(directory: &DataDir, journal: &Journal, from: Moment) -> Result<Pin> {
    let position = journal.position_of(from)?;
    let pin = Pin::new(directory, "replay");
    let horizon = Snapshot::open(&directory.store())?.map(|store| store.horizon().position);
    // The first copy commits one byte before the first horizon, and has no old rows.
    if directory.manifest()?.full_rows && horizon.is_some_and(|horizon| horizon.0 <= position.0 + 1)
    {
        return Ok(pin);
    }
    Err(Error::not_found(format!(
        "the store does not have the old rows from {from} on"
    ))
    .remedy("pass --full-rows=false, or start after the horizon in `pgwake status`"))
}

pub fn rebuild(
    directory: &DataDir,
    arguments: Rebuild,
    out: &mut Output,
    shutdown: &Shutdown,
) -> Result<()> {
    let (journal, retained) = open_journal(directory)?;
    if arguments.into.is_none() && !state::Rebuild::is_possible_in_place(directory, &journal)? {
        return set_aside(directory, &arguments, out);
    }
    if !retained.has_first_copy {
        let cause = format!(
            "the journal no longer reaches back to the first copy: it starts at {} ({})",
            retained.from, retained.from_time
        );
        return Err(Error::not_found(cause).remedy(
            "`query --as-of` goes back as far as the horizon, and `replay` as far as the journal",
        ));
    }
    let until = arguments.to.map(|to| journal.position_of(to)).transpose()?;
    if let Some((to, _)) = arguments
        .to
        .zip(until)
        .filter(|(_, until)| *until <= retained.from || *until > retained.to)
    {
        return Err(retained.refuse(to));
    }
    let rebuild = state::Rebuild {
        until,
        into: arguments.into.map(DataDir),
        full_rows: arguments.full_rows.full_rows,
    };
    let position = rebuild.run(directory, &journal, shutdown)?;
    match arguments.output.json {
        true => out.json(&serde_json::json!({ "position": position })),
        false => out.line(format_args!("the store is rebuilt up to {position}")),
    }
}

fn set_aside(directory: &DataDir, arguments: &Rebuild, out: &mut Output) -> Result<()> {
    if arguments.to.is_some() {
        let cause = "the journal alone cannot build this store, so it cannot be taken back";
        return Err(Error::precondition(cause)
            .remedy("leave out --to to have it built anew; `query --as-of` reads the past"));
    }
    state::Rebuild::set_aside(directory)?;
    match arguments.output.json {
        true => out.json(&serde_json::json!({ "position": null })),
        false => out.line("the store is set aside, and the next `pgwake run` builds it anew"),
    }
}
