//! Runs the golden files in `mvcc/scenarios/` and `vacuum/scenarios/`, on a table `t (k, v)`.
//! `UPDATE_GOLDENFILES=1` writes their output anew.
//!
//! | command | |
//! | --- | --- |
//! | `XID: insert K V`, `update K V`, `delete K` | a change; with `sub=XID`, in that savepoint |
//! | `XID: stream` | the source sends its changes so far, before it has ended |
//! | `XID: rollback_to SUBXID`, `prepare`, `abort`, `commit` | |
//! | `reconnect` | a void |
//! | `mark XMIN` | |
//! | `read [at=POSITION] [snapshot="XMIN:XMAX:XIP"]` | by default, at the applied position |
//! | `versions` | every version, and the hidden list |
//! | `vacuum [reader=POSITION] [dry_run=true]` | |

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Write as _;
use std::path::Path;

use goldenscript::{ArgumentConsumer, Command, Context, Runner};

use super::history::{History, Write, numbers, rows, vacuum};
use crate::replica::filter::Filter;
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Stamp, Version, View};
use crate::row::Relation;
use crate::types::Xid;

type Outcome<T> = Result<T, Box<dyn Error>>;

struct Scenario {
    history: History,
    open: BTreeMap<Xid, Transaction>,
}

/// An open transaction on the source.
#[derive(Default)]
struct Transaction {
    /// The changes that it has not sent, each with its savepoint.
    unsent: Vec<(Write, Option<Xid>)>,
    is_staged: bool,
}

fn number(args: &mut ArgumentConsumer<'_>) -> Outcome<u64> {
    Ok(args.next_pos().ok_or("a number is missing")?.parse()?)
}

impl Scenario {
    fn transaction(
        &mut self,
        xid: Xid,
        name: &str,
        args: &mut ArgumentConsumer<'_>,
    ) -> Outcome<String> {
        let write = match name {
            "insert" => Write::Insert(numbers(&[number(args)?, number(args)?])),
            "update" => Write::Update(numbers(&[number(args)?, number(args)?])),
            "delete" => Write::Delete(numbers(&[number(args)?, 0])),
            _ => return self.send(xid, name, args),
        };
        let subxid = args.take_key("sub").map(str::parse).transpose()?.map(Xid);
        self.open
            .entry(xid)
            .or_default()
            .unsent
            .push((write, subxid));
        Ok(String::new())
    }

    /// Journals the transaction's changes so far, and then what `name` says.
    fn send(&mut self, xid: Xid, name: &str, args: &mut ArgumentConsumer<'_>) -> Outcome<String> {
        let history = &mut self.history;
        let transaction = self.open.get_mut(&xid).ok_or("it has written nothing")?;
        transaction.is_staged |= name != "commit";
        for (write, subxid) in &transaction.unsent {
            history.write(write, *subxid);
        }
        if transaction.is_staged && !transaction.unsent.is_empty() {
            history.stage(xid);
        }
        transaction.unsent.clear();
        let lsn = history.position().first_uncovered();
        match name {
            "stream" => {}
            "rollback_to" => history.abort_savepoint(xid, Xid(number(args)?), false),
            "prepare" => history.prepare(xid),
            "abort" => history.abort(xid),
            "commit" if transaction.is_staged => history.commit_staged(xid),
            "commit" => history.commit(xid),
            _ => return Err(format!("unknown command {name}").into()),
        }
        Ok(match name {
            "commit" => format!("committed at {lsn}"),
            _ => String::new(),
        })
    }

    fn read(&self, args: &mut ArgumentConsumer<'_>) -> Outcome<String> {
        let index = self.history.snapshot();
        let found = if let Some(position) = args.take_key("at") {
            rows(&index, &View::At(position.parse()?))
        } else if let Some(snapshot) = args.take_key("snapshot") {
            rows(&index, &View::Snapshot(snapshot.parse()?))
        } else {
            let found = rows(&index, &View::At(index.checkpoint().position));
            let mut in_sql = index.rows_of_the_view();
            in_sql.sort_unstable();
            assert_eq!(in_sql, found, "the SQL view states another rule");
            found
        };
        Ok(if found.is_empty() {
            "no rows".into()
        } else {
            found.join(" ")
        })
    }

    fn versions(&self) -> Outcome<String> {
        let index = self.history.snapshot();
        let show = |stamp: &Stamp| format!("{} {}", stamp.xid, index.hidden().fate(stamp).name());
        let mut out = String::new();
        let each = |version: &Version, row: &str| {
            let xmax = version.xmax.as_ref().map_or("none".into(), show);
            out += &format!("{row} xmin {}, xmax {xmax}\n", show(&version.xmin));
            Ok(())
        };
        Filter::new(index.tables().next().ok_or("no table")?, &[])?.all_versions(&index, each)?;
        for (top, hidden) in &index.hidden().0 {
            write!(out, "hidden: {top} {}", hidden.fate.name())?;
            for subxid in &hidden.aborted_subxids {
                write!(out, ", savepoint {subxid} aborted")?;
            }
            writeln!(out)?;
        }
        Ok(out)
    }

    fn vacuum(&self, args: &mut ArgumentConsumer<'_>) -> Outcome<String> {
        let reader = args.take_key("reader").map(str::parse).transpose()?;
        let reader = reader.unwrap_or(self.history.position());
        let dry_run = args.take_key("dry_run").unwrap_or("false").parse()?;
        let totals = vacuum(&*self.history.index, reader, dry_run).totals;
        Ok(format!(
            "horizon xmin {} at {}\n\
             aborted_inserts {}, dead_versions {}, xmax_cleared {}, xids_forgotten {}",
            totals.horizon.xmin,
            totals.horizon.position,
            totals.counts.aborted_inserts,
            totals.counts.dead_versions,
            totals.counts.xmax_cleared,
            totals.xids_forgotten,
        ))
    }
}

impl Runner for Scenario {
    type Command = Command;

    fn run(&mut self, command: &Command, context: &Context) -> Outcome<String> {
        let mut args = command.consume_args();
        let output = match (&context.prefix, &*command.name) {
            (Some(xid), name) => self.transaction(Xid(xid.parse()?), name, &mut args)?,
            (None, "read") => self.read(&mut args)?,
            (None, "versions") => self.versions()?,
            (None, "vacuum") => self.vacuum(&mut args)?,
            (None, "mark") => {
                self.history.mark(Xid(number(&mut args)?));
                String::new()
            }
            (None, "reconnect") => {
                self.history.reconnect();
                String::new()
            }
            (None, name) => return Err(format!("unknown command {name}").into()),
        };
        args.reject_next()?;
        self.history.flush();
        self.history.apply();
        Ok(output)
    }
}

fn run_all(folder: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let files: Vec<_> = folder
        .read_dir()
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let mut scenario = Scenario {
            history: History::new(Relation::example()),
            open: BTreeMap::new(),
        };
        goldenscript::run(&mut scenario, &file)
            .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    }
}

#[test]
fn visibility() {
    run_all("src/replica/mvcc/scenarios");
}

#[test]
fn vacuum_rules() {
    run_all("src/replica/vacuum/scenarios");
}
