//! Every table of the database: followed, or left out and why.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::capture::{Objection, Patterns, SourceBinding};
use crate::journal::{Membership, TableState};
use crate::postgres::{
    Candidate, Flaw, Sql, candidates, fingerprints, publication, unreadable, with_descendants,
};
use crate::row::TableOid;
use crate::types::{Error, Result, TableName, quote_identifier};

/// What a pipeline follows, or would follow.
#[derive(Default)]
pub struct Scope {
    /// `None` if pgwake has yet to create it.
    pub publication: Option<String>,
    /// For a publication of pgwake's own: the tables that are named, or none for all.
    pub named: Option<Vec<TableName>>,
    pub patterns: Patterns,
    /// As `Changes::removed`.
    pub removed: BTreeSet<TableOid>,
    /// The tables that the user took out of the publication by hand.
    pub taken_out: BTreeSet<TableOid>,
}

/// Why a table is not followed. Its names are public JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Omission {
    NoReplicaIdentity,
    Unlogged,
    NoPrivilege,
    NotInPublication,
    NotNamed,
    ByPattern,
    /// An extension or a tool made it for its own work.
    WorkTable,
}

/// One table. This is public JSON.
#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    pub table: String,
    pub followed: bool,
    pub reason: Option<Omission>,
    /// Why it is left out, or under which name its rows are sent.
    pub detail: Option<String>,
    pub remedy: Option<String>,
    /// It is left out, and no setting asks for that.
    pub unasked: bool,
}

/// A table that is left out though no setting asks for that. This is public JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct LeftOut {
    pub table: String,
    pub reason: Omission,
    pub detail: String,
    pub remedy: String,
}

/// The facts from which each table's entry follows. Pure.
pub struct Census<'a> {
    pub scope: &'a Scope,
    pub candidates: &'a [Candidate],
    /// The tables that the publication sends under their own names.
    pub published: &'a BTreeSet<TableOid>,
    pub withdrawn: &'a BTreeSet<TableOid>,
    pub unreadable: &'a BTreeMap<TableOid, Error>,
    pub is_for_all_tables: bool,
}

impl Scope {
    pub fn of(binding: &SourceBinding, tracked: &BTreeMap<TableOid, TableState>) -> Self {
        let left = tracked
            .values()
            .filter(|table| table.membership == Membership::Left);
        Self {
            publication: Some(binding.publication.clone()),
            named: (binding.tables.as_ref()).map(|_| binding.selection().tables),
            patterns: binding.patterns.clone(),
            removed: binding.changes.removed.clone(),
            taken_out: left.map(|table| table.oid).collect(),
        }
    }

    /// Asks the source. It changes nothing there.
    pub async fn census(&self, sql: &Sql) -> Result<Vec<Entry>> {
        let name = self.publication.as_deref().unwrap_or_default();
        let found = publication::find(sql, name).await?;
        if found.is_none() && self.named.is_none() {
            let refusal = Error::not_found(format!("publication {name} does not exist"));
            return Err(refusal.remedy("run CREATE PUBLICATION on the source, or name another"));
        }
        let withdrawn = found
            .map(|found| found.withdrawn.tables)
            .unwrap_or_default();
        let census = Census {
            scope: self,
            candidates: &candidates(sql).await?,
            published: &fingerprints::observe(sql, name)
                .await?
                .into_keys()
                .collect(),
            withdrawn: &withdrawn.into_keys().collect(),
            unreadable: &unreadable(sql, name).await?,
            is_for_all_tables: publication::is_for_all_tables(sql, name).await?,
        };
        Ok(census.entries())
    }
}

impl Omission {
    /// As its JSON has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoReplicaIdentity => "no_replica_identity",
            Self::Unlogged => "unlogged",
            Self::NoPrivilege => "no_privilege",
            Self::NotInPublication => "not_in_publication",
            Self::NotNamed => "not_named",
            Self::ByPattern => "by_pattern",
            Self::WorkTable => "work_table",
        }
    }
}

impl Entry {
    fn followed(table: &Candidate, detail: Option<String>) -> Self {
        Self {
            table: table.name.to_string(),
            followed: true,
            reason: None,
            detail,
            remedy: None,
            unasked: false,
        }
    }

    fn left_out(table: &Candidate, reason: Omission, detail: String, remedy: String) -> Self {
        Self {
            followed: false,
            reason: Some(reason),
            remedy: Some(remedy),
            ..Self::followed(table, Some(detail))
        }
    }

    /// For a table that would be followed but for an `obstacle`.
    fn hindered(table: &Candidate, flaw: Option<Flaw>, obstacle: &Error) -> Self {
        let reason = match flaw {
            Some(Flaw::Unlogged) => Omission::Unlogged,
            Some(Flaw::NoReplicaIdentity) => Omission::NoReplicaIdentity,
            None => Omission::NoPrivilege,
        };
        let Error { cause, remedy, .. } = obstacle.clone();
        Self {
            unasked: true,
            ..Self::left_out(table, reason, cause, remedy.unwrap_or_default())
        }
    }
}

impl LeftOut {
    pub fn unasked(entry: Entry) -> Option<Self> {
        Some(Self {
            reason: entry.reason.filter(|_| entry.unasked)?,
            table: entry.table,
            detail: entry.detail?,
            remedy: entry.remedy?,
        })
    }

    /// One line for any number of them, with the first few names.
    pub fn summary(tables: &[Self]) -> Option<String> {
        const NAMES_MAX: usize = 5;
        let names = tables.iter().take(NAMES_MAX).map(|each| &*each.table);
        let more = (tables.len() > NAMES_MAX).then_some("…");
        let names = Vec::from_iter(names.chain(more)).join(", ");
        let count = match tables.len() {
            0 => return None,
            1 => "1 table".into(),
            count => format!("{count} tables"),
        };
        Some(format!("{count} ({names}); `pgwake tables` says why"))
    }
}

impl Census<'_> {
    /// In the order of the candidates.
    pub fn entries(&self) -> Vec<Entry> {
        let all = self.candidates;
        let named = self.scope.named.iter().flatten();
        let named = named.filter_map(|name| Some(name.find(all, |table| &table.name)?.oid));
        let passing = all.iter().filter(|table| self.scope.patterns.passes(table));
        let members = (passing.map(|table| table.oid))
            .filter(|oid| self.published.contains(oid) || self.withdrawn.contains(oid));
        let family = with_descendants(all, named.chain(members).collect());
        let by_itself: BTreeMap<&TableName, Entry> = (all.iter())
            .map(|table| {
                (
                    &table.name,
                    self.by_itself(table, family.contains(&table.oid)),
                )
            })
            .collect();
        let sent_apart =
            (all.iter()).filter(|table| table.is_partition && by_itself[&table.name].followed);
        let split: BTreeSet<&TableName> = sent_apart.flat_map(|table| &table.ancestors).collect();
        let entry = |table: &Candidate| {
            let own = &by_itself[&table.name];
            let ancestors = table.ancestors.iter().filter(|_| table.is_partition);
            let ancestors = ancestors.filter_map(|name| by_itself.get(name));
            match (
                ancestors.clone().rfind(|root| root.followed),
                ancestors.clone().next_back(),
            ) {
                (Some(root), _) => {
                    Entry::followed(table, Some(format!("as a partition of {}", root.table)))
                }
                _ if own.followed => own.clone(),
                _ if split.contains(&table.name) => {
                    Entry::followed(table, Some("under its partitions' names".into()))
                }
                // Its root is the one that is counted.
                (None, Some(root)) if own.reason == Some(Omission::WorkTable) => Entry {
                    table: own.table.clone(),
                    unasked: false,
                    ..root.clone()
                },
                _ => own.clone(),
            }
        };
        all.iter().map(entry).collect()
    }

    /// A table's entry if it is no part of another. `is_in_family` says that it is named or
    /// published, or inherits from such a table.
    fn by_itself(&self, table: &Candidate, is_in_family: bool) -> Entry {
        let Candidate { oid, name, .. } = table;
        let left_out = |reason, detail: &str, remedy: String| {
            Entry::left_out(table, reason, detail.into(), remedy)
        };
        let not_named = || {
            let remedy = "add it to the --table list, or follow all with --unset table";
            left_out(
                Omission::NotNamed,
                "--table does not name it",
                remedy.into(),
            )
        };
        match self.scope.patterns.objection(name, &table.ancestors) {
            Some(Objection::Excluded(pattern)) => {
                let detail = format!("--exclude {pattern} matches it, or a table above it");
                let remedy = "give another --exclude, or --unset exclude".into();
                return left_out(Omission::ByPattern, &detail, remedy);
            }
            Some(Objection::NotIncluded) => {
                let remedy = "give another --include, or --unset include".into();
                return left_out(Omission::ByPattern, "no --include matches it", remedy);
            }
            None => {}
        }
        let is_removed = self.scope.named.is_some() && self.scope.removed.contains(oid);
        if self.published.contains(oid) && !is_removed {
            return match self.unreadable.get(oid) {
                Some(refusal) => Entry::hindered(table, None, refusal),
                None => Entry::followed(table, None),
            };
        }
        let Some(named) = &self.scope.named else {
            return self.unpublished(table, is_in_family);
        };
        let is_wanted = !is_removed && (is_in_family || named.is_empty() && !table.only_by_name);
        match table.obstacle() {
            _ if !is_wanted && named.is_empty() => left_out(
                Omission::WorkTable,
                "an extension or a tool made it for its own work",
                "name it, and the other tables, with --table".into(),
            ),
            _ if !is_wanted => not_named(),
            _ if self.scope.taken_out.contains(oid) => self.unpublished(table, false),
            Some(obstacle) => Entry::hindered(table, table.flaw, obstacle),
            None => Entry::followed(table, None),
        }
    }

    /// The entry of a table that only the user can add to the publication.
    fn unpublished(&self, table: &Candidate, is_in_family: bool) -> Entry {
        let unfit = table.unfit.as_ref();
        if let Some(unfit) = unfit.filter(|_| self.is_for_all_tables) {
            return Entry::hindered(table, table.flaw, unfit);
        }
        let publication = self.scope.publication.as_deref().unwrap_or_default();
        let first = unfit.and_then(|unfit| unfit.remedy.as_ref());
        let first = first
            .map(|remedy| format!("{remedy} then "))
            .unwrap_or_default();
        let remedy = format!(
            "{first}run ALTER PUBLICATION {} ADD TABLE ONLY {};",
            quote_identifier(publication),
            table.name.quoted()
        );
        let mut detail = format!("publication {publication} does not have it");
        if is_in_family {
            detail += ", though it inherits from a followed table";
        }
        Entry {
            unasked: is_in_family,
            ..Entry::left_out(table, Omission::NotInPublication, detail, remedy)
        }
    }
}
