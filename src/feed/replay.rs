//! The feed's records again, for a range of commits, from the journal alone.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use super::encode::Publisher;
use super::previous::Previous;
use super::record::Record;
use super::refusals::Refusals;
use super::sink::Destination;
use super::style::Style;
use super::topic::Claims;
use super::translate::{RecordConsumer, Translator};
use crate::journal::{Event, Journal};
use crate::runtime::Shutdown;
use crate::types::{Error, Moment, Position, Result, TableName, Xid};

/// How often a replay that follows looks at the journal, which another process writes.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(50);
/// How far the source's clock, which times commits, may be behind ours, which times marks.
const CLOCK_SKEW: Duration = Duration::from_secs(1);

/// The commits to replay, and the form of their records.
pub struct Replay {
    pub from: Moment,
    pub to: Option<Moment>,
    /// Empty for all.
    pub tables: Vec<TableName>,
    /// Empty for all.
    pub xids: Vec<Xid>,
    /// At the journal's end, wait for more.
    pub follow: bool,
    pub style: Style,
    pub publisher: Publisher,
    pub refusals: Refusals,
    /// The store, if old rows are to be taken from there.
    pub full_rows: Option<PathBuf>,
    /// Called with the position that it has reached, whenever it waits for more.
    pub passed: Box<dyn Fn(Position)>,
}

impl Replay {
    /// Returns the number of records. `journal` is from `Journal::observe`.
    pub fn run(
        &self,
        journal: &Journal,
        destination: &mut impl Destination,
        shutdown: &Shutdown,
    ) -> Result<u64> {
        let mut reader = journal.reader_near(self.from)?;
        let previous = self
            .full_rows
            .as_deref()
            .map(|store| Previous::new(store, None));
        let mut translator = Translator::new(
            &self.style,
            &self.publisher,
            Claims::default(),
            previous.transpose()?,
            self.refusals.clone(),
        );
        let mut out = Filtered {
            tables: &self.tables,
            destination,
            sent: 0,
            shutdown,
        };
        let mut has_started = false;
        while !shutdown.is_requested() {
            match reader.next_event()? {
                Some((_, event)) if self.ends_before(&event) => break,
                Some((_, Event::Commit(commit))) => {
                    // Commit times are not quite in commit order, and a range must have no holes.
                    has_started |= !commit.is_before(self.from);
                    if has_started && (self.xids.is_empty() || self.xids.contains(&commit.xid)) {
                        translator.wait_until_ready(&commit, shutdown)?;
                        _ = translator.transaction(&mut reader, &commit, &mut out)?;
                    }
                }
                Some(_) => {}
                None if self.waits_at(journal.tail().position) => {
                    out.destination.flush()?;
                    (self.passed)(journal.tail().position);
                    shutdown.sleep(FOLLOW_INTERVAL);
                    journal.look_again()?;
                }
                None => {
                    let end = journal.tail().position;
                    if let Some(to) = self.to_position().filter(|to| end < *to) {
                        warn!(
                            "the journal ends at {end}, before {to}; \
                             --follow would wait for the rest"
                        );
                    }
                    break;
                }
            }
        }
        out.destination.flush()?;
        if shutdown.is_requested() && !self.follow {
            let cause = format!("the replay was interrupted after {} records", out.sent);
            return Err(Error::cancelled(cause));
        }
        Ok(out.sent)
    }

    /// Whether `event` lies beyond the range. On an idle source no commit would say so, and a mark
    /// does.
    fn ends_before(&self, event: &Event) -> bool {
        match (event, self.to) {
            (Event::Commit(commit), Some(to)) => !commit.is_before(to),
            (Event::Mark { mark, .. }, Some(Moment::Time(to))) => {
                self.follow && mark.time.minus(CLOCK_SKEW) > to
            }
            _ => false,
        }
    }

    /// Whether it waits for more when the journal ends at `end`.
    fn waits_at(&self, end: Position) -> bool {
        self.follow && self.to_position().is_none_or(|to| end < to)
    }

    fn to_position(&self) -> Option<Position> {
        match self.to? {
            Moment::Position(to) => Some(to),
            Moment::Time(_) => None,
        }
    }
}

/// Passes the records of the chosen tables to a destination, and counts them.
struct Filtered<'a, D> {
    tables: &'a [TableName],
    destination: &'a mut D,
    sent: u64,
    shutdown: &'a Shutdown,
}

impl<D: Destination> RecordConsumer for Filtered<'_, D> {
    fn wants(&self, table: Option<&TableName>) -> bool {
        let names_it = |name: &TableName| name.find(table.as_slice(), |each| each).is_some();
        self.tables.is_empty() || self.tables.iter().any(names_it)
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.destination.send(record).map(|()| self.sent += 1)
    }

    fn before_change(&mut self, _: u64, _: &Claims) -> Result<ControlFlow<()>> {
        Ok(if self.shutdown.is_requested() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }
}
