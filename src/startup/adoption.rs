//! A new directory that takes the place of a lost one: which slot it may adopt, and on what terms.
//!
//! Two facts are needed. That the slot is pgwake's shows in the publication's comment, in the lease
//! on the topic prefix, or in its name. That it is this pipeline's shows only in a destination that
//! the lost directory had. Without the second, the operator must say so: the other directory may
//! merely be stopped.

use tracing::{info, warn};

use super::bind::bind;
use super::kafka_journal::{UNTIL_SHUTDOWN, call};
use super::{namesakes, ownership, survey};
use crate::capture::{Selection, SourceBinding};
use crate::datadir::{DataDir, Manifest, NewJournal, Phase, Recovery, Terms};
use crate::feed::Prefix;
use crate::journal::Masked;
use crate::postgres::server::{self, Identity};
use crate::postgres::{Source, Sql, candidates, publication, slot};
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::types::{Error, Result};

/// What the source says of the slot that a first start would create.
struct Remains {
    identity: Identity,
    slot: String,
    has_slot: bool,
    /// From the comment of a publication that goes with that slot.
    terms: Option<Terms>,
    /// Its name or its publication is one that only pgwake gives.
    looks_own: bool,
}

/// `None` if there is neither the slot nor a publication that names it.
async fn find_remains(source: &Source, selection: &Selection) -> Result<Option<Remains>> {
    let sql = Sql::connect(source).await?;
    server::check(&sql).await?;
    let usual = slot::default_name(&server::database(&sql).await?);
    let slot = selection.slot.as_ref().unwrap_or(&usual);
    let publication = selection.publication.as_ref().unwrap_or(slot);
    let all = publication::all_terms(&sql).await?;
    let all = all.iter().filter(|terms| terms["slot"] == **slot);
    let all = all.map(|terms| Terms::from_json("the publication's comment", terms));
    // A former publication may still be there.
    let terms = (all.collect::<Result<Vec<_>>>()?.into_iter()).reduce(Terms::or_later);
    let has_slot = (slot::find(&sql, slot).await?).is_some_and(|slot| slot.fits);
    if !has_slot && terms.is_none() {
        return Ok(None);
    }
    let found = publication::find(&sql, publication).await?;
    let is_own_publication = found.is_some_and(|it| it.made_by_pgwake && it.pipeline().is_none());
    Ok(Some(Remains {
        identity: server::identity(source).await?,
        slot: slot.clone(),
        has_slot,
        terms,
        looks_own: *slot == usual || (is_own_publication && slot == publication),
    }))
}

/// The terms in the lease on the topic prefix, if that is held for this slot.
async fn leased_terms(
    remains: &Remains,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<Terms>> {
    let Some(prefix) = ownership::prefix_of(config) else {
        return Ok(None);
    };
    prefix.cluster.check()?;
    let holder = |prefix: &Prefix, _: &Shutdown| prefix.holder();
    let holder = call(&prefix, UNTIL_SHUTDOWN, shutdown, holder).await?;
    let what = format!("the lease on prefix {}", prefix.name);
    let terms = holder.and_then(|holder| holder.terms);
    let terms = terms.map(|terms| Terms::from_json(&what, &terms));
    Ok(terms.transpose()?.filter(|terms| {
        terms.binding.slot == remains.slot
            && (terms.binding.identity.check_same(&remains.identity)).is_ok()
    }))
}

/// The lost pipeline's terms, and the destination that proves them to be this one's.
async fn prove(
    remains: &Remains,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<(Option<Terms>, Option<String>)> {
    let by_lease = Some(format!("topic prefix {}", config.topic_prefix()));
    Ok(
        match (
            remains.terms.clone(),
            leased_terms(remains, config, shutdown).await?,
        ) {
            (None, Some(leased)) => (Some(leased), by_lease),
            (Some(noted), Some(leased)) if noted.binding.id == leased.binding.id => {
                (Some(noted.or_later(leased)), by_lease)
            }
            (Some(noted), _) => {
                let is_here = noted.binding.identity.check_same(&remains.identity).is_ok();
                let store = config.store.as_ref().filter(|_| is_here);
                let is_its = store.map(|store| store.belongs_to(&noted.binding.id));
                let by_store = is_its.transpose()?.filter(|is_its| *is_its);
                (Some(noted), by_store.map(|_| "the store".into()))
            }
            (None, None) => (None, None),
        },
    )
}

/// Gives an empty directory the manifest of the pipeline whose slot it adopts. Says whether it
/// does.
pub async fn decide(
    directory: &DataDir,
    selection: &Selection,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<bool> {
    let Some(source) = &config.source else {
        return Ok(false);
    };
    let Some(remains) = find_remains(source, selection).await? else {
        return Ok(false);
    };
    let (terms, proof) = prove(&remains, config, shutdown).await?;
    let name = &remains.slot;
    let is_own = remains.has_slot && (terms.is_some() || remains.looks_own);
    if proof.is_none() && !is_own {
        return Ok(false);
    }
    let sql = Sql::connect(source).await?;
    slot::find_idle(&sql, name).await?;
    if proof.is_none() && !selection.take_over {
        let cause = format!("replication slot {name} already exists, and is another directory's");
        return Err(Error::precondition(cause).remedy(
            "if that directory is lost, adopt its slot with --take-over; \
             or else choose another with --slot",
        ));
    }
    let mut terms = match terms {
        Some(terms) => terms,
        None => {
            warn!("slot {name} has no record of its masks, so only those that are given now hold");
            Terms::new(&bind_anew(source, selection).await?, &Masked::default())
        }
    };
    let binding = &mut terms.binding;
    binding.check_hash_key(selection)?;
    if binding.identity.system != remains.identity.system {
        binding.changes.forget_publications();
    }
    // The database may have been dropped, and restored from a dump under its old name.
    if !remains.has_slot && namesakes::has_lost_tables(&sql, &terms.masked).await? {
        namesakes::bind_masks(&sql, binding, &mut terms.masked, None).await?;
    }
    binding.identity.system = remains.identity.system;
    binding.identity.database = remains.identity.database;
    binding.journal.advance(0);
    if let Some(store) = &config.store {
        store.check_is_free(&binding.id)?;
    }
    let mut manifest = Manifest::new(terms.binding, Phase::Following, None);
    manifest.has_capture = true;
    manifest.settings = config.remembered.clone();
    manifest.recovery = Some(Recovery::NewJournal(Box::new(NewJournal {
        masked: terms.masked,
        ..NewJournal::default()
    })));
    ownership::acquire(&manifest, true, config, shutdown).await?;
    match proof {
        Some(proof) => info!("adopting slot {name}, whose pipeline has {proof}"),
        None => info!("adopting slot {name}"),
    }
    directory.save_manifest(&manifest).map(|()| true)
}

/// For a slot of the first release, which noted nothing.
async fn bind_anew(source: &Source, selection: &Selection) -> Result<SourceBinding> {
    let mut selection = Selection {
        take_over: false,
        ..selection.clone()
    };
    let sql = Sql::connect(source).await?;
    let mut catalog = survey::catalog(source, &sql, &selection).await?;
    catalog.slot = Ok(None);
    // It stays pgwake's own, whether or not the operator has named it.
    let is_own = (catalog.publication.as_ref()).is_some_and(|found| found.made_by_pgwake);
    let name = selection.publication.take_if(|_| is_own);
    if name.is_some() {
        catalog.candidates = candidates(&sql).await?;
    }
    let id = format!("{:016x}", fastrand::u64(..));
    let mut binding = bind(&selection, &[], catalog, id)?.binding;
    binding.publication = name.unwrap_or(binding.publication);
    Ok(binding)
}
