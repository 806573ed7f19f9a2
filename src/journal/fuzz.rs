//! The fuzz target for a segment file.

use std::ops::ControlFlow;

use super::builder::Sealed;
use super::event::Event;
use super::frame::Preface;
use super::place::{Address, Cursor};
use super::segments::Journal;
use super::{Reader, read_committed};
use crate::types::{Moment, Position, Result, Timestamp};

/// Reads `bytes` as a segment. If the first byte is odd, the rest is framed with good checksums,
/// which the fuzzer would otherwise never get past.
pub fn journal_frames(bytes: &[u8]) {
    let Some((&framed, rest)) = bytes.split_first() else {
        return;
    };
    let batch = Sealed {
        version: super::format::v2::VERSION,
        address: Address(0),
        preface: Preface::default(),
        payload: rest.into(),
        opens_segment: true,
        position: Position(1),
        outstanding: None,
    };
    let frames = batch
        .frames(Address(0))
        .flat_map(|(header, payload)| [&header.encode(payload), payload].concat());
    let file: Vec<u8> = if framed % 2 == 1 {
        frames.collect()
    } else {
        rest.into()
    };
    let directory = tempfile::tempdir().expect("a temporary folder");
    std::fs::write(directory.path().join("0000000000000000.journal"), file)
        .expect("a temporary file");
    let _ = Journal::observe(directory.path()).and_then(|journal| read_all(&journal));
    let _ = super::recover(directory.path(), u64::MAX);
}

fn read_all(journal: &Journal) -> Result<()> {
    let _ = (
        journal.retained(),
        journal.position_of(Moment::Time(Timestamp(5))),
    );
    let mut reader = Reader::new(journal.clone(), Cursor::default())?;
    while let Some((at, event)) = reader.next_event()? {
        let _ = match event {
            Event::Commit(commit) => {
                read_committed(&mut reader, &commit, |_, _| Ok(ControlFlow::Continue(())))
            }
            Event::Chunk(chunk) => {
                reader.read_chunk(chunk.start, at, |_, _| Ok(ControlFlow::Continue(())))
            }
            _ => continue,
        };
    }
    Ok(())
}
