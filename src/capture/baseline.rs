//! How the journal's history begins: with the first copy's commit, at a slot that is taken over, or
//! after an earlier journal.

use tracing::info;

use super::binding::SourceBinding;
use super::continuity::Check;
use super::mask::{Basis, Masks};
use crate::journal::{
    Builder, Commit, Cursor, Event, Job, JournalState, Membership, Settled, TableState,
};
use crate::postgres::catalog::Catalog;
use crate::postgres::{Candidate, Replication, Source, Sql, slot, xacts};
use crate::row::Fingerprint;
use crate::types::{Error, Lsn, Mark, Position, Result, Timestamp, Xid, XidSnapshot};

/// An unfinished copy is kept from this size on. With less, starting again is quick, and gives
/// readers one consistent moment.
const RESUMED_BYTES_MIN: u64 = 8 << 20;

/// Journals the tables, and what the masks cover, as they are at the start.
pub async fn track(
    sql: &Sql,
    binding: &SourceBinding,
    masks: &Masks,
    job: Option<Job>,
    journal: &mut Builder,
) -> Result<()> {
    masks.survey(sql, |_| false).await?;
    // No row has been sent with other masks.
    masks.claim_repairs();
    masks.note_repairs_journaled();
    masks.record(journal);
    for (oid, observed) in binding.observe(sql).await? {
        let table = TableState {
            job: job.clone(),
            ..TableState::new(oid, observed.fingerprint)
        };
        journal.push_event(Event::Table {
            table: Box::new(table),
            job_done: false,
        });
    }
    Ok(())
}

/// The position that its slot must still be at, if an unfinished first copy has come far enough to
/// be kept.
pub fn resumable_at(journal_state: &JournalState) -> Option<Position> {
    let copy = journal_state.first_copy.as_ref()?;
    (copy.last?.batch.0 >= RESUMED_BYTES_MIN).then_some(copy.mark.position)
}

/// Commits an unfinished first copy as far as it came. Its snapshot is gone.
pub fn resume_copy(journal: &mut Builder) {
    let Some(copy) = journal.state().first_copy.clone() else {
        return;
    };
    let left: Vec<TableState> = journal
        .state()
        .tables
        .values()
        .filter(|table| table.job.is_some())
        .cloned()
        .collect();
    info!(
        "the first copy was interrupted; {} tables are left to backfill while the stream goes on",
        left.len()
    );
    left.into_iter().for_each(|table| {
        journal.push_event(Event::Table {
            table: Box::new(table),
            job_done: false,
        })
    });
    finish(journal, copy.mark, Some(copy.snapshot), copy.last);
}

/// Starts from another consumer's slot, at the position that it has confirmed, with no copy.
pub async fn take_over(
    source: &Source,
    binding: &SourceBinding,
    masks: &Masks,
    journal: &mut Builder,
) -> Result<()> {
    let sql = Sql::connect(source).await?;
    let slot = slot::find_idle(&sql, &binding.slot).await?;
    let slot =
        slot.ok_or_else(|| Error::diverged(format!("slot {} no longer exists", binding.slot)))?;
    let xmin = slot::oldest_xid(&sql, &binding.slot)
        .await?
        .widen(xacts::snapshot_range(&sql).await?.end);
    track(&sql, binding, masks, None, journal).await?;
    finish(
        journal,
        Mark {
            xmin,
            position: slot.confirmed,
            time: Timestamp::now(),
        },
        None,
        None,
    );
    info!("took over slot {} at {}", binding.slot, slot.confirmed);
    Ok(())
}

/// The LSN of the first copy's commit: just before the stream's first position, where a real commit
/// may be.
pub fn commit_lsn(start: Position) -> Lsn {
    Lsn(start.0.saturating_sub(1))
}

/// Commits the first copy, whose chain ends at `last`, and begins the history at `mark`.
pub fn finish(
    journal: &mut Builder,
    mark: Mark,
    snapshot: Option<XidSnapshot>,
    last: Option<Cursor>,
) {
    journal.push_event(Event::Commit(Commit {
        xid: Xid::FROZEN,
        lsn: commit_lsn(mark.position),
        end: mark.position,
        time: mark.time,
        sent: mark.time,
        previous: None,
        last,
    }));
    journal.push_event(Event::Began { mark, snapshot });
    journal.push_event(Event::Mark {
        mark,
        settled: Settled {
            next: mark.xmin,
            ..Settled::default()
        },
    });
}

/// The beginning of a journal that follows an earlier one.
pub struct Heir<'a> {
    pub check: Check<'a>,
    pub masks: &'a Masks,
    /// Each table's.
    pub job: Option<Job>,
    /// The tables that the user had taken out of the publication. They stay out.
    pub left: Vec<&'a Candidate>,
}

impl Heir<'_> {
    /// Journals the tables with their shapes, and begins the history at `mark` with no copy.
    pub async fn begin(&self, sql: &Sql, mark: Mark, journal: &mut Builder) -> Result<()> {
        let Check {
            source, binding, ..
        } = self.check;
        let mut replication = Replication::connect(source).await?;
        let (server, _) = self.check.identify(sql, &mut replication).await?;
        sql.begin_snapshot(source.timeout / 2).await?;
        track(sql, binding, self.masks, self.job.clone(), journal).await?;
        let mut catalog = Catalog::default();
        let mut tables = Vec::new();
        for published in binding.followed(sql).await? {
            let Some(mut table) = (journal.state().tables.get(&published.description.oid)).cloned()
            else {
                continue;
            };
            let relation = catalog.describe(sql, &published.description).await?;
            let masker = self.masks.masker(sql, relation, Basis::Snapshot).await?;
            table.shape = Some(masker.relation);
            tables.push(table);
        }
        for table in &self.left {
            if !journal.state().tables.contains_key(&table.oid) {
                tables.push(TableState {
                    membership: Membership::Left,
                    ..TableState::new(table.oid, Fingerprint::of_name(table.name.clone()))
                });
            }
        }
        sql.end_snapshot().await?;
        self.masks.record(journal);
        for table in tables {
            journal.push_event(Event::Table {
                table: Box::new(table),
                job_done: false,
            });
        }
        journal.push_event(Event::Server(server));
        finish(journal, mark, None, None);
        Ok(())
    }
}
