//! What is worked out once for each table instead of once for each row.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use crate::row::{Relation, TableOid};
use crate::types::Result;

/// One value for each table, made again when the table's description changes.
pub struct RelationCache<T>(HashMap<TableOid, (Arc<Relation>, T)>);

impl<T> Default for RelationCache<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> RelationCache<T> {
    /// The journal repeats a description in each segment, so an equal one keeps the value.
    pub fn get_or_make(
        &mut self,
        relation: &Arc<Relation>,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<&T> {
        let (known, value) = match self.0.entry(relation.oid) {
            Entry::Vacant(entry) => return Ok(&entry.insert((relation.clone(), make()?)).1),
            Entry::Occupied(entry) => entry.into_mut(),
        };
        if !Arc::ptr_eq(known, relation) {
            if known != relation {
                *value = make()?;
            }
            *known = relation.clone();
        }
        Ok(value)
    }
}
