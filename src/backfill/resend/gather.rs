//! Finds the keys that are owed a delete: in the store, or without one, on the source.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::deletes::{Deletes, visit_changes};
use super::key_spool::{KeySpool, Keys};
use super::ledger::has_key_of;
use crate::backfill::catch_up::reader_from;
use crate::backfill::context::ReplicaAccess;
use crate::backfill::link::Link;
use crate::journal::{Audience, Clearance, GoneKeys, Membership, Op, TableState};
use crate::postgres::Part;
use crate::replica::{Outgoing, Scope, Snapshot, StoreSnapshot};
use crate::row::{Origin, Projection, Relation, TableOid, Tuple, TupleWriter};
use crate::runtime::blocking;
use crate::types::{Error, Result};

const LOST_TO_VACUUM: &str = "vacuum may have removed some of the rows whose keys are gone";
const NEEDS_A_STORE: &str = "without a store, not every key that is gone can be known";

/// The keys that could be found.
pub struct Gathered {
    /// `None` once they are known to be over the limit.
    pub deletes: Option<Deletes>,
    /// Why there may be others.
    pub doubt: Option<&'static str>,
}

/// One table's search.
pub struct Gathering<'a, S> {
    pub link: &'a Link<'a, S>,
    pub table: &'a TableState,
    /// The tracked tables that have one of its topics now.
    pub holders: &'a [&'a TableState],
    pub limit: Option<u64>,
}

impl<S: ReplicaAccess> Gathering<'_, S> {
    pub async fn run(&self) -> Result<Gathered> {
        let context = self.link.context;
        let keys = Keys::new(&self.table.topic.gone, &context.topics, context.consumers);
        let spool = KeySpool::new(&context.scratch, keys)?;
        let mut gathered = match context.replica_access.has_store() {
            true => self.search_store(spool).await?,
            false => self.search_source(spool).await?,
        };
        if let Some(deletes) = &mut gathered.deletes {
            deletes.catch_up(&context.journal)?;
        }
        let is_over = |deletes: &mut Deletes| self.limit.is_some_and(|most| deletes.count() > most);
        gathered.deletes.take_if(is_over);
        Ok(gathered)
    }

    async fn search_store(&self, spool: KeySpool) -> Result<Gathered> {
        let _pin = self.link.context.replica_access.pin();
        let store = self.link.store(Scope::AllTables).await?;
        let is_followed = |table: &&TableState| table.membership == Membership::Published;
        let needed = self.holders.iter().copied().chain([self.table]);
        let needed: Vec<TableOid> = needed.filter(is_followed).map(|table| table.oid).collect();
        let mut tables = store.tables();
        if let Some(table) =
            tables.find(|table| table.stale.is_some() && needed.contains(&table.relation.oid))
        {
            return Err(Error::unavailable(format!(
                "{} needs a repair",
                table.name()
            )));
        }
        drop(tables);
        let gone = self.table.topic.gone.clone();
        // The horizon is held for them, except while they are withheld.
        let is_passed = |gone: &GoneKeys| store.horizon().position > gone.from;
        let doubt = gone.iter().any(is_passed).then_some(LOST_TO_VACUUM);
        let (oid, limit) = (self.table.oid, self.limit);
        let deletes = blocking(move || stored_keys(&store, oid, &gone, limit, spool)).await?;
        Ok(Gathered {
            deletes,
            doubt: doubt.filter(|_| self.table.topic.clearance == Clearance::Requested),
        })
    }

    /// The old keys are those of the source's rows, and of the rows that the stream has updated or
    /// deleted under another key or name.
    async fn search_source(&self, mut spool: KeySpool) -> Result<Gathered> {
        let link = self.link;
        let from = link.seen_up_to().await?;
        if from < link.injector.position() {
            return Err(Error::busy("a commit is not visible on the source yet"));
        }
        let mut is_complete = self.table.membership == Membership::Published
            && self.add_source_keys(&mut spool).await?;
        // The journal then has every commit that the snapshot saw.
        (link.injector)
            .write(link.sql, Audience::Feed, Vec::new(), Vec::new())
            .await?;
        for (nth, gone) in self.table.topic.gone.iter().enumerate() {
            is_complete &= self.add_journaled_keys(&mut spool, nth, gone)?;
        }
        let mut holders = BTreeSet::new();
        for holder in self.holders {
            holders.insert(holder.oid);
            let shape = holder.shape.as_ref();
            if holder.membership != Membership::Published
                || shape.is_some_and(|shape| spool.keys.maker(shape).is_none())
            {
                continue;
            }
            let (reading, relation) = link.read(holder.oid).await?;
            let Some(maker) = spool.keys.maker(&relation) else {
                return Err(Error::unavailable("its topic's table has been altered"));
            };
            let spare = |tuple: Tuple<'_>| match maker.key_of(tuple)? {
                Some(key) => spool.spare(&key),
                None => Ok(()),
            };
            reading.read(&Part::All, spare).await?;
        }
        Ok(Gathered {
            deletes: Some(Deletes::new(spool, from, holders)),
            doubt: (!is_complete).then_some(NEEDS_A_STORE),
        })
    }

    /// Says whether the source's rows still have the columns of every old key.
    async fn add_source_keys(&self, spool: &mut KeySpool) -> Result<bool> {
        let gone = &self.table.topic.gone;
        let (reading, relation) = self.link.read(self.table.oid).await?;
        let old_key = |(nth, gone): (usize, &GoneKeys)| {
            Some((nth, OldKey::of(&relation, &gone.shape)?.projection))
        };
        let known: Vec<_> = gone.iter().enumerate().filter_map(old_key).collect();
        let mut writer = TupleWriter::default();
        let add = |tuple: Tuple<'_>| {
            known.iter().try_for_each(|(nth, projection)| {
                spool.add(*nth, 0, projection.tuple(tuple, &mut writer)?)
            })
        };
        match known.is_empty() {
            true => reading.end().await?,
            false => reading.read(&Part::All, add).await?,
        }
        Ok(known.len() == gone.len())
    }

    /// Says whether the journal has the old key of every row that has gone since `gone` began.
    fn add_journaled_keys(
        &self,
        spool: &mut KeySpool,
        nth: usize,
        gone: &GoneKeys,
    ) -> Result<bool> {
        let journal = &self.link.context.journal;
        let Ok(mut reader) = reader_from(journal, gone.from) else {
            return Ok(false);
        };
        let mut is_complete = true;
        let mut writer = TupleWriter::default();
        let mut last: Option<(Arc<Relation>, Option<OldKey>)> = None;
        visit_changes(&mut reader, gone.from, |relation, op| {
            if relation.oid != self.table.oid {
                return Ok(());
            }
            is_complete &= op != Op::Truncate;
            let Some((Some(old), _)) = op.images() else {
                return Ok(());
            };
            if keeps_keys(&gone.shape, relation) {
                return Ok(());
            }
            last.take_if(|(known, _)| !Arc::ptr_eq(known, relation));
            let made = || (relation.clone(), OldKey::of(relation, &gone.shape));
            match last.get_or_insert_with(made) {
                (_, Some(key)) if key.is_in_old_rows => {
                    spool.add(nth, 0, key.projection.tuple(old, &mut writer)?)?;
                }
                _ => is_complete = false,
            }
            Ok(())
        })?;
        Ok(is_complete)
    }
}

/// The way from a row to the key that it had under another shape.
struct OldKey {
    projection: Projection,
    /// The stream sends those columns of a row that is updated or deleted.
    is_in_old_rows: bool,
}

impl OldKey {
    /// `None` if a column of the `old` key is gone, or may have other values `now`.
    fn of(now: &Arc<Relation>, old: &Arc<Relation>) -> Option<Self> {
        let projection = Projection::new(now, old);
        let mut is_in_old_rows = true;
        for &place in &old.record_key {
            let Origin::Column { index, .. } = projection.origins()[place] else {
                return None;
            };
            let has_labels = now.columns[index].renamed_labels == old.columns[place].renamed_labels;
            (projection.is_exact(place) && has_labels).then_some(())?;
            is_in_old_rows &= now.full_identity || now.key.is_empty() || now.key.contains(&index);
        }
        Some(Self {
            projection,
            is_in_old_rows,
        })
    }
}

/// Whether each row has the same topic and the same key under both.
fn keeps_keys(old: &Relation, new: &Relation) -> bool {
    let mut pairs = old.record_key_columns().zip(new.record_key_columns());
    old.name == new.name
        && has_key_of(old, new)
        && pairs.all(|(old, new)| old.is(new) && old.renamed_labels == new.renamed_labels)
}

/// `None` as soon as they are known to be more than `limit`. It blocks.
fn stored_keys(
    store: &Snapshot,
    oid: TableOid,
    gone: &[GoneKeys],
    limit: Option<u64>,
    mut spool: KeySpool,
) -> Result<Option<Deletes>> {
    let now = store.checkpoint().position;
    let outgoing = |table| Outgoing { store, table };
    let holders = store.tables().filter(|table| !table.replaced);
    let holders: Vec<_> = holders
        .filter_map(|table| Some((outgoing(table), spool.keys.maker(&table.relation)?)))
        .collect();
    let mut most = limit.unwrap_or(u64::MAX);
    for (holder, _) in holders.iter().filter(|_| limit.is_some()) {
        most = most.saturating_add(holder.count(u64::MAX)?);
    }
    let table = store.tables().find(|table| table.relation.oid == oid);
    for (nth, gone) in gone.iter().enumerate() {
        let window = (gone.from, gone.to.unwrap_or(now));
        let visited = table.map(outgoing).map_or(Ok(()), |table| {
            // Its present rows would only be spared again.
            let only_ended =
                !table.table.replaced && keeps_keys(&gone.shape, &table.table.relation);
            table.visit_between(window, only_ended, &gone.shape, |row| {
                spool.add(nth, row.age, row.tuple)?;
                match spool.count() > most {
                    true => Err(Error::cancelled("over the limit")),
                    false => Ok(()),
                }
            })
        });
        if spool.count() > most {
            return Ok(None);
        }
        visited?;
    }
    for (holder, maker) in &holders {
        if spool.count() > 0 {
            holder.visit_between((now, now), false, &holder.table.relation, |row| {
                (maker.key_of(row.tuple)?).map_or(Ok(()), |key| spool.spare(&key))
            })?;
        }
    }
    let holders = holders.iter().map(|(holder, _)| holder.table.relation.oid);
    Ok(Some(Deletes::new(spool, now, holders.collect())))
}
