//! The start-up decision: a first start, or a resumption. Pure.

use super::bind::{Bound, Catalog, bind, names};
use crate::capture::{Selection, SourceBinding};
use crate::datadir::{DataDir, EarlierStart, Manifest, Phase, SettingValues, SettingsFile};
use crate::postgres::server::Identity;
use crate::postgres::slot::{self, Slot};
use crate::types::{Error, Position, Result};

/// What the data directory holds.
pub struct Stored {
    /// Named in refusals.
    pub directory: DataDir,
    pub manifest: Option<Manifest>,
    pub earlier: EarlierStart,
    pub first_copy: FirstCopy,
}

/// How far the journal has the first copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstCopy {
    /// There is nothing worth keeping.
    Missing,
    /// A part, which can be completed if the slot is still at this position.
    Resumable(Position),
    Done,
}

/// What the settings ask for.
#[derive(Default)]
pub struct Asked {
    pub selection: Selection,
    pub journal_topic: Option<String>,
    pub has_capture: bool,
    pub has_store: bool,
    pub has_feed: bool,
    pub full_rows: bool,
    pub verifies: bool,
    /// The run stops by itself, so it does not wait for a server that is away.
    pub is_finite: bool,
    pub resyncs: bool,
    /// The slot is to wait for the feed.
    pub confirms_delivered: bool,
    pub is_exactly_once: bool,
    pub remembered: SettingValues,
    pub settings_file: Option<SettingsFile>,
}

/// What must be asked of the source before the decision.
pub enum Questions {
    /// A pipeline that only resumes must start with its source away.
    None,
    /// A new address must prove to be the same database before it replaces the remembered one.
    Identity,
    FirstStart {
        selection: Box<Selection>,
        /// The slot of an unfinished first copy that may be resumed.
        resumable_slot: Option<String>,
    },
}

/// The source's answers to `Questions`.
pub enum SourceFacts {
    None,
    Identity(Identity),
    FirstStart {
        catalog: Box<Catalog>,
        resumable_slot: Option<Slot>,
    },
}

/// What start-up is to do.
#[derive(Debug)]
pub struct Plan {
    /// Throw an unfinished first start away, slot and all. It holds even if the new one is refused,
    /// or that slot would keep WAL for nothing.
    pub discards_unfinished: bool,
    pub action: Result<Action>,
}

/// How the pipeline goes on.
#[derive(Debug)]
pub enum Action {
    Begin(Box<Bound>),
    Resume(Box<Manifest>),
}

/// The servers that must answer before the run starts. A pipeline that is meant to go on waits for
/// the others later, with the journal taking the changes.
#[derive(Debug, PartialEq, Eq)]
pub struct Checks {
    pub kafka: bool,
    pub store: bool,
}

impl FirstCopy {
    pub fn is_resumable(self) -> bool {
        matches!(self, Self::Resumable(_))
    }
}

impl Stored {
    /// Whether no first copy is durable yet. The journal decides that, not the manifest: once the
    /// copy's commit is there the feed may have sent it.
    pub fn is_first_start(&self) -> bool {
        let is_copying =
            |manifest: &Manifest| manifest.phase.is_copying() && self.first_copy != FirstCopy::Done;
        self.manifest.as_ref().is_none_or(is_copying)
    }

    /// What a first start follows: what is asked, and what earlier ones gave beyond that. A flag
    /// that is missing must not widen the list of tables, or take a mask away.
    pub fn selection(&self, asked: &Asked) -> Selection {
        // The manifest may be from another directory. The file is never older than it.
        let earlier = match &self.manifest {
            Some(manifest) => self.earlier.selection.after(&manifest.binding.selection()),
            None => self.earlier.selection.clone(),
        };
        let mut selection = asked.selection.with_shadowed_masks().after(&earlier);
        let has_named_slot = |last: &&SourceBinding| {
            !last.taken_over && last.slot != slot::default_name(&last.identity.database)
        };
        if let Some(last) = self.last_binding().filter(has_named_slot) {
            selection.slot.get_or_insert_with(|| last.slot.clone());
        }
        selection
    }

    /// What a start that resumes is to change. One that adopted or joined the pipeline may have
    /// ended before the binding had what it gave.
    pub fn later_selection(&self, asked: &Asked) -> Selection {
        match self.is_first_start() || self.earlier.selection.is_empty() {
            true => asked.selection.clone(),
            false => (asked.selection.with_shadowed_masks()).after(&self.earlier.selection),
        }
    }

    /// Adds to a refusal of `selection` that it may be about something not given this time.
    pub fn explain(&self, selection: &Selection, asked: &Asked, error: Error) -> Error {
        let is_given = |given: &Selection| selection.has_scope_of(given);
        let asked = &asked.selection;
        match error.is_retryable() || is_given(asked) || is_given(&asked.with_shadowed_masks()) {
            true => error,
            false => mention_earlier_start(&self.directory, error),
        }
    }

    /// That of the latest start that came so far.
    pub fn last_binding(&self) -> Option<&SourceBinding> {
        let of_manifest = self.manifest.as_ref().map(|manifest| &manifest.binding);
        of_manifest.or(self.earlier.binding.as_ref())
    }

    /// An unfinished first copy that fits `selection`, and the position at which its slot must be.
    fn resumable(&self, selection: &Selection) -> Option<(&Manifest, Position)> {
        let FirstCopy::Resumable(position) = self.first_copy else {
            return None;
        };
        let manifest = self.manifest.as_ref()?;
        (manifest.binding.serves(selection)).then_some((manifest, position))
    }
}

/// Refuses settings that contradict each other or the directory. It needs no server, so it can come
/// before anyone is fenced.
pub fn check(stored: &Stored, asked: &Asked) -> Result<()> {
    if asked.full_rows && !asked.has_store {
        return Err(
            Error::invalid_input("--full-rows takes old rows from the store")
                .remedy("pass --store sqlite, and run the feed together with apply"),
        );
    }
    if asked.confirms_delivered && !(asked.has_feed && asked.is_exactly_once) {
        return Err(
            Error::invalid_input("--confirm kafka waits for the feed's transactions")
                .remedy("pass --kafka with --delivery exactly-once, or --confirm journal"),
        );
    }
    if asked.verifies && !(asked.has_store && asked.has_capture) {
        return Err(
            Error::invalid_input("--verify-every compares the store with the source")
                .remedy("run capture together with a store, or pass --verify-every 0"),
        );
    }
    let Some(manifest) = &stored.manifest else {
        return Ok(());
    };
    let directory = &stored.directory;
    if manifest.phase == Phase::Dropped && !asked.resyncs {
        let cause = format!("the slot of {directory} has been dropped");
        return Err(Error::precondition(cause).remedy(
            "where capture runs, `pgwake run --resync` makes a new one and sends what differs",
        ));
    }
    if manifest.journal_topic != asked.journal_topic {
        let topic = manifest.journal_topic.as_ref();
        let place = topic.map_or("local files".into(), |name| format!("topic {name}"));
        let cause = format!("the journal of {directory} is in {place}");
        let remedy = match manifest.phase.is_copying() {
            true => "let the first copy finish there, or give it up with `pgwake drop`",
            false => {
                "move it where capture runs; an empty directory then joins it in its new place"
            }
        };
        return Err(Error::invalid_input(cause).remedy(remedy));
    }
    Ok(())
}

pub fn questions(stored: &Stored, asked: &Asked) -> Questions {
    if !asked.has_capture {
        return Questions::None;
    }
    match &stored.manifest {
        Some(manifest) if !stored.is_first_start() => {
            let has_moved = manifest.settings.get("source") != asked.remembered.get("source");
            if has_moved {
                Questions::Identity
            } else {
                Questions::None
            }
        }
        _ => {
            let selection = stored.selection(asked);
            let resumable = stored.resumable(&selection);
            let resumable_slot = resumable.map(|(manifest, _)| manifest.binding.slot.clone());
            Questions::FirstStart {
                selection: Box::new(selection),
                resumable_slot,
            }
        }
    }
}

/// For settings that have passed `check`. `pipeline_id` is for a new pipeline.
pub fn plan(
    stored: &Stored,
    asked: &Asked,
    source: SourceFacts,
    pipeline_id: String,
) -> Result<Plan> {
    let keeping = |manifest: Manifest| Plan {
        discards_unfinished: false,
        action: Ok(Action::Resume(Box::new(manifest))),
    };
    let (mut catalog, resumable_slot) = match source {
        SourceFacts::None => return resume(stored, asked, None).map(keeping),
        SourceFacts::Identity(found) => return resume(stored, asked, Some(&found)).map(keeping),
        SourceFacts::FirstStart {
            catalog,
            resumable_slot,
        } => (*catalog, resumable_slot),
    };
    let selection = stored.selection(asked);
    if let Some(unfinished) = &stored.manifest {
        let resumable = stored.resumable(&selection);
        // A slot of the same name on another server is somebody else's.
        if resumable.is_some() || !unfinished.binding.taken_over {
            unfinished.binding.identity.check_same(&catalog.identity)?;
        }
        if let Some(((_, position), slot)) = resumable.zip(resumable_slot)
            && !slot.lost
            && slot.confirmed == position
        {
            return Ok(keeping(unfinished.clone()));
        }
        leave_out_discarded(&mut catalog, &unfinished.binding, &selection);
    }
    let is_same_source =
        |last: &&SourceBinding| last.identity.check_same(&catalog.identity).is_ok();
    let bound_before = stored
        .last_binding()
        .filter(is_same_source)
        .map_or(&[][..], |last| &last.masks);
    let action = match bind(&selection, bound_before, catalog, pipeline_id) {
        Ok(bound) => Ok(Action::Begin(Box::new(bound))),
        Err(error) => Err(stored.explain(&selection, asked, error)),
    };
    Ok(Plan {
        discards_unfinished: stored.manifest.is_some(),
        action,
    })
}

fn resume(stored: &Stored, asked: &Asked, identity: Option<&Identity>) -> Result<Manifest> {
    let Some(mut manifest) = stored.manifest.clone() else {
        return Err(Error::not_found("there is no journal to read"));
    };
    if !asked.has_capture {
        return Ok(manifest);
    }
    if stored.first_copy != FirstCopy::Done {
        let cause = format!("the journal of {} is gone", stored.directory);
        return Err(Error::not_found(cause)
            .remedy("restore it; or start with `pgwake run --resync`, which begins another"));
    }
    manifest.phase = Phase::Following;
    manifest.binding.check_selection(&asked.selection)?;
    if let Some(identity) = identity {
        manifest.binding.identity.check_same(identity)?;
    }
    Ok(manifest)
}

/// Makes `catalog` what it will be once the unfinished start's slot and publication are dropped.
fn leave_out_discarded(catalog: &mut Catalog, unfinished: &SourceBinding, selection: &Selection) {
    if unfinished.taken_over {
        return;
    }
    let (slot, publication) = names(selection, &catalog.identity);
    if slot == unfinished.slot {
        catalog.slot = Ok(None);
    }
    if publication == unfinished.publication && unfinished.tables.is_some() {
        catalog
            .publication
            .take_if(|existing| existing.made_by_pgwake);
    }
}

fn mention_earlier_start(directory: &DataDir, error: Error) -> Error {
    let kept = format!(
        "an earlier start's tables and masks are kept; to do without them, delete {}",
        directory.selection().display()
    );
    let remedy = match &error.remedy {
        Some(remedy) => format!("{remedy} ({kept})"),
        None => kept,
    };
    error.remedy(remedy)
}

impl Asked {
    /// `last` is the manifest as the last run left it.
    pub fn checks(&self, last: &Manifest) -> Checks {
        let has_changed = |name: &str| last.settings.get(name) != self.remembered.get(name);
        Checks {
            kafka: self.has_capture && (self.is_finite || !last.has_feed),
            store: self.is_finite || has_changed("store") || has_changed("index-prefix"),
        }
    }

    /// The manifest of this run. A stage without capture keeps the source that it was told of.
    pub fn update(&self, mut last: Manifest) -> Manifest {
        let source = last.settings.remove_entry("source");
        Manifest {
            settings: source.into_iter().chain(self.remembered.clone()).collect(),
            settings_file: self.settings_file.clone(),
            has_capture: self.has_capture,
            has_store: self.has_store,
            has_feed: self.has_feed,
            full_rows: self.full_rows,
            halt: None,
            ..last
        }
    }
}
