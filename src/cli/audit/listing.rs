//! Aborts, a line each.

use serde_json::json;

use crate::cli::output::{Output, or_dash, printable};
use crate::clog::Abort;
use crate::journal::Seen;
use crate::types::{Result, XidRange};

/// How the audit is printed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Table,
    Json,
    Csv,
}

const COLUMNS: [&str; 11] = [
    "xid",
    "seen",
    "position",
    "time",
    "earliest_position",
    "earliest_time",
    "parent",
    "gid",
    "rows",
    "tables",
    "note",
];

/// Prints aborts, one at a time.
pub struct Listing {
    form: Form,
    has_status: bool,
}

fn or_empty(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Like `public.orders +3 ~1 -2`.
fn tables(abort: &Abort) -> String {
    let describe = abort.tables.iter().map(|each| {
        let counts = [
            (" +", each.inserts),
            (" ~", each.updates),
            (" -", each.deletes),
            (" truncated ", each.truncates),
        ];
        let counts = counts
            .iter()
            .filter(|(_, count)| *count > 0)
            .map(|(sign, count)| format!("{sign}{count}"));
        std::iter::once(each.table.clone())
            .chain(counts)
            .collect::<String>()
    });
    describe.collect::<Vec<String>>().join(", ")
}

impl Listing {
    pub fn new(form: Form, with_heading: bool, out: &mut Output) -> Result<Self> {
        match form {
            Form::Table if with_heading => out.line(format_args!(
                "{:>12}  {:<14}  {:<27}  {:<13}  {:>12}  what",
                "xid", "seen", "aborted by", "position", "parent"
            ))?,
            Form::Csv if with_heading => out.csv(&COLUMNS)?,
            _ => {}
        }
        Ok(Self {
            form,
            has_status: false,
        })
    }

    pub fn abort(&mut self, abort: &Abort, out: &mut Output) -> Result<()> {
        let Abort {
            xid,
            seen,
            position,
            time,
            ..
        } = abort;
        self.has_status |= *seen == Seen::Status;
        match self.form {
            Form::Json => out.json(abort),
            Form::Csv => out.csv(&[
                xid.to_string(),
                seen.name().into(),
                position.to_string(),
                time.to_string(),
                or_empty(abort.earliest_position),
                or_empty(abort.earliest_time),
                or_empty(abort.parent),
                or_empty(abort.gid.as_ref()),
                abort.rows().to_string(),
                tables(abort),
                String::new(),
            ]),
            Form::Table => {
                let what = printable(&format!(
                    "{}{}",
                    or_empty(abort.gid.as_ref().map(|gid| format!("{gid:?} "))),
                    tables(abort)
                ));
                out.line(
                    format!(
                        "{xid:>12}  {:<14}  {time}  {position:<13}  {:>12}  {what}",
                        seen.name(),
                        or_dash(abort.parent)
                    )
                    .trim_end(),
                )
            }
        }
    }

    /// It has no `xid`, so that nothing takes it for an abort.
    pub fn unknown(&self, range: XidRange, reason: &str, out: &mut Output) -> Result<()> {
        let (first, last) = (range.start, range.end.0 - 1);
        let note = format!("xids {first} to {last}: {reason}");
        match self.form {
            Form::Json => out.json(
                &json!({"seen": "unknown", "first_xid": first, "last_xid": last, "reason": reason}),
            ),
            Form::Csv => out.csv(&COLUMNS.map(|column| match column {
                "seen" => "unknown",
                "note" => &note,
                _ => "",
            })),
            Form::Table => out.line(format_args!("{:>12}  {:<14}  {note}", "-", "unknown")),
        }
    }

    pub fn finish(self, out: &mut Output) -> Result<()> {
        if self.form == Form::Table && self.has_status {
            out.line(
                "\nstatus: known only from the source's commit log. It has no rows, \
                 and may be a savepoint or another database's.",
            )?;
        }
        Ok(())
    }
}
