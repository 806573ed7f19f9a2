//! What becomes of an event whose record cannot be sent.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tracing::warn;

use super::event::{self, ChangeEvent, OtherKey, RowChange};
use super::record::Record;
use crate::dead_letter::{
    Letters, Operation, Refusal, columns_where, is_not_utf8, keep_key, not_utf8,
};
use crate::kafka::show_key;
use crate::row::{Cell, Relation};
use crate::runtime::files;
use crate::types::{Context, Error, ErrorKind, Result, Stage};

/// Where the changes go that a feed or a replay leaves out.
#[derive(Clone, Default)]
pub struct Refusals {
    pub letters: Letters,
    /// `--dead-letter`.
    pub file: Option<PathBuf>,
    /// `replay --skip-refused`.
    pub skips_all: bool,
}

/// The ways to send an event once more.
pub trait Resender {
    fn send(&mut self, event: &ChangeEvent<'_>) -> Result<()>;

    /// Gives its record to `divert`, and sends only its tombstone.
    fn divert(
        &mut self,
        event: &ChangeEvent<'_>,
        divert: &dyn Fn(&Record<'_>) -> Result<()>,
    ) -> Result<()>;
}

/// Refuses a record that is no JSON, as the values of the source can make it.
pub fn check_utf8(event: &ChangeEvent<'_>, parts: [&[u8]; 3]) -> Result<()> {
    if !parts.into_iter().any(is_not_utf8) {
        return Ok(());
    }
    let ChangeEvent::Row(change) = event else {
        return Err(not_utf8(&Relation::none(), &[]));
    };
    let rows = [
        change.after,
        change.before,
        change.other_key.map(OtherKey::row),
    ];
    let faulty = rows.into_iter().flatten();
    let faulty: Vec<usize> = faulty
        .flat_map(|row| columns_where(row, is_not_utf8))
        .collect();
    Err(not_utf8(change.relation, &faulty))
}

/// Both halves of a changed key are one update, of the new row.
fn refusal_of<'a>(change: &RowChange<'a>, error: Error) -> Refusal<'a> {
    let cells = match change.other_key {
        Some(OtherKey::New(new)) => new,
        _ => change.after.or(change.before).unwrap_or_default(),
    };
    Refusal {
        stage: Stage::Feed,
        relation: change.relation,
        operation: match change.operation {
            _ if change.other_key.is_some() => Operation::Update,
            event::Operation::Read(_) => Operation::Read,
            event::Operation::Create => Operation::Insert,
            event::Operation::Update => Operation::Update,
            event::Operation::Delete => Operation::Delete,
            event::Operation::Truncate => Operation::Truncate,
        },
        lsn: Some(change.source.lsn),
        xid: Some(change.source.commit.xid),
        cells,
        faulty: columns_where(cells, is_not_utf8),
        error,
    }
}

/// Sends a change with no more of its old row than the key. Says whether that is done with: a key
/// that is not UTF-8 has reached nobody, and needs no delete.
fn send_by_key(change: &RowChange<'_>, out: &mut impl Resender) -> Result<bool> {
    let before = change.before.unwrap_or_default();
    let Some((relation, key)) = keep_key(change.relation, before) else {
        return Ok(false);
    };
    if change.after.is_none() && !columns_where(&key, is_not_utf8).is_empty() {
        return Ok(true);
    }
    let change = RowChange {
        relation: &relation,
        before: change.before.map(|_| &key[..]),
        other_key: None,
        ..*change
    };
    match out.send(&ChangeEvent::Row(change)) {
        Err(error) if error.is_refusal() => Ok(false),
        sent => sent.map(|()| true),
    }
}

fn old_row<'a>(change: &RowChange<'a>) -> Option<&'a [Cell<'a>]> {
    match change.other_key {
        Some(OtherKey::Old(old)) => Some(old),
        _ => change.before,
    }
}

impl Refusals {
    /// For an event that was refused with `error`. Returns if the feed is to go on.
    #[cold]
    pub fn pass(
        &self,
        event: &ChangeEvent<'_>,
        error: Error,
        out: &mut impl Resender,
    ) -> Result<()> {
        let file = self.file.as_ref();
        let file = file.filter(|_| error.kind == ErrorKind::TooLarge);
        if let Some(path) = file {
            let append = |record: &Record<'_>| {
                let (cause, key) = (&error.cause, show_key(record.key));
                warn!("{cause}; it has key {key}, and goes to {}", path.display());
                append(path, record).context(|| format!("cannot write {}", path.display()))
            };
            out.divert(event, &append)?;
        }
        let no_table = Relation::none().into();
        let refusal = match event {
            ChangeEvent::Row(change) => refusal_of(change, error),
            ChangeEvent::Message(message) => Refusal {
                stage: Stage::Feed,
                relation: &no_table,
                operation: Operation::Message,
                lsn: Some(message.source.lsn),
                xid: Some(message.source.commit.xid),
                cells: &[],
                faulty: Vec::new(),
                error,
            },
            ChangeEvent::Transaction(..) | ChangeEvent::Abort { .. } => {
                return file
                    .map(drop)
                    .ok_or(error.with_kind(ErrorKind::Precondition));
            }
        };
        if file.is_some() {
            return self.letters.keep(&refusal);
        }
        let ChangeEvent::Row(change) = event else {
            return self.halt_unless_skipped(&refusal);
        };
        // The change that corrects a skipped row has that row as its old one.
        if let Some(old) = old_row(change)
            && !self.letters.is_skipped(&refusal)?
            && (self.letters).has_withheld(change.relation, old, change.source.lsn)?
            && send_by_key(change, out)?
        {
            return Ok(());
        }
        self.halt_unless_skipped(&refusal)?;
        // No later reading of the source could tell consumers of a key that has gone.
        if change.operation == event::Operation::Delete {
            send_by_key(change, out)?;
        }
        Ok(())
    }

    fn halt_unless_skipped(&self, refusal: &Refusal<'_>) -> Result<()> {
        match self.letters.pass(refusal) {
            Err(halt) if self.skips_all && halt.is_refusal() => {
                warn!("leaving out {}", halt.cause);
                Ok(())
            }
            passed => passed,
        }
    }
}

/// Durable on return, because the checkpoint is about to pass the record.
fn append(path: &Path, record: &Record<'_>) -> Result<()> {
    let mut file = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    let mut line = Vec::new();
    record.write_line(&mut line);
    file.write_all(&line)?;
    file.sync_all()?;
    files::sync_parent(path)
}
