//! Conversions between the working types and the stored ones. That of a change moves only
//! references and numbers, so it allocates nothing.

use super::{v1, v2};
use crate::journal::change::{Change, Op};
use crate::journal::event::{Chunk, ChunkKind, Commit, Event, Seen, Server, Settled};
use crate::journal::masked::{Coverage, Masked};
use crate::journal::place::{Address, Cursor};
use crate::journal::progress::Checkpoint;
use crate::journal::state::{JournalState, Unfinished, UnfinishedCopy};
use crate::journal::table_state::{Job, Membership, Pages, TableState, Work};
use crate::types::format::{convert_all, convert_both_ways, convert_fields, convert_values};

convert_both_ways!(Address, v1::Address, |address| Self(address.0));
convert_fields!(Cursor, v1::Cursor, { batch, offset });
convert_fields!(Checkpoint, v1::Checkpoint, { cursor, changes_done, position });
convert_fields!(Server, v1::Server, { timeline, started });
convert_fields!(Pages, v1::Pages, { done, all, xmin, began });
convert_fields!(Job, v1::Job, { reason, work, awaits_writers, is_schema_change });
convert_fields!(Coverage, v2::Coverage, { tables, names, shapes, unrelated, positions });

convert_both_ways!(Change<'a>, v1::Change<'a>, |change| Self {
    subxid: change.subxid,
    lsn: change.lsn,
    op: change.op.into(),
});

convert_both_ways!(Op<'a>, v1::Op<'a>, |op| match op {
    Source::Declare => Self::Declare,
    Source::Read(new) => Self::Read(new),
    Source::Insert(new) => Self::Insert(new),
    Source::Update { old, new } => Self::Update { old, new },
    Source::Delete(old) => Self::Delete(old),
    Source::Truncate => Self::Truncate,
    Source::Message {
        transactional,
        prefix,
        content,
    } => {
        Self::Message {
            transactional,
            prefix,
            content,
        }
    }
    Source::Origin { name, lsn } => Self::Origin { name, lsn },
    Source::Reconcile { row, rows, had } => Self::Reconcile { row, rows, had },
    Source::DeleteOlderThan(lsn) => Self::DeleteOlderThan(lsn),
    Source::Dropped => Self::Dropped,
});

convert_both_ways!(Event, v1::Event, |event| match event {
    Source::Chunk(chunk) => Self::Chunk(chunk.into()),
    Source::SubAbort {
        xid,
        subxid,
        previous,
        by,
        time,
        late,
    } => Self::SubAbort {
        xid,
        subxid,
        previous: previous.map(Into::into),
        by,
        time,
        late,
    },
    Source::Prepare {
        xid,
        gid,
        lsn,
        end,
        time,
    } => Self::Prepare {
        xid,
        gid,
        lsn,
        end,
        time
    },
    Source::Commit(commit) => Self::Commit(commit.into()),
    Source::Abort {
        xid,
        seen,
        gid,
        end,
        by,
        exact,
        time,
    } => Self::Abort {
        xid,
        seen: seen.into(),
        gid,
        end,
        by,
        exact,
        time,
    },
    Source::Progress(position) => Self::Progress(position),
    Source::Mark { mark, settled } => Self::Mark {
        mark: mark.into(),
        settled: settled.into()
    },
    Source::Void => Self::Void,
    Source::Began { mark, snapshot } => Self::Began {
        mark: mark.into(),
        snapshot: snapshot.map(Into::into),
    },
    Source::Copying { mark, snapshot } => Self::Copying {
        mark: mark.into(),
        snapshot: snapshot.into(),
    },
    Source::Table { table, job_done } => Self::Table {
        table: Box::new((*table).into()),
        job_done
    },
    Source::Gap => Self::Gap,
    Source::Server(server) => Self::Server(server.into()),
});

convert_both_ways!(Chunk, v1::Chunk, |chunk| Self {
    xid: chunk.xid,
    kind: chunk.kind.into(),
    start: chunk.start.into(),
    previous: chunk.previous.map(Into::into),
});

convert_both_ways!(ChunkKind, v1::ChunkKind, |kind| match kind {
    Source::Ordinary(lsn) => Self::Ordinary(lsn),
    Source::Staged => Self::Staged,
});

convert_both_ways!(Commit, v1::Commit, |commit| Self {
    xid: commit.xid,
    lsn: commit.lsn,
    end: commit.end,
    time: commit.time,
    sent: commit.sent,
    previous: commit.previous,
    last: commit.last.map(Into::into),
});

convert_both_ways!(Seen, v1::Seen, |seen| match seen {
    Source::Stream => Self::Stream,
    Source::Prepared => Self::Prepared,
    Source::Subtransaction => Self::Subtransaction,
    Source::Status => Self::Status,
});

convert_both_ways!(Settled, v1::Settled, |settled| Self {
    asked: convert_all(settled.asked),
    aborted: convert_all(settled.aborted),
    running: convert_all(settled.running),
    forgotten: convert_all(settled.forgotten),
    next: settled.next,
    complete_to: settled.complete_to,
});

convert_both_ways!(TableState, v1::TableState, |table| Self {
    oid: table.oid,
    fingerprint: table.fingerprint.into(),
    membership: table.membership.into(),
    job: table.job.map(Into::into),
});

convert_both_ways!(Membership, v1::Membership, |membership| match membership {
    Source::Published => Self::Published,
    Source::Left => Self::Left,
    Source::Withdrawn => Self::Withdrawn,
    Source::Dropped => Self::Dropped,
});

convert_both_ways!(Work, v1::Work, |work| match work {
    Source::Repair => Self::Repair,
    Source::Backfill(pages) => Self::Backfill(pages.map(Into::into)),
});

convert_both_ways!(Unfinished, v1::Unfinished, |transaction| Self {
    since: transaction.since.map(Into::into),
    last: transaction.last.map(Into::into),
    prepared: transaction.prepared,
    is_ordinary: transaction.is_ordinary,
});

convert_both_ways!(UnfinishedCopy, v1::UnfinishedCopy, |copy| Self {
    mark: copy.mark.into(),
    snapshot: copy.snapshot.into(),
    last: copy.last.map(Into::into),
});

convert_both_ways!(Masked, v2::Masked, |masked| Self {
    coverage: convert_all(masked.coverage),
    to_repair: masked.to_repair,
});

impl From<JournalState> for v2::JournalState {
    fn from(state: JournalState) -> Self {
        let base = v1::JournalState {
            position: state.position,
            commit_time: state.commit_time,
            commit_end: state.commit_end,
            unfinished: convert_values(state.unfinished),
            mark: state.mark.into(),
            running: convert_all(state.running),
            unasked: state.unasked,
            tables: convert_values(state.tables),
            first_copy: state.first_copy.map(Into::into),
            server: state.server.map(Into::into),
            last_commit: state.last_commit,
            witness: state.witness,
        };
        let masked = (!state.masked.is_empty()).then(|| state.masked.into());
        Self {
            base,
            masks: v2::StateMasks { masked },
        }
    }
}

impl From<v2::JournalState> for JournalState {
    fn from(v2::JournalState { base, masks }: v2::JournalState) -> Self {
        Self {
            position: base.position,
            commit_time: base.commit_time,
            commit_end: base.commit_end,
            unfinished: convert_values(base.unfinished),
            mark: base.mark.into(),
            running: convert_all(base.running),
            unasked: base.unasked,
            tables: convert_values(base.tables),
            first_copy: base.first_copy.map(Into::into),
            server: base.server.map(Into::into),
            last_commit: base.last_commit,
            witness: base.witness,
            masked: masks.masked.map(Into::into).unwrap_or_default(),
        }
    }
}
