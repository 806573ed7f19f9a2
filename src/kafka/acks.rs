//! What the broker has acknowledged, by partition. Delivery reports carry it, so it costs no
//! request.

use std::collections::{BTreeMap, HashMap};

/// One record that the broker took: enough to check later whether its partition still has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    pub offset: i64,
    /// Of its key and value.
    pub checksum: u32,
}

impl Ack {
    pub fn of(offset: i64, key: Option<&[u8]>, value: Option<&[u8]>) -> Self {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(key.unwrap_or_default());
        hasher.update(value.unwrap_or_default());
        Self {
            offset,
            checksum: hasher.finalize(),
        }
    }
}

/// A run of acknowledgements for one partition.
#[derive(Clone, Copy, Debug)]
pub struct Acked {
    first_offset: i64,
    pub last: Ack,
    went_back: bool,
}

impl Acked {
    /// Whether the partition has given out an offset twice, which it does only after losing
    /// records.
    pub fn reuses_offsets(&self, previous_offset: Option<i64>) -> bool {
        self.went_back || previous_offset.is_some_and(|previous| self.first_offset <= previous)
    }

    /// How many offsets lie between `previous` and this run.
    pub fn distance_from(&self, previous: Ack) -> i64 {
        self.first_offset - previous.offset - 1
    }
}

/// The acknowledgements since a flush, by topic and partition.
#[derive(Default)]
pub struct Acks(HashMap<String, BTreeMap<i32, Acked>>);

impl Acks {
    pub(super) fn add(&mut self, topic: &str, partition: i32, ack: Ack) {
        let partitions = match self.0.get_mut(topic) {
            Some(partitions) => partitions,
            None => self.0.entry(topic.into()).or_default(),
        };
        let extend = |run: &mut Acked| {
            run.went_back |= ack.offset <= run.last.offset;
            run.last = ack;
        };
        let first = Acked {
            first_offset: ack.offset,
            last: ack,
            went_back: false,
        };
        partitions
            .entry(partition)
            .and_modify(extend)
            .or_insert(first);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, i32, &Acked)> {
        self.0.iter().flat_map(|(topic, partitions)| {
            partitions
                .iter()
                .map(move |(partition, acked)| (&**topic, *partition, acked))
        })
    }
}
