//! Changes the aliases: those that pgwake itself writes and reads through, and those for searches.
//!
//! A call that came late would take an alias back to an old filter, or put it on two indexes. So
//! each call also replaces a fence: an alias of the state's index, which it must find there. Once
//! the next call is done, a late one is refused as a whole.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tracing::warn;

use super::cluster::OpenSearch;
use super::indexes::Indexes;
use super::names::{IndexId, Names};
use super::plan::{Plans, is_written, serving};
use super::state::State;
use super::visibility::filter;
use crate::replica::mvcc::{TableId, View};
use crate::types::{Error, ErrorKind, Result};

fn add(index: &str, alias: &str) -> Value {
    json!({"add": {"index": index, "alias": alias}})
}

fn remove(index: &str, alias: &str) -> Value {
    json!({"remove": {"index": index, "alias": alias}})
}

/// The aliases for searches that an index is to have.
fn for_searches(names: &Names, state: &State, id: IndexId) -> Option<[String; 2]> {
    let table = state.tables.get(&id.table)?;
    let is_searched = !table.replaced
        && !state.attachment.hides(table.relation.oid)
        && serving(&state.plans, id.table) == Some(id);
    is_searched.then(|| names.aliases(table))
}

impl Indexes {
    /// Puts pgwake's own aliases where `plans` say. The indexes of the `renewed` tables get a new
    /// write alias, and so does any that has none from this session.
    pub fn route(
        &mut self,
        cluster: &OpenSearch,
        plans: &Plans,
        renewed: &[TableId],
    ) -> Result<()> {
        let names = &cluster.names;
        let mut actions = Vec::new();
        for (&id, index) in &mut self.all {
            if !is_written(plans, id) {
                index.write_alias.clear();
            } else if index.write_alias.is_empty() || renewed.contains(&id.table) {
                index.write_alias = names.write_alias(id, fastrand::u64(..));
            }
            let for_writes = Some(index.write_alias.clone()).filter(|alias| !alias.is_empty());
            let is_serving = serving(plans, id.table) == Some(id);
            let for_rows = is_serving.then(|| names.rows_alias(id.table));
            let wanted: Vec<String> = for_writes.into_iter().chain(for_rows).collect();
            let name = names.index(id);
            let is_old = |alias: &String| !names.is_for_searches(alias) && !wanted.contains(alias);
            let old = index.aliases.extract_if(.., is_old);
            actions.extend(old.map(|alias| remove(&name, &alias)));
            for alias in wanted {
                if index.aliases.insert(alias.clone()) {
                    actions.push(add(&name, &alias));
                }
            }
        }
        self.change_aliases(cluster, actions)
    }

    /// The tables whose aliases for searches have another name or index than `state` gives them.
    pub fn misplaced(&self, names: &Names, state: &State) -> BTreeSet<TableId> {
        let misplaced = self.all.iter().filter(|(id, index)| {
            let found = index.aliases.iter();
            let wanted = for_searches(names, state, **id);
            let wanted: BTreeSet<&String> = wanted.iter().flatten().collect();
            !found
                .filter(|alias| names.is_for_searches(alias))
                .eq(wanted)
        });
        misplaced.map(|(id, _)| id.table).collect()
    }

    /// Moves these tables' aliases in one call, so that a search sees whole transactions.
    pub fn move_aliases(
        &mut self,
        cluster: &OpenSearch,
        state: &State,
        tables: &BTreeSet<TableId>,
    ) -> Result<()> {
        let names = &cluster.names;
        let rule = filter(&state.hidden, &View::At(state.checkpoint.position));
        let mut actions = Vec::new();
        for (&id, index) in &mut self.all {
            if !tables.contains(&id.table) {
                continue;
            }
            let name = names.index(id);
            let wanted = for_searches(names, state, id);
            let old = index.aliases.extract_if(.., |alias| {
                names.is_for_searches(alias) && !wanted.iter().flatten().any(|each| each == alias)
            });
            actions.extend(old.map(|alias| remove(&name, &alias)));
            if let Some([visible, all]) = wanted {
                actions.push(json!({"add": {
                    "index": name, "alias": visible, "filter": rule, "is_write_index": false
                }}));
                actions
                    .push(json!({"add": {"index": name, "alias": all, "is_write_index": false}}));
                index.aliases.extend([visible, all]);
            }
        }
        self.change_aliases(cluster, actions)
    }

    /// Moves the aliases that users have put on an index to its successor. Each has a call of its
    /// own, since the new mapping may refuse its filter.
    pub fn hand_over(&mut self, cluster: &OpenSearch, from: IndexId, to: IndexId) -> Result<()> {
        let [old, new] = [from, to].map(|id| cluster.names.index(id));
        for (alias, mut definition) in cluster.aliases_of(&old)? {
            if cluster.names.is_ours(from.table, &alias) || !definition.is_object() {
                continue;
            }
            definition["index"] = new.as_str().into();
            definition["alias"] = alias.as_str().into();
            let actions = vec![remove(&old, &alias), json!({"add": definition})];
            match self.change_aliases(cluster, actions) {
                Err(error) if error.kind == ErrorKind::Precondition => {
                    warn!(
                        "alias {alias} goes with {old}; add it to {new}: {}",
                        error.cause
                    );
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn change_aliases(&mut self, cluster: &OpenSearch, mut actions: Vec<Value>) -> Result<()> {
        if actions.is_empty() {
            return Ok(());
        }
        let state = cluster.names.state();
        let fence = format!("{}{:016x}", cluster.names.fence_stem(), fastrand::u64(..));
        for old in &self.fences {
            actions.push(json!({"remove": {"index": state, "alias": old, "must_exist": true}}));
        }
        actions.push(add(&state, &fence));
        let body = json!({"actions": actions}).to_string();
        let answer = cluster.client.call("POST", "_aliases", body.as_bytes())?;
        // After either error the whole round is retried, with the cluster read afresh.
        if answer.status == 404 {
            // By an earlier attempt at this call, or by a killed pgwake's last.
            return Err(Error::unavailable("the aliases have changed meanwhile"));
        }
        if answer.json::<Value>("POST /_aliases")?["acknowledged"] != true {
            return Err(Error::unavailable("not every node has the aliases yet"));
        }
        self.fences = vec![fence];
        Ok(())
    }
}
