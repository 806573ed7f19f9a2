//! The journal's files, and the durable end that readers wait on.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::fill::FillBoard;
use super::frame::{self, HEADER_BYTES, Header};
use super::place::Address;
use super::sighting::Outstanding;
use crate::runtime::files;
use crate::types::{Component, Context, Error, Position, Result};

const EXTENSION: &str = "journal";

/// The durable end of the journal. Nothing beyond it is read, or confirmed to the slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tail {
    pub end: Address,
    pub position: Position,
    /// The batch that ends there.
    pub last: Address,
}

/// A handle on one journal, shared by its writer and its readers.
#[derive(Clone)]
pub struct Journal(Arc<Shared>);

struct Shared {
    directory: PathBuf,
    segments: Mutex<BTreeSet<Address>>,
    tail: watch::Sender<Tail>,
    is_copy: AtomicBool,
    outstanding: Mutex<Arc<Outstanding>>,
    fills: FillBoard,
    /// The oldest address of each `Hold`.
    holds: Mutex<Vec<Address>>,
}

/// Keeps the journal from being trimmed past an address. Like an unfinished transaction, it lets
/// the journal grow over its limit, since its end depends on capture.
pub struct Hold(Journal, Address);

impl Drop for Hold {
    fn drop(&mut self) {
        let mut holds = self.0.0.holds.lock();
        if let Some(nth) = holds.iter().position(|from| *from == self.1) {
            holds.swap_remove(nth);
        }
    }
}

/// The payloads of one batch's frames, joined and verified.
pub(super) struct Batch {
    pub address: Address,
    pub next: Address,
    pub reached: Position,
    pub payload: Vec<u8>,
}

/// One segment file, open for reading.
pub(super) struct Segment {
    pub start: Address,
    pub path: PathBuf,
    pub file: File,
}

/// The error for an address that is before the oldest segment.
pub(super) fn trimmed(address: Address) -> Error {
    let cause = match address == Address::default() {
        true => "the journal no longer reaches back to the first copy".into(),
        false => format!("the journal has been trimmed past byte {address}, which is still needed"),
    };
    Error::not_found(cause).remedy(
        "start again, from what is retained; a larger --journal-max-age and --journal-max-size \
         keep more",
    )
}

impl Journal {
    /// Lists the segments. The tail stays at zero until recovery has found it.
    pub(super) fn list(directory: &Path) -> Result<Self> {
        let journal = Self(Arc::new(Shared {
            directory: directory.into(),
            segments: Mutex::default(),
            tail: watch::Sender::default(),
            is_copy: AtomicBool::new(false),
            outstanding: Mutex::default(),
            fills: FillBoard::default(),
            holds: Mutex::default(),
        }));
        journal.list_again().map(|()| journal)
    }

    fn list_again(&self) -> Result<()> {
        let mut segments = BTreeSet::new();
        for entry in fs::read_dir(&self.0.directory).context(|| self.0.directory.display())? {
            let path = entry?.path();
            let stem = path.file_stem().and_then(|stem| stem.to_str());
            let start = stem.and_then(|stem| u64::from_str_radix(stem, 16).ok());
            if path
                .extension()
                .is_some_and(|extension| extension == EXTENSION)
            {
                segments.extend(start.map(Address));
            }
        }
        *self.0.segments.lock() = segments;
        Ok(())
    }

    /// Opens the journal read-only, for another process. It takes no lock, so the writer may trim
    /// what it has yet to read.
    pub fn observe(directory: &Path) -> Result<Self> {
        let journal = Self::list(directory)?;
        journal.look_again().map(|()| journal)
    }

    /// Moves an observer's tail past the batches that are whole by now.
    pub fn look_again(&self) -> Result<()> {
        self.list_again()?;
        let mut tail = self.tail();
        // The newest segment may be empty so far, and then the one before has the position.
        for start in self.segment_starts().into_iter().rev() {
            let segment = self.open_segment(start)?;
            let mut next = tail.end.max(start);
            while let Some(batch) = segment.read_batch(next)? {
                next = batch.next;
                tail = Tail {
                    end: batch.next,
                    position: batch.reached,
                    last: batch.address,
                };
            }
            if tail.end >= start && tail.end > Address::default() {
                break;
            }
        }
        self.publish(tail);
        Ok(())
    }

    pub fn tail(&self) -> Tail {
        *self.0.tail.borrow()
    }

    /// Whether these files follow a journal that another process writes.
    pub fn is_copy(&self) -> bool {
        self.0.is_copy.load(Ordering::SeqCst)
    }

    pub fn set_copy(&self) {
        self.0.is_copy.store(true, Ordering::SeqCst);
    }

    /// The oldest retained address.
    pub fn start(&self) -> Address {
        self.0.segments.lock().first().copied().unwrap_or_default()
    }

    pub fn size_bytes(&self) -> u64 {
        self.tail().end.0.saturating_sub(self.start().0)
    }

    /// Resolves once the durable end meets `condition`, which may be at once.
    pub async fn when(&self, condition: impl FnMut(&Tail) -> bool) -> Tail {
        // The channel cannot close, since `self` holds its sender.
        let met = self
            .0
            .tail
            .subscribe()
            .wait_for(condition)
            .await
            .map(|met| *met);
        met.unwrap_or_else(|_| self.tail())
    }

    pub(super) fn publish(&self, tail: Tail) {
        self.0.tail.send_replace(tail);
    }

    /// What is outstanding at the tail, or a little later. Only capture's process keeps it current.
    pub fn outstanding(&self) -> Arc<Outstanding> {
        self.0.outstanding.lock().clone()
    }

    /// Where its readers ask for the rows that it no longer has.
    pub fn fills(&self) -> &FillBoard {
        &self.0.fills
    }

    /// Keeps what follows `from` from being trimmed, for as long as the result lives.
    pub(super) fn hold_from(&self, from: Address) -> Hold {
        self.0.holds.lock().push(from);
        Hold(self.clone(), from)
    }

    /// Whether a `Hold` needs anything before `end`.
    pub(super) fn is_held_before(&self, end: Address) -> bool {
        self.0.holds.lock().iter().any(|from| *from < end)
    }

    pub(super) fn set_outstanding(&self, outstanding: Arc<Outstanding>) {
        *self.0.outstanding.lock() = outstanding;
    }

    pub(super) fn segment_starts(&self) -> Vec<Address> {
        self.0.segments.lock().iter().copied().collect()
    }

    pub(super) fn directory(&self) -> &Path {
        &self.0.directory
    }

    pub(super) fn path(&self, start: Address) -> PathBuf {
        self.0
            .directory
            .join(format!("{:016X}.{EXTENSION}", start.0))
    }

    pub(super) fn segment_of(&self, address: Address) -> Result<Address> {
        let start = self
            .0
            .segments
            .lock()
            .range(..=address)
            .next_back()
            .copied();
        start.ok_or_else(|| trimmed(address))
    }

    pub(super) fn open_segment(&self, start: Address) -> Result<Segment> {
        let path = self.path(start);
        match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(trimmed(start)),
            opened => Ok(Segment {
                start,
                file: opened.context(|| path.display())?,
                path,
            }),
        }
    }

    pub(super) fn create_segment(&self, start: Address) -> Result<File> {
        let path = self.path(start);
        let file = File::options()
            .append(true)
            .create_new(true)
            .open(&path)
            .context(|| path.display())?;
        files::sync_parent(&path)?;
        self.0.segments.lock().insert(start);
        Ok(file)
    }

    /// Removes a segment durably. If a later removal could outlast it in a crash, the journal would
    /// have a hole.
    pub(super) fn remove_segment(&self, start: Address) -> Result<()> {
        self.0.segments.lock().remove(&start);
        files::remove(&self.path(start))?;
        files::sync_parent(&self.path(start))
    }
}

impl Segment {
    /// Fills `buffer`. False if the file ends first.
    fn read_at(&self, address: Address, buffer: &mut [u8]) -> Result<bool> {
        match self.file.read_exact_at(buffer, address.0 - self.start.0) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            other => other.map(|()| true).context(|| self.path.display()),
        }
    }

    /// The header at `address` and its bytes. It is unverified: the checksum covers the payload.
    pub fn read_header(&self, address: Address) -> Result<Option<(Header, [u8; HEADER_BYTES])>> {
        let mut bytes = [0; HEADER_BYTES];
        let whole = self.read_at(address, &mut bytes)?;
        Ok(Header::decode(&bytes)
            .filter(|header| whole && header.address == address)
            .map(|header| (header, bytes)))
    }

    /// Appends the payload of the frame at `address`; `None` if there is no intact frame.
    pub fn read_frame(&self, address: Address, payload: &mut Vec<u8>) -> Result<Option<Header>> {
        let Some((header, bytes)) = self.read_header(address)? else {
            return Ok(None);
        };
        let before = payload.len();
        payload.resize(before + header.payload_bytes, 0);
        let intact = self.read_at(address.plus(HEADER_BYTES), &mut payload[before..])?
            && frame::is_intact(&bytes, &payload[before..])?;
        Ok(intact.then_some(header))
    }

    /// Like `read_frame`, where there has to be a frame.
    pub fn expect_frame(&self, address: Address, payload: &mut Vec<u8>) -> Result<Header> {
        self.read_frame(address, payload)?
            .ok_or_else(|| self.damaged(address))
    }

    /// The batch at `address`; `None` unless all of its frames are intact.
    pub fn read_batch(&self, address: Address) -> Result<Option<Batch>> {
        let mut payload = Vec::new();
        let mut next = address;
        while let Some(header) = self.read_frame(next, &mut payload)? {
            next = header.end();
            if !header.continues {
                return Ok(Some(Batch {
                    address,
                    next,
                    reached: header.reached,
                    payload,
                }));
            }
        }
        Ok(None)
    }

    pub fn damaged(&self, address: Address) -> Error {
        let offset = address.0 - self.start.0;
        let cause = format!(
            "the journal is damaged: {} at byte {offset}",
            self.path.display()
        );
        Error::corrupt(Component::Journal, cause).remedy(
            "restore that file from a backup; \
             or start with `pgwake run --resync`, which begins another journal",
        )
    }
}
