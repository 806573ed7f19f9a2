//! Abort rates over time.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::listing::Form;
use crate::cli::output::{Output, or_dash};
use crate::clog::{Abort, Window};
use crate::journal::Seen;
use crate::types::{Moment, Result, Timestamp};

const MINUTE: i64 = 60_000_000;
const LINES_WANTED_MAX: i64 = 36;

#[derive(Default, Serialize)]
struct Line {
    start: Timestamp,
    /// Those that ended, in the whole cluster.
    xids: u64,
    aborted: u64,
    rate: Option<f64>,
    stream: u64,
    prepared: u64,
    subtransaction: u64,
    status: u64,
}

/// Aborts, counted for `audit --summary`.
pub struct Summary {
    interval: i64,
    lines: BTreeMap<i64, Line>,
    window: Window,
}

impl Summary {
    /// `ended` counts xids by the minute.
    pub fn new(
        mut ended: Vec<(Timestamp, u64)>,
        interval: Option<Duration>,
        window: Window,
    ) -> Self {
        ended.retain(|(start, _)| {
            !matches!(window.from, Some(Moment::Time(from)) if start.0 + MINUTE <= from.0)
                && !matches!(window.to, Some(Moment::Time(to)) if *start > to)
        });
        let span = ended
            .first()
            .zip(ended.last())
            .map_or(0, |(first, last)| (last.0.0 - first.0.0) / MINUTE);
        let fitting = [1, 10, 60, 360, 1440]
            .into_iter()
            .find(|minutes| span / minutes < LINES_WANTED_MAX)
            .unwrap_or(10_080);
        let minutes = interval.map_or(fitting, |interval| {
            interval.as_secs().div_ceil(60).max(1) as i64
        });
        let mut summary = Self {
            interval: minutes * MINUTE,
            lines: BTreeMap::new(),
            window,
        };
        for (time, count) in ended {
            summary.line(time).xids += count;
        }
        summary
    }

    fn line(&mut self, time: Timestamp) -> &mut Line {
        let start = time.0 - time.0.rem_euclid(self.interval);
        self.lines.entry(start).or_insert_with(|| Line {
            start: Timestamp(start),
            ..Line::default()
        })
    }

    pub fn add(&mut self, abort: &Abort) {
        let line = self.line(abort.time);
        line.aborted += 1;
        *match abort.seen {
            Seen::Stream => &mut line.stream,
            Seen::Prepared => &mut line.prepared,
            Seen::Subtransaction => &mut line.subtransaction,
            Seen::Status => &mut line.status,
        } += 1;
    }

    pub fn print(self, form: Form, out: &mut Output) -> Result<()> {
        let row = |cells: [String; 8], out: &mut Output| match form {
            Form::Csv => out.csv(&cells),
            Form::Table => out.line(format_args!(
                "{:<27}{}",
                cells[0],
                cells[1..]
                    .iter()
                    .map(|cell| format!(" {cell:>14}"))
                    .collect::<String>()
            )),
            Form::Json => Ok(()),
        };
        row(
            [
                "start",
                "xids",
                "aborted",
                "rate",
                "stream",
                "prepared",
                "subtransaction",
                "status",
            ]
            .map(String::from),
            out,
        )?;
        // Xids are counted by time alone, so a line without aborts may lie outside a window of
        // positions.
        let by_position = [self.window.from, self.window.to]
            .iter()
            .any(|bound| matches!(bound, Some(Moment::Position(_))));
        for mut line in self
            .lines
            .into_values()
            .filter(|line| line.aborted > 0 || !by_position)
        {
            // An abort that the stream showed is counted among the xids a moment later.
            line.rate = (line.xids > 0).then(|| (line.aborted as f64 / line.xids as f64).min(1.0));
            let rate = match form {
                Form::Json => {
                    out.json(&line)?;
                    continue;
                }
                Form::Csv => line
                    .rate
                    .map(|rate| format!("{rate:.6}"))
                    .unwrap_or_default(),
                Form::Table => or_dash(line.rate.map(|rate| format!("{:.2}%", rate * 100.0))),
            };
            let [xids, aborted, stream, prepared, subtransaction, status] = [
                line.xids,
                line.aborted,
                line.stream,
                line.prepared,
                line.subtransaction,
                line.status,
            ]
            .map(|count| count.to_string());
            row(
                [
                    line.start.to_string(),
                    xids,
                    aborted,
                    rate,
                    stream,
                    prepared,
                    subtransaction,
                    status,
                ],
                out,
            )?;
        }
        Ok(())
    }
}
