//! The read-only JSON API. Each answer is bounded.

use std::ops::ControlFlow;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::clog::{XidReport, rolled_back_rows};
use crate::pipeline::pins::Pin;
use crate::pipeline::stages::Stages;
use crate::replica::{Fate, Filter, Inspected, Scope, Stamp, StoreSnapshot, Table};
use crate::row::Layout;
use crate::types::{Error, Lsn, Mark, Position, Result, TableName, Xid};

const ITEMS_USUAL: usize = 100;
const ITEMS_MAX: usize = 1000;
const PAGE_BYTES_MAX: usize = 4 << 20;

/// Of the query string. A name may come several times.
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
                .map_err(|_| Error::halt(format!("{name} is not a whole number")))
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
            return Err(Error::halt(format!("there is no parameter {name:?}"))
                .remedy(format!("use {}", [known, &["limit"]].concat().join(", "))));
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
            _ => Err(Error::halt(format!("limit must be from 1 to {ITEMS_MAX}"))),
        }
    }
}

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

pub fn xid(stages: &Stages, number: u64) -> Result<XidReport> {
    stages.clog.0.lock().look_up(number)
}

pub fn audit(stages: &Stages, parameters: &Parameters) -> Result<Page> {
    let (mut page, mut end) = (
        parameters.page(&["to_xid"])?,
        Xid(parameters.number("to_xid")?.unwrap_or(u64::MAX)),
    );
    while !page.more {
        let records = stages.clog.0.lock().aborts_below(end, page.limit + 1)?;
        let Some(last) = records.last() else { break };
        end = last.abort.xid;
        for record in records {
            _ = page.push(to_raw_value(&record.abort)?);
        }
    }
    Ok(page)
}

pub fn rolled_back(stages: &Stages, number: u64, parameters: &Parameters) -> Result<Page> {
    let (mut page, XidReport { xid, state, .. }) = (parameters.page(&[])?, xid(stages, number)?);
    let record = stages
        .clog
        .0
        .lock()
        .aborts_below(Xid(xid.0.saturating_add(1)), 1)?
        .pop();
    let record = record.filter(|record| record.abort.xid == xid);
    let record = record.ok_or_else(|| {
        Error::halt(format!(
            "xid {xid} is not in the audit: it is {}",
            state.name()
        ))
    })?;
    rolled_back_rows(stages.journal.clone(), &record, |row| {
        Ok(page.push(serde_json::from_slice(row)?))
    })?;
    Ok(page)
}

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

pub fn versions(stages: &Stages, parameters: &Parameters) -> Result<Versions> {
    let mut page = parameters.page(&["table", "where"])?;
    let name = parameters
        .all("table")
        .pop()
        .ok_or_else(|| Error::halt("no table is given").remedy("add table=SCHEMA.TABLE"))?;
    let _pin = Pin::new(&stages.directory, "console");
    let store = stages.snapshot(Scope::AllTables)?;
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
                ControlFlow::Break(()) => Err(Error::halt("the page is full")),
            }
        });
    read.or_else(|error| if page.more { Ok(()) } else { Err(error) })?;
    Ok(Versions {
        page,
        horizon: store.horizon(),
        position: store.checkpoint().position,
    })
}
