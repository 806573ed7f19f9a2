//! Turns changes and events into batches. Pure: the writer does the I/O.

use std::collections::HashMap;
use std::sync::Arc;

use super::change::Change;
use super::event::{Chunk, ChunkKind, Event};
use super::format::{codec, v1, v2};
use super::frame::{HEADER_BYTES, Header, PAYLOAD_BYTES_MAX, Preface, framed_bytes};
use super::masked::Masked;
use super::place::{Address, Cursor};
use super::sighting::Outstanding;
use super::state::JournalState;
use crate::row::{Relation, TableOid};
use crate::types::{Position, Xid};

/// A batch this large should be sealed.
const BATCH_BYTES: usize = 256 << 10;

/// A finished batch, on its way to the writer.
pub struct Sealed {
    pub(super) version: u8,
    pub(super) address: Address,
    pub(super) preface: Preface,
    pub(super) payload: Vec<u8>,
    pub(super) opens_segment: bool,
    /// What may be confirmed to the slot once this batch is durable.
    pub(super) position: Position,
    /// As it is after this batch, if that has changed it.
    pub(super) outstanding: Option<Arc<Outstanding>>,
}

impl Sealed {
    pub(super) fn end(&self) -> Address {
        self.address.plus(framed_bytes(self.payload.len()))
    }

    /// Cuts it into frames. `synced` is how far the journal that they go into is durable.
    pub(super) fn frames(&self, synced: Address) -> impl Iterator<Item = (Header, &[u8])> {
        self.payload
            .chunks(PAYLOAD_BYTES_MAX)
            .enumerate()
            .map(move |(index, payload)| {
                let header = Header {
                    version: self.version,
                    address: self
                        .address
                        .plus(index * (HEADER_BYTES + PAYLOAD_BYTES_MAX)),
                    payload_bytes: payload.len(),
                    continues: (index + 1) * PAYLOAD_BYTES_MAX < self.payload.len(),
                    opens_segment: self.opens_segment && index == 0,
                    preface: self.preface,
                    reached: self.position,
                    synced,
                };
                (header, payload)
            })
    }
}

/// The batch that capture is filling, and the journal's state at its end.
pub struct Builder {
    state: JournalState,
    address: Address,
    preface: Preface,
    payload: Vec<u8>,
    segment_bytes: u64,
    /// The first address of the current segment; `None` before the very first batch.
    segment: Option<Address>,
    /// Each table's latest `Relation` record in this segment.
    described: HashMap<TableOid, (Arc<Relation>, Cursor)>,
    /// The first change that no `Chunk` event has closed yet.
    chunk_start: Option<Cursor>,
    is_outstanding_changed: bool,
}

impl Builder {
    pub(super) fn new(
        state: JournalState,
        end: Address,
        segment: Option<Address>,
        segment_bytes: u64,
    ) -> Self {
        Self {
            state,
            address: end,
            preface: Preface::default(),
            payload: Vec::new(),
            segment_bytes,
            segment,
            described: HashMap::new(),
            chunk_start: None,
            is_outstanding_changed: false,
        }
    }

    /// The state after the last event pushed, which may not be durable yet.
    pub fn state(&self) -> &JournalState {
        &self.state
    }

    /// The end of everything sealed so far.
    pub fn sealed_end(&self) -> Address {
        self.address
    }

    pub fn is_empty(&self) -> bool {
        self.payload.is_empty()
    }

    pub fn unsealed_bytes(&self) -> usize {
        self.payload.len()
    }

    pub fn is_full(&self) -> bool {
        self.payload.len() >= BATCH_BYTES
    }

    pub fn push_change(&mut self, relation: &Arc<Relation>, change: Change<'_>) {
        self.open_batch();
        let relation = match self.described.get(&relation.oid) {
            Some((known, at)) if Arc::ptr_eq(known, relation) => *at,
            _ => {
                let at = self.push(&v1::Record::Relation(&codec::relation_to_json(relation)));
                self.described.insert(relation.oid, (relation.clone(), at));
                at
            }
        };
        let at = self.cursor();
        codec::append_change(&mut self.payload, relation, change);
        self.chunk_start.get_or_insert(at);
    }

    /// Closes the changes pushed since the last chunk as one chunk of `xid`, if there are any.
    pub fn close_chunk(&mut self, xid: Xid, kind: ChunkKind) {
        if let Some(start) = self.chunk_start {
            let previous = self.state.last_link(xid);
            self.push_event(Event::Chunk(Chunk {
                xid,
                kind,
                start,
                previous,
            }));
        }
    }

    /// Appends an event. Unclosed changes must be followed by their `Chunk`, or by a void, which
    /// abandons them.
    pub fn push_event(&mut self, event: Event) {
        assert!(
            self.chunk_start.is_none() || matches!(event, Event::Chunk(_) | Event::Void),
            "an event inside a chunk"
        );
        self.open_batch();
        self.chunk_start = None;
        self.is_outstanding_changed |= self.state.is_outstanding_changed_by(&event);
        self.state.apply(self.cursor(), &event);
        codec::append_event(&mut self.payload, event);
    }

    pub fn push_masked(&mut self, masked: Masked) {
        self.open_batch();
        let json = codec::masked_to_json(&masked);
        codec::append(&mut self.payload, &v2::Record::Masked(&json));
        self.state.masked = masked;
    }

    /// Ends the batch. `None` if it is empty.
    pub fn seal(&mut self) -> Option<Sealed> {
        if self.is_empty() {
            return None;
        }
        let address = self.address;
        self.address = address.plus(framed_bytes(self.payload.len()));
        let outstanding = std::mem::take(&mut self.is_outstanding_changed)
            .then(|| Arc::new(self.state.outstanding()));
        Some(Sealed {
            version: v2::VERSION,
            outstanding,
            address,
            preface: self.preface,
            payload: std::mem::take(&mut self.payload),
            opens_segment: self.segment == Some(address),
            position: self.state.position,
        })
    }

    fn open_batch(&mut self) {
        if !self.is_empty() {
            return;
        }
        let needed = [
            self.state.open_since(),
            self.chunk_start.map(|start| start.batch),
        ];
        self.preface = Preface {
            position: self.state.position,
            commit_time: self.state.commit_time,
            open_since: needed.into_iter().flatten().min().unwrap_or(self.address),
        };
        if self
            .segment
            .is_none_or(|start| self.address.0 - start.0 >= self.segment_bytes)
        {
            // Earlier segments will be trimmed, so nothing in this one may be described there.
            self.segment = Some(self.address);
            self.described.clear();
            self.push(&v1::Record::State(&codec::state_to_json(&self.state)));
        }
    }

    /// Where the next record goes.
    pub fn cursor(&self) -> Cursor {
        Cursor {
            batch: self.address,
            offset: self.payload.len() as u32,
        }
    }

    fn push(&mut self, record: &v1::Record<'_>) -> Cursor {
        let at = self.cursor();
        codec::append(&mut self.payload, record);
        at
    }
}
