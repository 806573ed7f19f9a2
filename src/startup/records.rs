//! What a pipeline has noted outside its directory, in publications' comments and in the lease on
//! its topic prefix. A directory that is a backup, or has been superseded, knows less than that.

use tracing::{info, warn};

use super::kafka_journal::{ONCE, call};
use crate::capture::SourceBinding;
use crate::datadir::Terms;
use crate::feed::{Owner, Prefix};
use crate::journal::JournalState;
use crate::postgres::{Sql, publication};
use crate::runtime::Shutdown;
use crate::types::Result;

/// The prefix's holder, if that is this pipeline. It asks once, and does without a Kafka that is
/// away, since a slot must be mended or dropped even then.
pub async fn lease(prefix: Option<&Prefix>, binding: &SourceBinding) -> Option<Owner> {
    let prefix = prefix?;
    let holder = |prefix: &Prefix, _: &Shutdown| prefix.holder();
    match call(prefix, ONCE, &Shutdown::default(), holder).await {
        Ok(holder) => holder.filter(|holder| holder.pipeline_id == binding.id),
        Err(error) => {
            warn!(
                "topic prefix {} cannot say whether another directory has gone on: {}",
                prefix.name, error.cause
            );
            None
        }
    }
}

/// The latest terms with the binding's id, unless they are all older than it.
pub async fn latest(
    sql: &Sql,
    prefix: Option<&Prefix>,
    binding: &SourceBinding,
) -> Result<Option<Terms>> {
    let mut all = Vec::new();
    // A later run may have changed to another publication.
    let comments = publication::all_terms(sql).await?;
    for terms in comments.iter().filter(|terms| terms["id"] == *binding.id) {
        all.push(Terms::from_json("the publication's comment", terms)?);
    }
    if let Some(terms) = lease(prefix, binding).await.and_then(|lease| lease.terms) {
        all.push(Terms::from_json("the lease on the topic prefix", &terms)?);
    }
    all.retain(|noted| {
        noted.binding.journal.number >= binding.journal.number
            || noted.binding.changes.revision > binding.changes.revision
    });
    Ok(all.into_iter().reduce(Terms::or_later))
}

/// Takes over the tables and masks of a higher revision, and says whether there was one. Going by
/// its own, a directory would follow a removed table again, and send a masked column in clear.
pub fn learn_changes(own: &mut SourceBinding, noted: &Terms) -> bool {
    if noted.binding.changes.revision <= own.changes.revision {
        return false;
    }
    info!("the tables or masks were changed elsewhere, and that holds here too");
    let mut later = SourceBinding {
        identity: own.identity.clone(),
        slot: own.slot.clone(),
        journal: own.journal.clone(),
        ..noted.binding.clone()
    };
    // A journal that names no masks has its coverage in the order of these.
    let first = own.changes.first_masks.take();
    later.changes.first_masks = first.or_else(|| Some(own.mask_rules().stamps()));
    *own = later;
    true
}

/// Adds what the masks have come to cover elsewhere, and says whether that is anything. A pattern
/// would not match a column again that has been renamed since.
pub fn learn_coverage(state: &mut JournalState, binding: &SourceBinding, noted: &Terms) -> bool {
    let before = binding.mask_rules().carry_over(&state.masked);
    let mut masked = before.clone();
    for (own, other) in masked.coverage.iter_mut().zip(noted.coverage_for(binding)) {
        let grown = own.add(other).into_iter();
        (masked.to_repair).extend(grown.filter(|oid| state.tables.contains_key(oid)));
    }
    let has_grown = masked != before;
    if has_grown {
        state.masked = masked;
    }
    has_grown
}
