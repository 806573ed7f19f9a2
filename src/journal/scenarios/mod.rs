//! Runs the scenario files in this folder. Each command is one event. Its output is the event's
//! transition, and then the transactions that the journal's state holds open.
//!
//! `UPDATE_GOLDENFILES=1 cargo test --lib journal::scenarios` writes the output anew.

use std::error::Error;

use super::event::{Chunk, ChunkKind, Commit, Event, Seen};
use super::place::Cursor;
use super::state::JournalState;
use super::transition::{AbortPosition, Transition};
use crate::types::{Lsn, Position, Timestamp, Xid};

/// Positions are plain numbers, and a WAL record is 10 bytes long.
#[derive(goldenscript::Command)]
enum Command {
    /// Changes of an open transaction, or with `commit_lsn`, of an ordinary one.
    Chunk {
        xid: u64,
        #[arg(key)]
        commit_lsn: Option<u64>,
    },
    SubAbort {
        xid: u64,
        subxid: u64,
        #[arg(key)]
        by: Option<u64>,
        #[arg(key, optional)]
        late: bool,
    },
    Prepare {
        xid: u64,
        #[arg(key)]
        lsn: u64,
    },
    Commit {
        xid: u64,
        #[arg(key)]
        lsn: u64,
    },
    Abort {
        xid: u64,
        #[arg(key)]
        by: Option<u64>,
        #[arg(key, optional)]
        exact: bool,
    },
    Progress(u64),
    Void,
    Gap,
}

#[derive(Default)]
struct Runner {
    state: JournalState,
}

impl Runner {
    fn event(&self, command: &Command) -> Event {
        let time = Timestamp(0);
        let last = |xid| self.state.last_link(Xid(xid));
        match *command {
            Command::Chunk { xid, commit_lsn } => Event::Chunk(Chunk {
                xid: Xid(xid),
                kind: commit_lsn
                    .map(Lsn)
                    .map_or(ChunkKind::Staged, ChunkKind::Ordinary),
                start: Cursor::default(),
                previous: last(xid),
            }),
            Command::SubAbort {
                xid,
                subxid,
                by,
                late,
            } => Event::SubAbort {
                xid: Xid(xid),
                subxid: Xid(subxid),
                previous: last(xid),
                by: by.map(Position),
                time,
                late,
            },
            Command::Prepare { xid, lsn } => Event::Prepare {
                xid: Xid(xid),
                gid: format!("g{xid}"),
                lsn: Lsn(lsn),
                end: Position(lsn + 10),
                time,
            },
            Command::Commit { xid, lsn } => Event::Commit(Commit {
                xid: Xid(xid),
                lsn: Lsn(lsn),
                end: Position(lsn + 10),
                time,
                sent: time,
                previous: None,
                last: last(xid),
            }),
            Command::Abort { xid, by, exact } => Event::Abort {
                xid: Xid(xid),
                seen: Seen::Stream,
                gid: None,
                end: self.state.position,
                by: by.map(Position),
                exact,
                time,
            },
            Command::Progress(position) => Event::Progress(Position(position)),
            Command::Void => Event::Void,
            Command::Gap => Event::Gap,
        }
    }
}

fn describe_position(position: AbortPosition) -> String {
    match position {
        AbortPosition::Exact(position) => format!("at {}", position.0),
        AbortPosition::AtMost(position) => format!("by {}", position.0),
        AbortPosition::Unknown => "at an unknown position".into(),
    }
}

fn describe(transition: Transition<'_>) -> String {
    match transition {
        Transition::Ordinary { chunk, commit_lsn } => {
            format!("{} wrote, and commits at {}", chunk.xid, commit_lsn.0)
        }
        Transition::Staged(chunk) if chunk.previous.is_none() => {
            format!("{} staged its first chunk", chunk.xid)
        }
        Transition::Staged(chunk) => format!("{} staged a further chunk", chunk.xid),
        Transition::SubAborted(abort) => {
            let position = describe_position(abort.position);
            let late = if abort.is_late { ", found late" } else { "" };
            format!(
                "{} rolled back {} {position}{late}",
                abort.xid, abort.subxid
            )
        }
        Transition::Prepared {
            xid, is_lasting, ..
        } => {
            let lasting = if is_lasting { "lasting" } else { "not lasting" };
            format!("{xid} prepared, {lasting}")
        }
        Transition::Committed(commit) => format!("{} committed at {}", commit.xid, commit.lsn.0),
        Transition::Aborted(abort) => {
            format!(
                "{} aborted {}",
                abort.xid,
                describe_position(abort.position)
            )
        }
        Transition::Withdrawn(withdrawal) => format!("withdrawal by a {withdrawal:?}"),
    }
}

impl goldenscript::Runner for Runner {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let event = self.event(command);
        let transition = Transition::of(&event, self.state.position);
        let transition = transition.map_or("no transition".into(), describe);
        self.state.apply(Cursor::default(), &event);
        let open = self.state.unfinished.iter();
        let open = Vec::from_iter(open.map(|(xid, each)| format!("{xid} {:?}", each.state())));
        Ok(format!("{transition:<44} open: [{}]\n", open.join(", ")))
    }
}

macro_rules! scenarios {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            let path = concat!("src/journal/scenarios/", stringify!($name));
            goldenscript::run(&mut Runner::default(), path)
        }
    )*};
}

scenarios!(outcomes, savepoints, void, gap, prepared_before_the_slot);
