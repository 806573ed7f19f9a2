//! Conversions between the working types and the stored ones.

use std::collections::BTreeMap;

use super::v1;
use crate::feed::sink::kafka::gap::{Behind, Gap};
use crate::feed::sink::kafka::owner::{Lease, Owner};
use crate::feed::sink::kafka::receipts::{Receipts, TopicReceipts};
use crate::feed::topic::{Claim, Claims};
use crate::kafka::Ack;
use crate::types::format::convert_fields;

fn convert_values<K: Ord, A, B: From<A>>(map: BTreeMap<K, A>) -> BTreeMap<K, B> {
    map.into_iter()
        .map(|(key, value)| (key, value.into()))
        .collect()
}

convert_fields!(Ack, v1::Ack, { offset, checksum });
convert_fields!(Behind, v1::Behind, { name, is_being_backfilled });

impl From<Claims> for v1::Claims {
    fn from(claims: Claims) -> Self {
        let convert = |(topic, Claim { table, oid })| (topic, (table.into(), oid));
        Self {
            topics: claims.topics.into_iter().map(convert).collect(),
        }
    }
}

impl From<v1::Claims> for Claims {
    fn from(stored: v1::Claims) -> Self {
        let topics = stored.topics.into_iter().map(|(topic, (table, oid))| {
            let table = table.into();
            (topic, Claim { table, oid })
        });
        Self {
            topics: topics.collect(),
        }
    }
}

impl From<Receipts> for v1::Receipts {
    fn from(receipts: Receipts) -> Self {
        Self {
            checkpoint: receipts.checkpoint.into(),
            cluster_id: receipts.cluster_id,
            key_layout: receipts.key_layout,
            topics: convert_values(receipts.topics),
        }
    }
}

impl From<v1::Receipts> for Receipts {
    fn from(stored: v1::Receipts) -> Self {
        Self {
            checkpoint: stored.checkpoint.into(),
            cluster_id: stored.cluster_id,
            key_layout: stored.key_layout,
            topics: convert_values(stored.topics),
        }
    }
}

impl From<TopicReceipts> for v1::TopicReceipts {
    fn from(receipts: TopicReceipts) -> Self {
        Self {
            tables: convert_values(receipts.tables),
            since: receipts.since.into(),
            partition_count: receipts.partition_count,
            repartitioned: receipts.repartitioned,
            last: convert_values(receipts.last),
            resending: receipts.resending,
            gap: receipts.gap.map(Into::into),
        }
    }
}

impl From<v1::TopicReceipts> for TopicReceipts {
    fn from(stored: v1::TopicReceipts) -> Self {
        Self {
            tables: convert_values(stored.tables),
            since: stored.since.into(),
            partition_count: stored.partition_count,
            repartitioned: stored.repartitioned,
            last: convert_values(stored.last),
            resending: stored.resending,
            gap: stored.gap.map(Into::into),
        }
    }
}

impl From<Gap> for v1::Gap {
    fn from(gap: Gap) -> Self {
        Self {
            from: gap.from,
            to: gap.to,
            behind: convert_values(gap.behind),
        }
    }
}

impl From<v1::Gap> for Gap {
    fn from(stored: v1::Gap) -> Self {
        Self {
            from: stored.from,
            to: stored.to,
            behind: convert_values(stored.behind),
        }
    }
}

impl From<Lease> for v1::Lease {
    fn from(
        Lease {
            holder,
            is_released,
        }: Lease,
    ) -> Self {
        Self {
            pipeline_id: holder.pipeline_id,
            system: holder.system,
            database: holder.database,
            slot: holder.slot,
            journal: holder.journal.try_into().ok(),
            terms: holder.terms,
            is_released,
        }
    }
}

impl From<v1::Lease> for Lease {
    fn from(stored: v1::Lease) -> Self {
        let holder = Owner {
            pipeline_id: stored.pipeline_id,
            system: stored.system,
            database: stored.database,
            slot: stored.slot,
            journal: stored.journal.map_or(0, u32::from),
            terms: stored.terms,
        };
        Self {
            holder,
            is_released: stored.is_released,
        }
    }
}
