//! One connection's walsender. It chooses at random wherever Postgres is free to choose, and
//! wherever it has a known bug.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;

use super::postgres::{Postgres, Record, end_of, lsn_of};
use super::table::Write;
use crate::capture::{Ending, Message};
use crate::types::{Lsn, Position, Timestamp, Xid, Xid32};

/// What the walsender sends next.
pub enum Sent {
    Message(Message<'static>),
    /// With whether it names its subtransaction.
    Write(Write, bool),
    KeepAlive(Position),
}

/// One transaction in the reorder buffer.
#[derive(Default)]
struct Buffer {
    writes: Vec<Write>,
    /// The xids of which something has been streamed.
    streamed: BTreeSet<Xid>,
    is_prepared: bool,
}

/// A walsender that was asked to start at `from`.
pub struct Sender {
    from: Position,
    /// The next record of the log. It decodes them all, and sends nothing before `from`.
    next: usize,
    buffers: BTreeMap<Xid, Buffer>,
    queue: VecDeque<(Lsn, Sent)>,
}

fn short(xid: Xid) -> Xid32 {
    Xid32(xid.0 as u32)
}

impl Sender {
    pub fn new(from: Position) -> Self {
        Self {
            from,
            next: 0,
            buffers: BTreeMap::new(),
            queue: VecDeque::new(),
        }
    }

    pub fn next(&mut self, postgres: &Postgres, random: &mut Rng) -> (Lsn, Sent) {
        loop {
            if let Some(sent) = self.queue.pop_front() {
                return sent;
            }
            let Some(&(top, record)) = postgres.wal.get(self.next) else {
                return (Lsn(0), Sent::KeepAlive(postgres.end()));
            };
            self.decode(top, record, random);
            if self.from.covers(lsn_of(self.next)) {
                self.queue.clear();
            } else if let Some(largest) = random
                .choice(self.buffers.keys().copied().collect::<Vec<Xid>>())
                .filter(|_| random.bool())
            {
                self.stream(largest);
            } else if random.bool() {
                self.queue
                    .push_back((Lsn(0), Sent::KeepAlive(end_of(self.next))));
            }
            self.next += 1;
        }
    }

    fn send(&mut self, message: Message<'static>) {
        self.queue
            .push_back((Lsn(end_of(self.next).0), Sent::Message(message)));
    }

    fn send_writes(&mut self, top: Xid, is_streamed: bool) {
        let lsn = lsn_of(self.next);
        let buffer = self.buffers.entry(top).or_default();
        self.queue.extend(
            buffer
                .writes
                .drain(..)
                .map(|write| (lsn, Sent::Write(write, is_streamed))),
        );
    }

    fn stream(&mut self, top: Xid) {
        let buffer = self.buffers.entry(top).or_default();
        if !buffer.writes.is_empty() {
            buffer
                .streamed
                .extend(buffer.writes.iter().map(|write| write.by).chain([top]));
            self.send(Message::StreamStart { xid: short(top) });
            self.send_writes(top, true);
            self.send(Message::StreamStop);
        }
    }

    fn decode(&mut self, top: Xid, record: Record, random: &mut Rng) {
        let lsn = lsn_of(self.next);
        let end = end_of(self.next);
        let time = Timestamp(0);
        let ending = Ending { lsn, end, time };
        let xid = short(top);
        let gid = top.to_string();
        let buffer = self.buffers.entry(top).or_default();
        let is_streamed = buffer.streamed.contains(&top);
        let is_prepared = buffer.is_prepared;
        match record {
            Record::Write(write) => buffer.writes.push(write),
            Record::SubAbort(subxid) => {
                buffer.writes.retain(|write| write.by != subxid);
                // Postgres 15 sends no abort for a savepoint that it had spilled.
                if buffer.streamed.contains(&subxid) && random.u8(..5) > 0 {
                    self.send(Message::StreamAbort {
                        xid,
                        subxid: short(subxid),
                    });
                }
            }
            Record::Prepare => {
                buffer.is_prepared = true;
                // It then keeps the rows, and may stream them once more.
                if self.from.covers(lsn) {
                    return;
                }
                if is_streamed {
                    self.stream(top);
                } else {
                    self.send(Message::BeginPrepare { xid });
                    self.send_writes(top, false);
                }
                self.send(Message::Prepare { xid, gid, ending });
            }
            Record::Commit if is_prepared => {
                self.send(Message::CommitPrepared { xid, gid, ending })
            }
            Record::Commit if is_streamed => {
                self.stream(top);
                self.send(Message::StreamCommit { xid, ending });
            }
            Record::Commit if buffer.writes.is_empty() => {}
            Record::Commit => {
                self.send(Message::Begin {
                    xid,
                    commit_lsn: lsn,
                });
                self.send_writes(top, false);
                self.send(Message::Commit(ending));
            }
            Record::Abort if is_prepared => self.send(Message::RollbackPrepared {
                xid,
                gid,
                end,
                time,
            }),
            Record::Abort if is_streamed => self.send(Message::StreamAbort { xid, subxid: xid }),
            Record::Died if is_streamed && random.bool() => {
                self.queue.push_back((
                    Lsn(0),
                    Sent::Message(Message::StreamAbort { xid, subxid: xid }),
                ));
            }
            Record::Abort | Record::Died => {}
        }
        if matches!(record, Record::Commit | Record::Abort | Record::Died) {
            self.buffers.remove(&top);
        }
    }
}
