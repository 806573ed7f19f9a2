//! Golden scenarios for the tracker: pgoutput messages in, journal events out.
//!
//! Each command is a message about one table with one column, and prints the events that a reader
//! of a real journal then finds. `at=` is an LSN, in decimal; a record is 10 bytes long. A commit
//! shows the changes that are read back for it. Run with `UPDATE_GOLDENFILES=1` to write the
//! output anew, and review it as code.

use std::error::Error;
use std::ops::ControlFlow;
use std::sync::Arc;

use goldenscript::{Command, Context, Runner};

use super::mask::TableMasker;
use super::pgoutput::{Ending, Message};
use super::tracker::{self, Tracker};
use crate::journal::{
    self, Appender, Builder, ChunkKind, Commit, Cursor, Event, Journal, Op, Reader, Settled,
};
use crate::row::{Cell, Column, Relation, TableOid, TupleWriter, Type, oid};
use crate::types::{Lsn, Mark, Position, Timestamp, Xid, Xid32};

type Outcome<T> = Result<T, Box<dyn Error>>;

const TABLE: TableOid = TableOid(1);
const TIME: Timestamp = Timestamp(0);
const RECORD_BYTES: u64 = 10;

struct Scenario {
    tracker: Tracker,
    builder: Builder,
    appender: Appender,
    journal: Journal,
    /// How many events have been printed.
    printed: usize,
    _directory: tempfile::TempDir,
}

fn connect(major: i32) -> Tracker {
    let column = Column::new("value", Type::Builtin(oid::TEXT));
    let relation = Relation {
        oid: TABLE,
        columns: vec![column],
        ..Relation::none()
    };
    let mut tracker = Tracker::new(Xid(3), major * 10_000);
    tracker.describe(TableMasker::unmasked(Arc::new(relation)));
    tracker
}

impl Scenario {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (journal, builder) = journal::recover(directory.path(), 1 << 20).unwrap();
        Self {
            tracker: connect(18),
            builder,
            appender: Appender::new(journal.clone()),
            journal,
            printed: 0,
            _directory: directory,
        }
    }

    /// Runs a command, and returns what it has to say beside its events.
    fn execute(&mut self, command: &Command) -> Outcome<Vec<String>> {
        let mut args = command.consume_args();
        let at = Lsn(args.take_key("at").unwrap_or("0").parse()?);
        let by = args.take_key("by").map(str::parse).transpose()?.map(Xid32);
        let aborted = args
            .take_key("aborted")
            .map(str::parse)
            .transpose()?
            .map(Xid);
        let first = args.next_pos().unwrap_or_default();
        let gid = args.next_pos().unwrap_or_default().to_owned();
        let xid = || first.parse().map(Xid32);
        let end = Position(at.0 + RECORD_BYTES);
        let ending = Ending {
            lsn: at,
            end,
            time: TIME,
        };
        let row = TupleWriter::of(&[Cell::Text(first.as_bytes())]);
        let message = match &*command.name {
            "begin" => Message::Begin {
                xid: xid()?,
                commit_lsn: at,
            },
            "commit" => Message::Commit(ending),
            "insert" => Message::Change {
                by,
                table: TABLE,
                op: Op::Insert(row.tuple()),
            },
            "truncate" => Message::Truncate {
                by,
                tables: vec![TABLE],
            },
            "message" => Message::Logical {
                transactional: args.take_key("transactional").unwrap_or("true").parse()?,
                prefix: first.into(),
                content: b"",
            },
            "stream_start" => Message::StreamStart { xid: xid()? },
            "stream_stop" => Message::StreamStop,
            "stream_commit" => Message::StreamCommit {
                xid: xid()?,
                ending,
            },
            "stream_abort" => Message::StreamAbort {
                xid: xid()?,
                subxid: Xid32(args.take_key("subxid").unwrap_or(first).parse()?),
            },
            "begin_prepare" => Message::BeginPrepare { xid: xid()? },
            "prepare" => Message::Prepare {
                xid: xid()?,
                gid,
                ending,
            },
            "commit_prepared" => Message::CommitPrepared {
                xid: xid()?,
                gid,
                ending,
            },
            "rollback_prepared" => Message::RollbackPrepared {
                xid: xid()?,
                gid,
                end,
                time: TIME,
            },
            _ => return self.execute_other(command, Position(at.0)),
        };
        args.reject_next()?;
        let mut notes = Vec::new();
        if let Some((xid, subxids)) = self.tracker.subxids_in_doubt(&message) {
            let subxids: Vec<Xid> = subxids.iter().flat_map(|range| range.iter()).collect();
            notes.extend(
                subxids
                    .iter()
                    .map(|subxid| format!("asks the source about {subxid}")),
            );
            if let Some(subxid) = aborted.filter(|subxid| subxids.contains(subxid)) {
                tracker::sub_abort(xid, subxid, Some(end), TIME, true, &mut self.builder);
            }
        }
        if let Err(error) = self.tracker.step(message, at, TIME, &mut self.builder) {
            notes.push(format!("{:?}: {}", error.kind, error.cause));
        }
        Ok(notes)
    }

    /// The commands that are no pgoutput message.
    fn execute_other(&mut self, command: &Command, position: Position) -> Outcome<Vec<String>> {
        let mut args = command.consume_args();
        match &*command.name {
            "connect" => {
                self.builder.push_event(Event::Void);
                self.tracker = connect(args.take_key("version").unwrap_or("18").parse()?);
            }
            "keepalive" => tracker::progress(position, &mut self.builder),
            "mark" => {
                let xmin = Xid(args.take_key("xmin").ok_or("no xmin")?.parse()?);
                let mark = Mark {
                    xmin,
                    position,
                    time: TIME,
                };
                self.tracker
                    .mark(mark, Settled::default(), &mut self.builder);
            }
            "unfinished" => {
                let xids = self.builder.state().unfinished.keys();
                let xids: Vec<u64> = xids.map(|xid| xid.0).collect();
                return Ok(vec![format!("unfinished: {xids:?}")]);
            }
            other => return Err(format!("unknown command {other}").into()),
        }
        Ok(Vec::new())
    }

    fn new_events(&mut self) -> Outcome<Vec<String>> {
        let Some(batch) = self.builder.seal() else {
            return Ok(Vec::new());
        };
        self.appender.write(&batch)?;
        self.appender.sync()?;
        let mut reader = Reader::new(self.journal.clone(), Cursor::default())?;
        let mut lines = Vec::new();
        while let Some((_, event)) = reader.next_event()? {
            lines.push(describe(event, &mut reader)?);
        }
        let printed = std::mem::replace(&mut self.printed, lines.len());
        Ok(lines.split_off(printed))
    }
}

fn describe(event: Event, reader: &mut Reader) -> Outcome<String> {
    Ok(match event {
        Event::Chunk(chunk) => match chunk.kind {
            ChunkKind::Ordinary(_) => format!("chunk of {}", chunk.xid),
            ChunkKind::Staged => format!("staged chunk of {}", chunk.xid),
        },
        Event::Commit(commit) => {
            let changes = changes(&commit, reader)?;
            format!("commit {} at {}: [{changes}]", commit.xid, commit.lsn.0)
        }
        Event::SubAbort {
            xid, subxid, late, ..
        } => {
            format!("rollback of {subxid} in {xid} (late: {late})")
        }
        Event::Prepare { xid, gid, lsn, .. } => format!("prepare {xid} as {gid} at {}", lsn.0),
        Event::Abort {
            xid,
            seen,
            by,
            exact,
            ..
        } => {
            let by = by.ok_or("an abort with no position")?.0;
            format!("abort {xid} by {by} (seen: {seen:?}, exact: {exact})")
        }
        Event::Mark { mark, .. } => format!("mark: xmin {} at {}", mark.xmin, mark.position.0),
        Event::Progress(position) => format!("progress to {}", position.0),
        Event::Void => "void".into(),
        other => return Err(format!("the tracker does not journal {other:?}").into()),
    })
}

fn changes(commit: &Commit, reader: &mut Reader) -> Outcome<String> {
    let mut changes = Vec::new();
    let _ = journal::read_committed(reader, commit, |_, change| {
        changes.push(match change.op {
            Op::Insert(row) => match row.cells(1)?[0] {
                Cell::Text(text) => String::from_utf8_lossy(text).into(),
                other => format!("{other:?}"),
            },
            Op::Message { prefix, .. } => format!("message {prefix}"),
            other => format!("{other:?}"),
        });
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(changes.join(", "))
}

impl Runner for Scenario {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &Context) -> Outcome<String> {
        let mut lines = self.execute(command)?;
        lines.extend(self.new_events()?);
        Ok(lines.join("\n"))
    }
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/capture/scenarios");
            let path = format!("{folder}/{}.txt", stringify!($name));
            goldenscript::run(&mut Scenario::new(), path).unwrap();
        }
    )*};
}

scenarios!(
    ordinary,
    streamed,
    savepoints,
    savepoint_not_reported,
    prepared,
    prepared_without_rows,
    reconnect,
    reconnect_after_prepare,
    crash,
    logical_messages,
    diverged,
);
