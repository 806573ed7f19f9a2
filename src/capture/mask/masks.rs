//! A pipeline's masks, as capture, backfill and verify share them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tracing::warn;

use super::coverage::{Reach, Verdict};
use super::limit::RowLimit;
use super::masker::TableMasker;
use super::matching::Matching;
use super::rules::{Rule, Rules};
use super::setting::{HashKey, Treatment};
use crate::dead_letter::Letters;
use crate::journal::{Builder, Coverage, JournalState, MaskStamp, Masked};
use crate::postgres::Sql;
use crate::postgres::align::Aligner;
use crate::postgres::columns::{self, CatalogTable};
use crate::row::{Relation, TableOid};
use crate::types::{Error, Result, Xid};

/// Where the description of a table comes from.
#[derive(Clone, Copy)]
pub enum Basis<'a> {
    /// The catalog, under the connection's own snapshot.
    Snapshot,
    /// The stream, which has come as far as this state says.
    Stream(&'a JournalState),
}

/// What a run's settings have done to a table's masks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaskChange {
    Weakened,
    /// It has been sent with values that are hidden now.
    Tightened,
}

/// A handle on the masks and all that they have matched. Its lock is never held across an await or
/// another lock.
#[derive(Clone)]
pub struct Masks(Arc<Shared>, RowLimit);

struct Shared {
    rules: Vec<Rule>,
    /// As `Masked::stamps`.
    stamps: Option<Vec<MaskStamp>>,
    key: Option<HashKey>,
    /// Goes up whenever the coverage grows.
    revision: AtomicU64,
    state: Mutex<State>,
}

struct State {
    /// One for each mask.
    coverage: Vec<Coverage>,
    is_journaled: bool,
    /// Tables of which rows may have been sent with other masks than they have now.
    remasked: BTreeSet<TableOid>,
    /// The remasked tables for which a poll of the catalog is about to journal a job.
    claimed: BTreeSet<TableOid>,
    /// These two are as in `Masked`.
    tightened: BTreeSet<u64>,
    to_resend: BTreeSet<TableOid>,
    /// A poll of the catalog is about to journal the jobs for those two.
    are_changes_claimed: bool,
    /// Every column of the database has been held against the patterns.
    are_patterns_surveyed: bool,
    warned: BTreeSet<(TableOid, String)>,
}

impl Masks {
    /// `journaled` is what they had matched in earlier runs.
    pub fn new(
        rules: Rules,
        journaled: &Masked,
        key: Option<HashKey>,
        row_bytes_max: usize,
    ) -> Self {
        let masked = rules.carry_over(journaled);
        let state = State {
            coverage: masked.coverage,
            is_journaled: false,
            remasked: masked.to_repair,
            claimed: BTreeSet::new(),
            tightened: masked.tightened,
            to_resend: masked.to_resend,
            are_changes_claimed: false,
            are_patterns_surveyed: false,
            warned: BTreeSet::new(),
        };
        let shared = Shared {
            rules: rules.all,
            stamps: masked.stamps,
            key,
            revision: AtomicU64::new(0),
            state: Mutex::new(state),
        };
        Self(Arc::new(shared), RowLimit::new(row_bytes_max))
    }

    /// Lets a row that is too large be skipped.
    pub fn with_letters(mut self, letters: Letters) -> Self {
        self.1.letters = letters;
        self
    }

    /// The same masks for a reader that journals nothing, and must not overlook a skipped row.
    pub fn without_row_limit(&self) -> Self {
        Self(self.0.clone(), RowLimit::new(usize::MAX))
    }

    pub fn is_empty(&self) -> bool {
        self.0.rules.is_empty()
    }

    /// Counts the growths of the coverage. A masker from an earlier revision may mask too little.
    pub fn revision(&self) -> u64 {
        self.0.revision.load(Ordering::SeqCst)
    }

    /// Journals what they have matched. It must come before any row that was masked by it.
    pub fn record(&self, journal: &mut Builder) {
        let mut state = self.0.state.lock();
        if std::mem::replace(&mut state.is_journaled, true) {
            return;
        }
        let masked = Masked {
            coverage: state.coverage.clone(),
            to_repair: &state.remasked | &state.claimed,
            stamps: self.0.stamps.clone(),
            tightened: state.tightened.clone(),
            to_resend: state.to_resend.clone(),
        };
        if journal.state().masked != masked {
            journal.push_masked(masked);
        }
    }

    pub fn note_remasked(&self, oid: TableOid) {
        let mut state = self.0.state.lock();
        state.remasked.insert(oid);
        state.is_journaled = false;
    }

    /// The tables that need a repair because their masks changed. They stay in the journal's list
    /// until `note_repairs_journaled`, so that a crash loses none.
    pub fn claim_repairs(&self) -> BTreeSet<TableOid> {
        let state = &mut *self.0.state.lock();
        state.claimed.append(&mut state.remasked);
        state.claimed.clone()
    }

    /// The tables whose masks this run's settings have changed. It must follow a `survey`, which
    /// finds all that a new mask covers. They too stay until `note_repairs_journaled`.
    pub fn claim_changes(&self) -> BTreeMap<TableOid, MaskChange> {
        let state = &mut *self.0.state.lock();
        state.are_changes_claimed = true;
        let weakened = (state.to_resend.iter()).map(|oid| (*oid, MaskChange::Weakened));
        let tightened = (self.0.rules.iter().zip(&state.coverage))
            .filter(|(rule, _)| state.tightened.contains(&rule.stamp().mask))
            .flat_map(|(_, coverage)| coverage.masked_tables())
            .map(|oid| (oid, MaskChange::Tightened));
        weakened.chain(tightened).collect()
    }

    pub fn note_repairs_journaled(&self) {
        let mut state = self.0.state.lock();
        state.is_journaled &= std::mem::take(&mut state.claimed).is_empty();
        if state.are_changes_claimed {
            state.is_journaled &= std::mem::take(&mut state.tightened).is_empty();
            state.is_journaled &= std::mem::take(&mut state.to_resend).is_empty();
        }
    }

    /// Looks through the whole catalog for what they cover. Run before a table or a column is
    /// detached, renamed or dropped, it makes sure that the mask goes with it.
    pub async fn survey(&self, sql: &Sql, is_new: impl Fn(TableOid) -> bool) -> Result<()> {
        self.survey_patterns(sql).await?;
        while !self.is_empty() {
            let names = self.names();
            let tables = columns::read(sql, &self.tables(|_| true), &[], &names).await?;
            let old = old_tables(&tables, &is_new);
            self.extend(|rule, coverage| match rule {
                Rule::Column(mask) => {
                    Reach { mask, coverage }.absorb(&tables, &|oid| !old.contains(&oid));
                }
                Rule::Pattern(mask) => {
                    let pattern = &mask.pattern;
                    Matching { pattern, coverage }.absorb(&tables);
                }
            });
            if self.names() == names {
                break;
            }
        }
        Ok(())
    }

    /// Gives each pattern the names that it matches anywhere, once in a run. A later column is
    /// found when its table is described.
    async fn survey_patterns(&self, sql: &Sql) -> Result<()> {
        if self.0.state.lock().are_patterns_surveyed {
            return Ok(());
        }
        for (nth, rule) in self.0.rules.iter().enumerate() {
            let Rule::Pattern(mask) = rule else { continue };
            let matches = |table: &_, column: &_| mask.pattern.matches_column(table, column);
            let names = columns::names_matching(sql, matches).await?;
            if names.is_empty() {
                warn!(
                    "--{}-pattern {rule} matches no column; it must match all of \
                     schema.table.column",
                    mask.treatment.setting()
                );
            }
            self.0.state.lock().coverage[nth].names.extend(names);
        }
        self.0.state.lock().are_patterns_surveyed = true;
        Ok(())
    }

    /// The tables that the `wanted` rules cover.
    fn tables(&self, wanted: impl Fn(&Rule) -> bool) -> Vec<TableOid> {
        let state = self.0.state.lock();
        let rules = self.0.rules.iter().zip(&state.coverage);
        (rules.filter(|(rule, _)| wanted(rule)))
            .flat_map(|(_, coverage)| coverage.tables.keys().copied())
            .collect()
    }

    fn names(&self) -> Vec<String> {
        self.0
            .state
            .lock()
            .coverage
            .iter()
            .flat_map(|coverage| coverage.names.iter().cloned())
            .collect()
    }

    /// Lets `work` add to each mask's coverage, and notes what it added.
    fn extend<'a>(&'a self, mut work: impl FnMut(&'a Rule, &mut Coverage)) {
        let state = &mut *self.0.state.lock();
        for (rule, coverage) in self.0.rules.iter().zip(&mut state.coverage) {
            let before = coverage.clone();
            work(rule, coverage);
            if *coverage != before {
                let grown = coverage.tables.iter().filter(|(oid, numbers)| {
                    !numbers.is_empty() && before.tables.get(oid) != Some(numbers)
                });
                state.remasked.extend(grown.map(|(oid, _)| *oid));
                state.is_journaled = false;
                self.0.revision.fetch_add(1, Ordering::SeqCst);
            }
        }
    }

    /// Decides which columns of `source` are masked, and returns its rows' way into the journal.
    pub async fn masker(
        &self,
        sql: &Sql,
        mut source: Relation,
        basis: Basis<'_>,
    ) -> Result<TableMasker> {
        let mut treatments = vec![None; source.columns.len()];
        let mut is_in_doubt = false;
        if !self.is_empty() {
            // A pattern may cover a thousand tables, and none of them bears on another.
            let related = self.tables(|rule| matches!(rule, Rule::Column(_)));
            let tables = columns::read(sql, &[source.oid], &related, &[]).await?;
            let matches = self.judge(&source, &tables, basis, sql.version);
            let is_partition = tables
                .iter()
                .any(|table| table.oid == source.oid && table.is_partition);
            for Match {
                index,
                mask,
                verdict,
            } in matches
            {
                let treatment = self.treatment(&source, index, mask)?;
                treatments[index] = treatments[index].into_iter().chain([treatment]).min();
                let revision = &mut source.columns[index].mask_revision;
                *revision = mask.stamp().revision.max(*revision);
                is_in_doubt |= verdict == Verdict::Doubt;
                if !is_partition {
                    self.warn_once(&source, index, mask, verdict);
                }
            }
        }
        if is_in_doubt {
            self.note_remasked(source.oid);
        }
        Ok(TableMasker::new(
            source,
            treatments,
            is_in_doubt,
            self.0.key.clone(),
            self.1.clone(),
        ))
    }

    fn judge(
        &self,
        source: &Relation,
        tables: &[CatalogTable],
        basis: Basis<'_>,
        version: i32,
    ) -> Vec<Match<'_>> {
        let had_ended = |xid: Xid| match basis {
            Basis::Snapshot => true,
            Basis::Stream(journal_state) => journal_state.had_ended(xid),
        };
        let is_untracked = |oid: TableOid| match basis {
            Basis::Snapshot => false,
            Basis::Stream(journal_state) => !journal_state.tables.contains_key(&oid),
        };
        let old = old_tables(tables, &is_untracked);
        let is_new = |oid: TableOid| is_untracked(oid) && !old.contains(&oid);
        let aligner = tables
            .iter()
            .find(|table| table.oid == source.oid)
            .map(|table| Aligner {
                table,
                had_ended: &had_ended,
                sends_generated: version >= 18_00_00,
            });
        let mut matches = Vec::new();
        self.extend(|rule, coverage| {
            let mask = match rule {
                Rule::Column(mask) => mask,
                Rule::Pattern(mask) => {
                    let pattern = &mask.pattern;
                    let mut matching = Matching { pattern, coverage };
                    matching.absorb(tables);
                    let verdicts = matching.judge(source, tables, aligner.as_ref());
                    return matches.extend(Match::all(source, rule, verdicts, |_| true));
                }
            };
            let mut reach = Reach { mask, coverage };
            reach.absorb(tables, &is_new);
            reach.judge(source, aligner.as_ref(), is_new(source.oid));
            // What the message has taught may bear on the catalog's columns, and so on its own
            // others.
            reach.absorb(tables, &is_new);
            let verdicts = reach.judge(source, aligner.as_ref(), is_new(source.oid));
            matches.extend(Match::all(source, rule, verdicts, |name| reach.knows(name)));
        });
        matches
    }

    /// How a column is masked. A key has to tell rows apart, so a masked column that has become
    /// part of one is hashed.
    fn treatment(&self, source: &Relation, index: usize, mask: &Rule) -> Result<Treatment> {
        match (source.key.contains(&index), &self.0.key) {
            (false, _) => Ok(mask.treatment()),
            (true, Some(_)) => Ok(Treatment::Hash),
            (true, None) => Err(Error::precondition(format!(
                "column {:?} is masked like {}, and is part of the key, \
                 so rows could not be told apart",
                source.columns[index].name, mask
            ))
            .remedy("set PGWAKE_HASH_KEY to a long random text; that column is then hashed")),
        }
    }

    fn warn_once(&self, source: &Relation, index: usize, mask: &Rule, verdict: Verdict) {
        let column = &source.columns[index].name;
        let is_named = match mask {
            Rule::Column(mask) => mask.is_named(source.oid, column),
            Rule::Pattern(mask) => mask.pattern.matches_column(&source.name, column),
        };
        if is_named
            || !self
                .0
                .state
                .lock()
                .warned
                .insert((source.oid, column.clone()))
        {
            return;
        }
        match verdict {
            Verdict::Doubt => warn!(
                "column {column:?} of {} may be {} under another name, \
                 and is masked until that is known",
                source.name, mask
            ),
            _ => warn!(
                "column {column:?} of {} is masked too, since it may hold values of {}",
                source.name, mask
            ),
        }
    }
}

/// A mask that applies to the column with this index.
struct Match<'a> {
    index: usize,
    mask: &'a Rule,
    verdict: Verdict,
}

impl<'a> Match<'a> {
    /// Only a hashed column may be in a key, so a key column with a name that `is_known` is not a
    /// renamed masked one.
    fn all(
        source: &Relation,
        mask: &'a Rule,
        verdicts: Vec<Verdict>,
        is_known: impl Fn(&str) -> bool,
    ) -> Vec<Self> {
        let applies = |&(index, verdict): &(usize, Verdict)| {
            let is_plain_key = verdict == Verdict::Doubt
                && mask.treatment() != Treatment::Hash
                && source.key.contains(&index)
                && is_known(&source.columns[index].name);
            verdict != Verdict::Clear && !is_plain_key
        };
        let found = |(index, verdict)| Self {
            index,
            mask,
            verdict,
        };
        verdicts
            .into_iter()
            .enumerate()
            .filter(applies)
            .map(found)
            .collect()
    }
}

/// The tables that are not new, with every table that shares a partitioned root with one. Either a
/// root or its partitions are tracked, never both.
fn old_tables(tables: &[CatalogTable], is_new: &dyn Fn(TableOid) -> bool) -> BTreeSet<TableOid> {
    let partitions = tables.iter().filter(|table| table.is_partition);
    let parents: BTreeMap<TableOid, TableOid> = partitions
        .filter_map(|table| Some((table.oid, *table.parents.first()?)))
        .collect();
    let root =
        |oid: TableOid| std::iter::successors(Some(oid), |oid| parents.get(oid).copied()).last();
    let oids = || tables.iter().map(|table| table.oid);
    let old_roots: BTreeSet<Option<TableOid>> =
        oids().filter(|oid| !is_new(*oid)).map(root).collect();
    oids()
        .filter(|oid| old_roots.contains(&root(*oid)))
        .collect()
}
