//! Which of a pipeline's journals a directory has.

use crate::types::Position;

/// A pipeline keeps its id through the loss of its directory, its journal or its source's history.
/// Each of those begins a journal, in which an earlier one's addresses mean nothing. The default is
/// the first journal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JournalName {
    /// How many came before it. Of two directories, the one with the higher number has the slot.
    pub number: u32,
    /// Random. A number may be used twice, by a directory that left no record of it.
    pub id: Option<String>,
    /// A commit before this may be of a prepared transaction whose rows only an earlier journal
    /// had. Every table is read after that.
    pub blind_until: Position,
}

impl JournalName {
    /// Names a journal that follows this one, and the one with the number `seen`.
    pub fn advance(&mut self, seen: u32) {
        self.number = self.number.max(seen).saturating_add(1);
        self.id = Some(format!("{:016x}", fastrand::u64(..)));
    }
}
