//! Conversions between a destination's working types and its stored ones.

use super::attachment as stored;
use crate::feed::gate::{Gate, Reached};
use crate::feed::sink::kafka::attachment::{Attachment, Inheritance, Refill, Site, Standing};
use crate::feed::sink::kafka::debts::{Awaited, Debts, Shortfall, Sweep, Swept};
use crate::types::format::{convert_all, convert_both_ways, convert_fields, convert_values};

convert_fields!(Attachment, stored::Attachment, {
    site, pipeline_id, standing, encoding, mixed_before, debts, is_unpacking,
});
convert_fields!(Site, stored::Site, { prefix, cluster_id, brokers, properties });
convert_fields!(Reached, stored::Reached, { position, changes_done });
convert_fields!(Gate, stored::Gate, { inherited, opens_at });
convert_fields!(Swept, stored::Swept, { name, oid, awaits, is_comparable });
convert_fields!(Shortfall, stored::Shortfall, { is_owed, encoding, mixed_before });

convert_both_ways!(Standing, stored::Standing, |standing| match standing {
    Source::New => Self::New,
    Source::Heir(inheritance) => Self::Heir(inheritance.into()),
    Source::Joined(start) => Self::Joined(start.into()),
    Source::Attached => Self::Attached,
});

convert_both_ways!(Inheritance, stored::Inheritance, |inheritance| Self {
    has: inheritance.has.map(Into::into),
    refill: inheritance.refill.into(),
    encoding: inheritance.encoding,
});

convert_both_ways!(Refill, stored::Refill, |refill| match refill {
    Source::All => Self::All,
    Source::Tables(tables) => Self::Tables(tables),
});

convert_both_ways!(Debts, stored::Debts, |debts| Self {
    need: debts.need.map(Into::into),
    gate: debts.gate.into(),
    sweeps: convert_values(debts.sweeps),
});

convert_both_ways!(Sweep, stored::Sweep, |sweep| Self {
    since: sweep.since,
    due_at: sweep.due_at,
    tables: convert_all(sweep.tables),
    foreign_ends: sweep.foreign_ends,
    is_done: sweep.is_done,
});

convert_both_ways!(Awaited, stored::Awaited, |awaited| match awaited {
    Source::Nothing => Self::Nothing,
    Source::Fill => Self::Fill,
    Source::Backfill => Self::Backfill,
    Source::BackfillEnd => Self::BackfillEnd,
});
