//! Finds the document that the cluster refuses, and takes its version back once it is skipped.
//!
//! The version index is then as if apply itself had skipped the row. A version that stayed there
//! with no document would make each later change of the row a lost document, and so a repair.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;

use super::bulk::Item;
use super::requests;
use crate::dead_letter::{Operation, Refusal};
use crate::replica::format::v1::Meta;
use crate::replica::index::{IndexHandle, VersionIndex};
use crate::replica::mvcc::{Fate, Projector, TableId, Version};
use crate::row::{Cell, Layout, text_of};
use crate::types::{Error, ErrorKind, Result, Stage};

type SendItems<'a> = &'a (dyn Fn(&[Item]) -> Result<Vec<TableId>> + Sync);

/// A version whose document was refused.
struct Refused {
    version: Version,
    row: String,
    error: Error,
}

/// An item's second line: a document, or an update that has one.
#[derive(Deserialize)]
struct Body {
    /// A column may have this name too, so it is read only from an update.
    upsert: Document,
}

#[derive(Deserialize)]
struct Document {
    pgwake: Value,
}

impl Refused {
    /// `None` for an item with no row, whose refusal is not that of one change.
    fn of(item: &Item, error: Error) -> Option<Self> {
        let line = &item.lines[memchr::memchr(b'\n', &item.lines)?..];
        let update = || serde_json::from_slice(line).map(|body: Body| body.upsert);
        let document: Document = serde_json::from_slice(line).or_else(|_| update()).ok()?;
        let (version, _) = (Meta::deserialize(&document.pgwake).ok()?).into_version(item.table);
        Some(Self {
            version,
            row: document.pgwake["row"].as_str()?.into(),
            error,
        })
    }

    /// Gives `judge` the refusal of the row, in the table's present shape.
    fn judge<T>(
        &self,
        store: &VersionIndex,
        judge: impl FnOnce(&Refusal<'_>) -> Result<T>,
    ) -> Result<T> {
        let table = store.table(self.version.table)?;
        let (relation, mut projector) = (&table.relation, Projector::new(table, &table.relation));
        let row = projector.row(self.version.id, &self.row)?;
        let values = Layout::new(relation.clone()).values(row)?;
        let columns = relation.columns.iter().zip(&values);
        let texts = columns.map(|(column, json)| text_of(&column.ty, (*json)?));
        let texts: Vec<Option<String>> = texts.collect();
        let cells = texts.iter().map(|text| text.as_deref().map(str::as_bytes));
        let cells: Vec<Cell<'_>> = cells
            .map(|text| text.map_or(Cell::Null, Cell::Text))
            .collect();
        let is_faulty = |&index: &usize| match self.error.kind {
            ErrorKind::TooLarge => values[index].is_some_and(|json| json.len() > row.len() / 2),
            _ => {
                let name = &relation.columns[index].name;
                let mentions = [format!("field [{name}]"), format!("field=\"{name}\"")];
                mentions.iter().any(|it| self.error.cause.contains(it))
            }
        };
        judge(&Refusal {
            stage: Stage::Apply,
            relation,
            operation: Operation::Write,
            lsn: Some(self.version.xmin.at),
            xid: Some(self.version.xmin.top()),
            cells: &cells,
            faulty: (0..cells.len()).filter(is_faulty).collect(),
            error: self.error.clone(),
        })
    }

    /// Whether its transaction has committed. No other may halt the stage.
    fn counts(&self, store: &VersionIndex) -> bool {
        matches!(store.hidden().fate(&self.version.xmin), Fate::Committed(_))
    }

    fn would_halt(&self, store: &VersionIndex) -> Result<bool> {
        Ok(self.counts(store) && !self.judge(store, |it| store.letters.is_skipped(it))?)
    }

    /// The error is the halt. Staged work is redone at its commit, and is refused again then.
    fn take_back(&self, store: &mut VersionIndex) -> Result<()> {
        let Some(version) = store.present(&self.version)? else {
            return Ok(());
        };
        if self.counts(store) {
            self.judge(store, |refusal| store.letters.pass(refusal))?;
        } else if store.hidden().fate(&version.xmin).is_open() {
            store.hide(version.xmin.top(), |hidden| hidden.redo = true)?;
        }
        store.take_back(&version)
    }
}

/// Looks through the requests that are refused.
struct Search<'a> {
    index: &'a IndexHandle,
    send: SendItems<'a>,
    /// The oldest version that halts the stage. Several requests are in flight, and `skip` must be
    /// shown the one that the halt names.
    culprit: Mutex<Option<Refused>>,
}

impl Search<'_> {
    /// Halves `items`, which were refused with `error`. Breaks at one that halts the stage.
    fn among(&self, items: &[Item], error: Error) -> Result<ControlFlow<()>> {
        let [item] = items else {
            for half in <[_; 2]>::from(items.split_at(items.len() / 2)) {
                match (self.send)(half) {
                    Err(error) if error.is_refusal() => {
                        if self.among(half, error)?.is_break() {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                    sent => _ = sent?,
                }
            }
            return Ok(ControlFlow::Continue(()));
        };
        let Some(refused) = Refused::of(item, error.clone()) else {
            return Err(error.with_kind(ErrorKind::Precondition));
        };
        let halts = self.index.write(|store| match refused.would_halt(store)? {
            true => Ok(true),
            false => refused.take_back(store).map(|()| false),
        })?;
        if !halts {
            return Ok(ControlFlow::Continue(()));
        }
        let mut culprit = self.culprit.lock();
        if (culprit.as_ref()).is_none_or(|known| known.version.id > refused.version.id) {
            *culprit = Some(refused);
        }
        Ok(ControlFlow::Break(()))
    }
}

/// As `requests::overlap`. Once it has taken a version back the error is retryable: the waves are
/// of a snapshot that still has it.
pub fn overlap(
    index: &IndexHandle,
    next_wave: &mut dyn FnMut() -> Result<Vec<Item>>,
    send: SendItems<'_>,
) -> Result<BTreeSet<TableId>> {
    let search = Search {
        index,
        send,
        culprit: Mutex::default(),
    };
    let sent = requests::overlap(next_wave, &|items| match send(items) {
        Err(error) if error.is_refusal() => {
            _ = search.among(items, error)?;
            Err(Error::unavailable("the cluster has refused a document"))
        }
        sent => sent,
    });
    if let Some(culprit) = search.culprit.into_inner() {
        index.write(|store| culprit.take_back(store))?;
    }
    sent
}
