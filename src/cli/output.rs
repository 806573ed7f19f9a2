//! Standard output. A reader that has gone away ends the command quietly.

use std::fmt::Display;
use std::io::{BufWriter, ErrorKind, Stdout, Write};

use serde::Serialize;

use crate::types::{Context, Result};

/// `--json`.
#[derive(clap::Args)]
pub struct Json {
    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,
}

/// Buffered standard output, and what decides the exit status.
pub struct Output {
    writer: BufWriter<Stdout>,
    closed: bool,
    pub lines: usize,
    /// A check has found something, so the exit status is 1.
    pub found_something: bool,
}

impl Output {
    pub fn new() -> Self {
        Self {
            writer: BufWriter::with_capacity(64 << 10, std::io::stdout()),
            closed: false,
            lines: 0,
            found_something: false,
        }
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        self.lines += 1;
        let written = writeln!(self.writer, "{text}");
        self.check(written)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let written = self.writer.write_all(bytes);
        self.check(written)
    }

    /// One row. A spreadsheet runs a cell that starts like a formula, so such a cell gets an
    /// apostrophe first.
    pub fn csv(&mut self, cells: &[impl AsRef<str>]) -> Result<()> {
        let defuse = |cell: &str| match cell.starts_with(['\t', '\r', '\n'])
            || cell
                .trim_start()
                .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        {
            true => format!("'{cell}"),
            false => cell.into(),
        };
        let mut row = csv::WriterBuilder::new()
            .buffer_capacity(256)
            .from_writer(Vec::new());
        row.write_record(cells.iter().map(|cell| defuse(cell.as_ref())))
            .map_err(std::io::Error::from)?;
        self.bytes(&row.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }

    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        self.line(serde_json::to_string(value)?)
    }

    pub fn flush(&mut self) -> Result<()> {
        let flushed = self.writer.flush();
        self.check(flushed)
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    fn check(&mut self, outcome: std::io::Result<()>) -> Result<()> {
        self.closed |= outcome
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::BrokenPipe);
        outcome.context(|| "cannot write the output")
    }
}

/// Users' text for a terminal: it cannot start a new line or an escape sequence.
pub fn printable(text: &str) -> String {
    text.chars()
        .flat_map(|c| {
            if c.is_control() {
                c.escape_default().collect()
            } else {
                vec![c]
            }
        })
        .collect()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}
