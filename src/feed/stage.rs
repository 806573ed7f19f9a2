//! Keeps Kafka level with the journal. The checkpoint moves only behind acknowledged records.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::envelope::Encoder;
use super::kafka::{Kafka, Sink};
use super::style::Style;
use crate::base::{Context, Result, Stop, files};
use crate::journal::{Checkpoint, Event, Journal, Progress, Reader, read_committed};

const CHECKPOINT_VERSION: u32 = 1;
/// After a crash, about this much is sent again.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);

pub struct Feed {
    pub kafka: Kafka,
    pub style: Style,
    pub database: String,
    pub checkpoint_path: PathBuf,
}

pub fn load_checkpoint(path: &Path) -> Result<Checkpoint> {
    Ok(files::load(path, CHECKPOINT_VERSION)?.unwrap_or_default())
}

struct Sender<'a> {
    sink: Sink,
    path: &'a Path,
    progress: &'a Progress,
    checkpoint: Checkpoint,
    saved_at: Instant,
}

impl Sender<'_> {
    fn is_due(&self) -> bool {
        self.saved_at.elapsed() >= CHECKPOINT_INTERVAL
    }

    fn save(&mut self) -> Result<()> {
        if self.checkpoint != self.progress.durable() {
            self.sink.drain()?;
            files::save(self.path, CHECKPOINT_VERSION, &self.checkpoint)?;
            self.progress.set(self.checkpoint, self.checkpoint);
            self.saved_at = Instant::now();
        }
        Ok(())
    }
}

impl Feed {
    pub fn follow(&self, journal: &Journal, progress: &Progress, stop: &Stop) -> Result<()> {
        let sink = Sink::new(&self.kafka, stop.clone())?;
        let checkpoint = progress.durable();
        let mut sender =
            Sender { sink, path: &self.checkpoint_path, progress, checkpoint, saved_at: Instant::now() };
        match self.send(&mut sender, Reader::new(journal.clone(), checkpoint.cursor)?, stop) {
            // What was not acknowledged is sent again at the next start.
            Err(fault) if fault.transient && stop.is_requested() => Ok(()),
            outcome => outcome,
        }
    }

    fn send(&self, sender: &mut Sender<'_>, mut reader: Reader, stop: &Stop) -> Result<()> {
        let mut encoder = Encoder::new(self.style.clone(), self.database.clone());
        while !stop.is_requested() {
            if sender.is_due() {
                sender.save()?;
            }
            let Some((_, event)) = reader.next_after(&mut sender.checkpoint)? else {
                reader.wait();
                continue;
            };
            if let Event::Commit(commit) = &event {
                encoder.begin_transaction();
                let mut index = 0;
                let flow = read_committed(&mut reader, commit, |relation, change| {
                    index += 1;
                    // Changes already sent are encoded all the same, to count their ordinals.
                    let fresh = index > sender.checkpoint.changes_done;
                    let sent = encoder.encode(commit, relation, change, |record| match fresh {
                        true => sender.sink.send(&record),
                        false => Ok(()),
                    });
                    sent.context(|| {
                        format!("cannot send the change to {} at {}", relation.name, change.lsn)
                    })?;
                    sender.checkpoint.changes_done = sender.checkpoint.changes_done.max(index);
                    if index.is_multiple_of(1024) && sender.is_due() {
                        sender.save()?;
                    }
                    Ok(if stop.is_requested() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
                })?;
                if flow.is_break() {
                    break;
                }
                encoder.end_transaction(commit, |record| sender.sink.send(&record))?;
            }
            sender.checkpoint.pass(&event, reader.cursor());
        }
        sender.save()
    }
}
