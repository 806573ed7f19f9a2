//! The journal on real files: writing, recovery, damage and trimming.

use std::fs::{self, File};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::retention::Room;
use super::*;
use crate::row::{Cell, Column, Relation, TableOid, TupleWriter, Type, oid};
use crate::runtime::Shutdown;
use crate::types::{Lsn, Position, Stage, Timestamp, Xid};

const KEEP_ALL: Retention = Retention {
    age_max: Duration::MAX,
    bytes_max: u64::MAX,
};

struct Writing {
    journal: Journal,
    builder: Builder,
    relation: Arc<Relation>,
}

impl Writing {
    fn open(directory: &Path, segment_bytes: u64) -> Self {
        let (journal, builder) = recover(directory, segment_bytes).unwrap();
        let columns = vec![Column::new("v", Type::Builtin(oid::TEXT))];
        let relation = Relation {
            oid: TableOid(1),
            name: "t".parse().unwrap(),
            columns,
            key: vec![],
            record_key: vec![],
            full_identity: true,
            deferrable: false,
        };
        Self {
            journal,
            builder,
            relation: Arc::new(relation),
        }
    }

    fn insert(&mut self, subxid: Option<u64>, value: &str) {
        let mut tuple = TupleWriter::default();
        tuple.start(1);
        tuple.push(Cell::Text(value.as_bytes()));
        let change = Change {
            subxid: subxid.map(Xid),
            ..Change::new(Lsn(1), Op::Insert(tuple.tuple()))
        };
        self.builder.push_change(&self.relation, change);
    }

    fn stage(&mut self, xid: u64, subxid: Option<u64>, value: &str) {
        self.insert(subxid, value);
        self.builder.close_chunk(Xid(xid), ChunkKind::Staged);
    }

    fn commit(&mut self, xid: u64) {
        let time = Timestamp(0);
        let lsn = self.builder.state().position.first_uncovered();
        let last = self.builder.state().last_link(Xid(xid));
        let commit = Commit {
            xid: Xid(xid),
            lsn,
            end: Position(lsn.0 + 10),
            time,
            sent: time,
            previous: None,
            last,
        };
        self.builder.push_event(Event::Commit(commit));
        self.flush();
    }

    fn flush(&mut self) {
        let (writer, work) = Writer::new(
            Trimmer::new(
                self.journal.clone(),
                KEEP_ALL,
                vec![],
                Default::default(),
                Shutdown::default(),
            ),
            None,
        );
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        runtime.block_on(writer.append(&mut self.builder)).unwrap();
        drop(writer);
        work().unwrap();
    }
}

fn committed(journal: &Journal, from: Address) -> crate::types::Result<Vec<String>> {
    let mut reader = Reader::new(journal.clone(), Cursor::start_of(from))?;
    let mut values = Vec::new();
    while let Some((_, event)) = reader.next_event()? {
        let Event::Commit(commit) = event else {
            continue;
        };
        let _ = read_committed(&mut reader, &commit, |_, change| {
            let Op::Insert(tuple) = change.op else {
                panic!("{change:?}")
            };
            let [Cell::Text(text)] = tuple.cells(1)?[..] else {
                panic!("{change:?}")
            };
            values.push(String::from_utf8(text.into()).unwrap());
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(values)
}

/// Three transactions, each synced by itself. Returns the file and where each ends.
fn three_commits(directory: &Path) -> (PathBuf, Vec<u64>) {
    let mut writing = Writing::open(directory, u64::MAX);
    let mut ends = Vec::new();
    for (xid, value) in [(10, "a"), (11, "b"), (12, "c")] {
        writing.stage(xid, None, value);
        writing.commit(xid);
        ends.push(writing.journal.tail().end.0);
    }
    (writing.journal.path(Address(0)), ends)
}

#[test]
fn a_commit_is_read_back_across_segments_and_restarts_without_what_was_withdrawn() {
    let directory = tempfile::tempdir().unwrap();
    let huge = "x".repeat(3 * frame::PAYLOAD_BYTES_MAX);
    let mut writing = Writing::open(directory.path(), 1);
    writing.stage(10, None, "withdrawn");
    writing.insert(None, "cut short");
    writing.builder.push_event(Event::Void);
    writing.stage(10, None, "first");
    writing.flush();
    writing.stage(10, Some(12), "rolled back");
    let previous = writing.builder.state().last_link(Xid(10));
    let time = Timestamp(0);
    writing.builder.push_event(Event::SubAbort {
        xid: Xid(10),
        subxid: Xid(12),
        previous,
        by: None,
        time,
        late: false,
    });
    writing.stage(11, None, "other");
    writing.commit(11);

    let mut writing = Writing::open(directory.path(), 1);
    let restart = writing.journal.tail().end;
    writing.stage(10, Some(13), &huge);
    writing.commit(10);
    assert_eq!(
        committed(&writing.journal, Address(0)).unwrap(),
        ["other", "first", &huge]
    );
    assert_eq!(
        committed(&writing.journal, restart).unwrap(),
        ["first", &huge]
    );
}

#[test]
fn a_tail_torn_at_any_byte_is_cut_and_writing_goes_on() {
    let directory = tempfile::tempdir().unwrap();
    let (path, ends) = three_commits(directory.path());
    let whole = fs::read(&path).unwrap();
    for length in (0..whole.len()).step_by(7) {
        fs::write(&path, &whole[..length]).unwrap();
        let kept = ends.iter().filter(|&&end| end <= length as u64).count();
        let mut writing = Writing::open(directory.path(), u64::MAX);
        assert_eq!(writing.journal.tail().position, Position(10 * kept as u64));
        writing.stage(20, None, "next");
        writing.commit(20);
        assert_eq!(
            committed(&writing.journal, Address(0)).unwrap(),
            [&["a", "b", "c"][..kept], &["next"]].concat()
        );
    }
}

#[test]
fn damage_before_the_tail_is_named_and_never_cut() {
    let directory = tempfile::tempdir().unwrap();
    let (path, ends) = three_commits(directory.path());
    let (journal, _) = recover(directory.path(), u64::MAX).unwrap();
    File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .write_all_at(b"?", ends[1] - 3)
        .unwrap();
    let expected = format!(
        "the journal is damaged: {} at byte {}",
        path.display(),
        ends[0]
    );
    assert_eq!(committed(&journal, Address(0)).unwrap_err().cause, expected);
    assert_eq!(
        recover(directory.path(), u64::MAX).err().unwrap().cause,
        expected
    );
    assert_eq!(path.metadata().unwrap().len(), ends[2]);
}

#[test]
fn a_newer_format_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let (path, ends) = three_commits(directory.path());
    let mut bytes = fs::read(&path).unwrap();
    bytes[2] = 3;
    let checksum = crc32fast::hash(&[&bytes[..56], &bytes[60..ends[0] as usize]].concat());
    bytes[56..60].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&path, bytes).unwrap();
    assert!(
        recover(directory.path(), u64::MAX)
            .err()
            .unwrap()
            .cause
            .contains("format version 3")
    );
}

#[test]
fn trimming_stops_at_a_slow_reader_and_at_an_unfinished_transaction() {
    let directory = tempfile::tempdir().unwrap();
    let mut writing = Writing::open(directory.path(), 1);
    let journal = writing.journal.clone();
    let tiny = Retention {
        age_max: Duration::MAX,
        bytes_max: 1,
    };
    let trim_behind = |batch| {
        let reader = Progress::new(Checkpoint {
            cursor: Cursor { batch, offset: 0 },
            ..Checkpoint::default()
        });
        (tiny.trim(&journal, &[reader]).unwrap(), journal.start())
    };
    writing.commit(9);
    let began = journal.tail().end;
    writing.stage(10, None, "long");
    writing.commit(11);
    writing.commit(12);
    assert_eq!(trim_behind(Address(0)), (Room::HeldByReader, Address(0)));
    assert_eq!(
        trim_behind(journal.tail().end),
        (Room::HeldByTransaction, began)
    );
    // A mirror trims between writing a new segment and syncing it.
    let unsynced = journal.tail().end;
    journal.create_segment(unsynced).unwrap();
    assert_eq!(trim_behind(unsynced), (Room::HeldByTransaction, began));
    journal.remove_segment(unsynced).unwrap();
    writing.commit(10);
    assert_eq!(committed(&journal, journal.start()).unwrap(), ["long"]);
    let last = journal.tail().end;
    writing.commit(13);
    assert_eq!(trim_behind(journal.tail().end), (Room::Free, last));
}

#[test]
fn a_full_journal_blocks_until_its_slowest_reader_moves_on() {
    let directory = tempfile::tempdir().unwrap();
    let mut writing = Writing::open(directory.path(), 1);
    (10..13).for_each(|xid| writing.commit(xid));
    let journal = writing.journal;
    let at_end = Checkpoint {
        cursor: Cursor::start_of(journal.tail().end),
        ..Checkpoint::default()
    };
    let slow = Progress::new(Checkpoint::default());
    let readers = vec![
        (Stage::Clog, Progress::new(at_end)),
        (Stage::Feed, slow.clone()),
    ];
    let tiny = Retention {
        bytes_max: 1,
        ..KEEP_ALL
    };
    let mut trimmer = Trimmer::new(
        journal.clone(),
        tiny,
        readers,
        Default::default(),
        Shutdown::default(),
    );
    let (sender, trimmed) = std::sync::mpsc::channel();
    std::thread::spawn(move || sender.send(trimmer.make_room()));

    assert!(trimmed.recv_timeout(Duration::from_millis(100)).is_err());
    assert_eq!(journal.start(), Address(0));
    slow.set(at_end, at_end);
    assert_eq!(trimmed.recv_timeout(Duration::from_secs(20)), Ok(Ok(true)));
    assert_eq!(journal.start(), journal.tail().last);
}
