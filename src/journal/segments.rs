//! The journal's files, and the durable end that readers wait on.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::frame::{self, HEADER_BYTES, Header};
use super::record::Address;
use crate::base::{Context, Fault, Position, Result, files};

const EXTENSION: &str = "journal";

/// The durable end of the journal. Readers see nothing beyond it, and the slot is told no more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tail {
    pub end: Address,
    pub position: Position,
}

/// A handle on one journal, shared by its writer and its readers.
#[derive(Clone)]
pub struct Journal(Arc<Shared>);

struct Shared {
    directory: PathBuf,
    segments: Mutex<BTreeSet<Address>>,
    tail: Mutex<Tail>,
    grown: Condvar,
}

pub(super) struct Batch {
    pub address: Address,
    pub next: Address,
    pub payload: Vec<u8>,
}

pub(super) struct Segment {
    pub start: Address,
    pub path: PathBuf,
    pub file: File,
}

impl Journal {
    /// Lists the segments. The tail stays at zero until recovery has found it.
    pub(super) fn list(directory: &Path) -> Result<Self> {
        let mut segments = BTreeSet::new();
        for entry in fs::read_dir(directory).context(|| directory.display())? {
            let path = entry?.path();
            let stem = path.file_stem().and_then(|stem| stem.to_str());
            let start = stem.and_then(|stem| u64::from_str_radix(stem, 16).ok());
            if path.extension().is_some_and(|extension| extension == EXTENSION) {
                segments.extend(start.map(Address));
            }
        }
        Ok(Self(Arc::new(Shared {
            directory: directory.into(),
            segments: Mutex::new(segments),
            tail: Mutex::default(),
            grown: Condvar::new(),
        })))
    }

    pub fn tail(&self) -> Tail {
        *self.0.tail.lock()
    }

    /// The oldest retained address.
    pub fn start(&self) -> Address {
        self.0.segments.lock().first().copied().unwrap_or_default()
    }

    pub fn size_bytes(&self) -> u64 {
        self.tail().end.0.saturating_sub(self.start().0)
    }

    /// Returns once the journal is longer than `end`, or after `timeout`.
    pub fn wait_beyond(&self, end: Address, timeout: Duration) {
        self.0.grown.wait_while_for(&mut self.0.tail.lock(), |tail| tail.end <= end, timeout);
    }

    pub(super) fn publish(&self, tail: Tail) {
        *self.0.tail.lock() = tail;
        self.0.grown.notify_all();
    }

    pub(super) fn segment_starts(&self) -> Vec<Address> {
        self.0.segments.lock().iter().copied().collect()
    }

    pub(super) fn path(&self, start: Address) -> PathBuf {
        self.0.directory.join(format!("{:016X}.{EXTENSION}", start.0))
    }

    pub(super) fn segment_of(&self, address: Address) -> Result<Address> {
        let start = self.0.segments.lock().range(..=address).next_back().copied();
        start.ok_or_else(|| {
            Fault::halt(format!("the journal has been trimmed past byte {address}, which is still needed"))
                .remedy("a feed or a store that starts from nothing needs a new data directory")
        })
    }

    pub(super) fn open_segment(&self, start: Address) -> Result<Segment> {
        let path = self.path(start);
        let file = File::open(&path).context(|| path.display())?;
        Ok(Segment { start, path, file })
    }

    pub(super) fn create_segment(&self, start: Address) -> Result<File> {
        let path = self.path(start);
        let file = File::options().append(true).create_new(true).open(&path).context(|| path.display())?;
        files::sync_parent(&path)?;
        self.0.segments.lock().insert(start);
        Ok(file)
    }

    /// Durable on return: a removal that outran an earlier one would leave a hole.
    pub(super) fn remove_segment(&self, start: Address) -> Result<()> {
        self.0.segments.lock().remove(&start);
        files::remove(&self.path(start))?;
        files::sync_parent(&self.path(start))
    }
}

impl Segment {
    /// False if the file ends first.
    fn read_at(&self, address: Address, buffer: &mut [u8]) -> Result<bool> {
        match self.file.read_exact_at(buffer, address.0 - self.start.0) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            other => other.map(|()| true).context(|| self.path.display()),
        }
    }

    /// Appends the payload of the frame at `address`; `None` if there is no intact frame.
    pub fn read_frame(&self, address: Address, payload: &mut Vec<u8>) -> Result<Option<Header>> {
        let mut bytes = [0; HEADER_BYTES];
        let whole = self.read_at(address, &mut bytes)?;
        let Some(header) = Header::decode(&bytes, address).filter(|_| whole) else {
            return Ok(None);
        };
        let before = payload.len();
        payload.resize(before + header.payload_bytes, 0);
        let intact = self.read_at(address.plus(HEADER_BYTES), &mut payload[before..])?
            && frame::is_intact(&bytes, &payload[before..])?;
        Ok(intact.then_some(header))
    }

    pub fn read_batch(&self, address: Address) -> Result<Option<Batch>> {
        let mut payload = Vec::new();
        let mut next = address;
        while let Some(header) = self.read_frame(next, &mut payload)? {
            next = next.plus(HEADER_BYTES + header.payload_bytes);
            if !header.continues {
                return Ok(Some(Batch { address, next, payload }));
            }
        }
        Ok(None)
    }

    pub fn damaged(&self, address: Address) -> Fault {
        let offset = address.0 - self.start.0;
        Fault::halt(format!("the journal is damaged: {} at byte {offset}", self.path.display())).remedy(
            "restore that file from a backup, or run `pgwake drop` and start again in a new directory",
        )
    }
}
