//! The read-only JSON API. Each answer is bounded.

use std::ops::ControlFlow;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::clog::{XidReport, rolled_back_rows};
use crate::datadir::Pin;
use crate::replica::{Fate, Filter, Inspected, Scope, Stamp, StoreSnapshot, Table};
use crate::row::Layout;
use crate::state::OpenState;
use crate::types::{Error, Lsn, Mark, Position, Result, TableName, Xid};

const ITEMS_USUAL: usize = 100;
const ITEMS_MAX: usize = 1000;
const PAGE_BYTES_MAX: usize = 4 << 20;

/// The parameters of a query string. A name may come several times.
pub struct Parameters(pub Vec<(String, String)>);

impl Parameters {
    fn all(&self, name: &str) -> Vec<String> {
        self.0
            .iter()
            .filter(|(known, _)| known == name)
            .map(|(_, value)| value.clone())
            .collect()
    }

    fn number(&self, name: &str) -> Result<Option<u64>> {
        let parse = |text: String| {
            text.parse()
                .map_err(|_| Error::invalid_input(format!("{name} is not a whole number")))
        };
        self.all(name).pop().map(parse).transpose()
    }

    /// A misspelt filter must not pass for none.
    fn page(&self, known: &[&str]) -> Result<Page> {
        if let Some((name, _)) = self
            .0
            .iter()
            .find(|(name, _)| name != "limit" && !known.contains(&&**name))
        {
            return Err(
                Error::invalid_input(format!("there is no parameter {name:?}"))
                    .remedy(format!("use {}", [known, &["limit"]].concat().join(", "))),
            );
        }
        match self
            .number("limit")?
            .map_or(ITEMS_USUAL, |limit| limit as usize)
        {
            limit @ 1..=ITEMS_MAX => Ok(Page {
                items: Vec::new(),
                more: false,
                limit,
                bytes: 0,
            }),
            _ => Err(Error::invalid_input(format!(
                "limit must be from 1 to {ITEMS_MAX}"
            ))),
        }
    }
}

/// A list that ends at a count or a size.
#[derive(Serialize)]
pub struct Page {
    items: Vec<Box<RawValue>>,
    /// Others were left out.
    more: bool,
    #[serde(skip)]
    limit: usize,
    #[serde(skip)]
    bytes: usize,
}

impl Page {
    fn push(&mut self, item: Box<RawValue>) -> ControlFlow<()> {
        self.bytes += item.get().len();
        self.more |= self.items.len() == self.limit || self.bytes > PAGE_BYTES_MAX;
        if self.more {
            return ControlFlow::Break(());
        }
        self.items.push(item);
        ControlFlow::Continue(())
    }
}

pub fn xid(state: &OpenState, number: u64) -> Result<XidReport> {
    state.clog.lock().look_up(number)
}

pub fn audit(state: &OpenState, parameters: &Parameters) -> Result<Page> {
    let mut page = parameters.page(&["to_xid"])?;
    let mut end = Xid(parameters.number("to_xid")?.unwrap_or(u64::MAX));
    while !page.more {
        let records = state.clog.lock().aborts_below(end, page.limit + 1)?;
        let Some(last) = records.last() else { break };
        end = last.abort.xid;
        for record in records {
            _ = page.push(to_raw_value(&record.abort)?);
        }
    }
    Ok(page)
}

pub fn rolled_back(state: &OpenState, number: u64, parameters: &Parameters) -> Result<Page> {
    let mut page = parameters.page(&[])?;
    let XidReport {
        xid,
        state: outcome,
        ..
    } = xid(state, number)?;
    let record = state
        .clog
        .lock()
        .aborts_below(Xid(xid.0.saturating_add(1)), 1)?
        .pop();
    let record = record.filter(|record| record.abort.xid == xid);
    let record = record.ok_or_else(|| {
        Error::not_found(format!(
            "xid {xid} is not in the audit: it is {}",
            outcome.name()
        ))
    })?;
    rolled_back_rows(state.journal.clone(), &record, |row| {
        Ok(page.push(serde_json::from_slice(row)?))
    })?;
    Ok(page)
}

/// The versions of a table's rows, and the range of history that they cover.
#[derive(Serialize)]
pub struct Versions {
    #[serde(flatten)]
    page: Page,
    horizon: Mark,
    position: Position,
}

#[derive(Serialize)]
struct Placed<'a> {
    #[serde(flatten)]
    version: Inspected<'a>,
    /// The commit LSN; until there is one, where the stream was when the change arrived.
    xmin_lsn: Lsn,
    xmax_lsn: Option<Lsn>,
}

pub fn versions(state: &OpenState, parameters: &Parameters) -> Result<Versions> {
    let mut page = parameters.page(&["table", "where"])?;
    let name = parameters.all("table").pop().ok_or_else(|| {
        Error::invalid_input("no table is given").remedy("add table=SCHEMA.TABLE")
    })?;
    let _pin = Pin::new(&state.directory, "console");
    let store = state.snapshot(Scope::AllTables)?;
    let table = Table::find(store.tables(), &name.parse::<TableName>()?)?;
    let layout = Layout::new(table.relation.clone());
    let read =
        Filter::new(table, &parameters.all("where"))?.all_versions(&store, |version, row| {
            let lsn = |stamp: Stamp| {
                if let Fate::Committed(lsn) = store.hidden().fate(&stamp) {
                    lsn
                } else {
                    stamp.at
                }
            };
            let placed = Placed {
                version: Inspected::new(&layout, store.hidden(), version, row)?,
                xmin_lsn: lsn(version.xmin),
                xmax_lsn: version.xmax.map(lsn),
            };
            match page.push(to_raw_value(&placed)?) {
                ControlFlow::Continue(()) => Ok(()),
                ControlFlow::Break(()) => Err(Error::cancelled("the page is full")),
            }
        });
    read.or_else(|error| if page.more { Ok(()) } else { Err(error) })?;
    Ok(Versions {
        page,
        horizon: store.horizon(),
        position: store.checkpoint().position,
    })
}
