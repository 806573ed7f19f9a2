//! Gives a pipeline that resumes the tables, publication and masks that its settings now ask for.
//!
//! It changes the binding alone, and at most creates a publication. Once the manifest is durable,
//! capture and the schema watch carry the change out from what they find in the journal, so a kill
//! at any moment leaves either the old pipeline or the new one.

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use super::bind::{Catalog, SourceTable, choose};
use super::relist::{List, Wish, followed};
use super::remask::{Columns, Notes, remask, to_look_up};
use super::survey;
use crate::capture::{FormerPublication, Pattern, Selection, SourceBinding};
use crate::datadir::{DataDir, Manifest, Terms};
use crate::dead_letter::LetterFile;
use crate::journal::{Journal, JournalState, Membership};
use crate::postgres::{
    Candidate, Source, Sql, fingerprints, lineages, publication, sent_alike, xacts,
};
use crate::row::TableOid;
use crate::runtime::failpoint;
use crate::types::{Context, Position, Result};

/// It asks the source nothing unless tables change, or a column is to get a stricter mask.
pub async fn rebind(
    manifest: &mut Manifest,
    directory: &DataDir,
    source: &Source,
    asked: &Selection,
) -> Result<()> {
    let journal_state = || Journal::observe(&directory.journal())?.state();
    let old = &mut manifest.binding;
    if old.changes.former.is_some() {
        forget_former(old, &journal_state()?);
    }
    let mut new = old.clone();
    new.patterns = asked.patterns_after(&old.patterns);
    let revision = old.changes.revision.saturating_add(1);
    let wish = Wish::of(old, asked);
    let masks = to_look_up(old, asked);
    let mut notes = Notes::default();
    if wish == Wish::Nothing && new.patterns == old.patterns && masks.is_empty() {
        remask(&mut new, asked, &Columns::default(), revision, &mut notes)?;
    } else {
        let sql = Sql::connect(source).await;
        let mut change = Change {
            sql: sql.context(|| "cannot change the tables or masks")?,
            source,
            state: journal_state()?,
            old,
            new: &mut new,
            notes: &mut notes,
        };
        let selection = Selection {
            masks,
            ..change.selection(&wish, asked)
        };
        change.carry_out(&wish, &selection, asked, revision).await?;
    }
    if new.tables.is_none() && asked.publication.is_none() && !asked.tables.is_empty() {
        notes.warnings.push(format!(
            "--table is ignored, since publication {} is not pgwake's own; narrow it with \
             --include, or leave it with --unset publication",
            new.publication
        ));
    }
    notes.warnings.iter().for_each(|warning| warn!("{warning}"));
    notes.changes.iter().for_each(|change| info!("{change}"));
    clear_letters(directory, old, &new, || Ok(journal_state()?.position))?;
    if new != *old {
        new.changes.revision = revision;
        *old = new;
    }
    Ok(())
}

/// If the masks change, keeps the values of all that the journal has so far out of dead letters.
pub fn clear_letters(
    directory: &DataDir,
    old: &SourceBinding,
    new: &SourceBinding,
    journal_end: impl FnOnce() -> Result<Position>,
) -> Result<()> {
    if new.mask_rules().stamps() == old.mask_rules().stamps() {
        return Ok(());
    }
    LetterFile::create(&directory.dead_letters())?.note_mask_change(journal_end()?)
}

/// Forgets a former publication once the stream is past it, and a poll has placed the tables in the
/// present one.
fn forget_former(binding: &mut SourceBinding, state: &JournalState) {
    binding.changes.former.take_if(|former| {
        let is_placed = |(oid, place): (&TableOid, &u64)| {
            (state.tables.get(oid)).is_some_and(|table| table.fingerprint.place() == *place)
        };
        !former.is_needed(state)
            && (former.shared.is_empty() || former.shared.iter().any(is_placed))
    });
}

/// One change of a binding that needs the source.
struct Change<'a> {
    sql: Sql,
    source: &'a Source,
    state: JournalState,
    old: &'a SourceBinding,
    new: &'a mut SourceBinding,
    notes: &'a mut Notes,
}

impl Change<'_> {
    /// The tables and the publication, as a first start would have to be given them.
    fn selection(&self, wish: &Wish, asked: &Selection) -> Selection {
        let kept = self.old.selection().tables;
        let is_ours = self.old.tables.is_some();
        let (publication, tables) = match wish {
            Wish::Nothing => ((!is_ours).then(|| self.old.publication.clone()), kept),
            Wish::List(tables) => (None, tables.clone()),
            Wish::Publication(None) if asked.tables.is_empty() && !asked.clears("table") => {
                (None, kept)
            }
            Wish::Publication(name) => (name.clone(), asked.tables.clone()),
        };
        Selection {
            tables,
            publication,
            patterns: self.new.patterns.clone(),
            slot: Some(self.old.slot.clone()),
            ..Selection::default()
        }
    }

    async fn carry_out(
        &mut self,
        wish: &Wish,
        selection: &Selection,
        asked: &Selection,
        revision: u32,
    ) -> Result<()> {
        let mut catalog = survey::catalog(self.source, &self.sql, selection).await?;
        self.old.identity.check_same(&catalog.identity)?;
        let noted = catalog.publication.as_ref().and_then(|it| it.pipeline());
        if matches!(wish, Wish::Publication(_)) && noted.is_some_and(|it| it.id == self.old.id) {
            // It is a former one, or a start that was killed or refused has left it.
            catalog.other_slot = None;
            (catalog.publication).take_if(|_| !selection.tables.is_empty());
        }
        let followed = match wish {
            Wish::Publication(name) => self.choose_publication(name, selection, &catalog)?,
            _ if self.old.tables.is_none() => catalog.published.clone()?,
            _ => self.relist(wish, selection, &catalog.candidates).await?,
        };
        let columns = Columns {
            targets: catalog.mask_targets,
            followed,
        };
        remask(self.new, asked, &columns, revision, self.notes)?;
        // Only now that nothing above can refuse.
        if let Wish::Publication(_) = wish {
            self.hand_over(&catalog.candidates).await?;
        }
        if self.new.patterns != self.old.patterns {
            self.note_patterns().await?;
        }
        Ok(())
    }

    /// The tables that are followed through pgwake's own publication, once it has the new list.
    async fn relist(
        &mut self,
        wish: &Wish,
        selection: &Selection,
        all: &[Candidate],
    ) -> Result<Vec<SourceTable>> {
        let before = self.old.selection().tables;
        let mut list = List::new(selection, &before, all, &mut self.notes.warnings)?;
        if *wish == Wish::Nothing {
            // One that was renamed, or added by hand, stays for as long as the list does.
            list.wanted
                .extend(&self.members().await? - &self.old.changes.removed);
        } else {
            let names = list.listed.iter().map(ToString::to_string);
            self.notes.changes.push(match selection.tables.is_empty() {
                true => "every table is followed from now on".into(),
                false => format!("the tables are now {}", Vec::from_iter(names).join(", ")),
            });
            self.new.tables = Some(list.listed);
            self.new.takes_all = selection.tables.is_empty();
            self.remove_all_but(&list.wanted).await?;
        }
        Ok(followed(selection, all, &list.wanted))
    }

    /// Every table that the old publication has, had, or was to get back.
    async fn members(&self) -> Result<BTreeSet<TableOid>> {
        let name = &self.old.publication;
        let published = fingerprints::observe(&self.sql, name).await?.into_keys();
        let found = publication::find(&self.sql, name).await?;
        let withdrawn = found
            .into_iter()
            .flat_map(|found| found.withdrawn.tables.into_keys());
        let tracked = self.state.tables.values();
        let tracked = tracked.filter(|table| table.membership != Membership::Dropped);
        Ok((published
            .chain(withdrawn)
            .chain(tracked.map(|table| table.oid)))
        .collect())
    }

    async fn remove_all_but(&mut self, wanted: &BTreeSet<TableOid>) -> Result<()> {
        let existing = lineages(&self.sql, None).await?;
        let mut removed = &(&self.members().await? | &self.old.changes.removed) - wanted;
        removed.retain(|oid| existing.contains_key(oid) || self.state.tables.contains_key(oid));
        self.new.changes.removed = removed;
        Ok(())
    }

    /// The tables that are followed through the new publication.
    fn choose_publication(
        &mut self,
        name: &Option<String>,
        selection: &Selection,
        catalog: &Catalog,
    ) -> Result<Vec<SourceTable>> {
        let name = name.as_ref().unwrap_or(&self.old.slot);
        let (listed, followed) = choose(selection, name, catalog, &mut self.notes.warnings)?;
        self.new.publication.clone_from(name);
        self.new.tables = listed;
        self.new.takes_all = selection.tables.is_empty();
        Ok(followed)
    }

    /// Creates the new publication if it is to be pgwake's own, and says until when the stream must
    /// go through the one that it has used so far.
    async fn hand_over(&mut self, all: &[Candidate]) -> Result<()> {
        let name = self.new.publication.clone();
        let pending = (self.old.changes.former.as_ref()).filter(|it| it.is_needed(&self.state));
        let streamed = pending.map_or(&self.old.publication, |former| &former.name);
        if self.new.tables.is_some() && name != *streamed {
            // A start that was killed or refused may have left one behind.
            publication::remove(&self.sql, &name).await?;
            let tables = self.new.tables_to_publish(&self.sql).await?;
            // The old terms, which hold until the manifest is saved.
            let terms = Terms::new(self.old, &self.state.masked).to_json()?;
            publication::create(&self.sql, &name, &tables, Some(terms)).await?;
            failpoint::hold("publication-created");
        }
        let published = fingerprints::observe(&self.sql, &name).await?;
        let wanted = match &self.new.tables {
            Some(listed) => List::new(&self.new.selection(), listed, all, &mut Vec::new())?.wanted,
            None => published.keys().copied().collect(),
        };
        self.remove_all_but(&wanted).await?;
        let sql = &self.sql;
        let changes = &mut self.new.changes;
        let old = &self.old.publication;
        if self.old.tables.is_some()
            && let Some(oid) = publication::oid_of(sql, old).await?
        {
            changes.obsolete.insert(old.clone(), oid);
        }
        changes.obsolete.remove(&name);
        changes.former = None;
        let mut note = format!("publication {name} is followed from now on");
        if name != *streamed && publication::find(sql, streamed).await?.is_some() {
            let before = fingerprints::observe(sql, streamed).await?;
            let alike = sent_alike(sql, streamed, &name).await?;
            let place = |oid: &TableOid| {
                let (old, new) = (before.get(oid)?, published.get(oid)?);
                (old.is_complete && new.is_complete).then(|| (*oid, new.fingerprint.place()))
            };
            let shared: BTreeMap<TableOid, u64> = alike.iter().filter_map(place).collect();
            changes.former = Some(FormerPublication {
                name: streamed.clone(),
                until: xacts::nudge(sql).await?,
                shared,
            });
            note += &format!(
                "; {streamed} must stay until the transactions that are open now have ended"
            );
        }
        self.notes.changes.push(note);
        Ok(())
    }

    async fn note_patterns(&mut self) -> Result<()> {
        // The stream may still have changes of a table that is dropped, and cannot ask about it.
        let existing = lineages(&self.sql, None).await?;
        for table in self.state.tables.values() {
            let objection = self.new.patterns.objection(&table.fingerprint.name, &[]);
            if objection.is_some() && !existing.contains_key(&table.oid) {
                self.new.changes.removed.insert(table.oid);
            }
        }
        let (old, new) = (&self.old.patterns, &self.new.patterns);
        for (flag, old, new) in [
            ("--include", &old.include, &new.include),
            ("--exclude", &old.exclude, &new.exclude),
        ] {
            let show = |all: &[Pattern]| match all {
                [] => "not set".into(),
                _ => Vec::from_iter(all.iter().map(ToString::to_string)).join(", "),
            };
            if old != new {
                let note = format!("{flag} was {}, and is now {}", show(old), show(new));
                self.notes.changes.push(note);
            }
        }
        Ok(())
    }
}
