//! The repairs that a round's steps can call for. Any other would hide a row that went wrong.

use super::steps::Kind::{self, *};

/// These give every row a value that only the source knows.
const REWRITES: &[Kind] = &[AddVolatile, AddSerialKey, Rewrite];
/// These only give a table new files, which beside a change of columns looks like a rewrite.
const NEW_FILES: &[Kind] = &[Truncate, VacuumFull];
/// These write a column's row in the catalog.
const COLUMNS: &[Kind] = &[
    AddNullable,
    AddConstant,
    DropColumn,
    RenameColumn,
    SwapColumns,
    SetDefault,
    Widen,
];
const LEAVES: &[Kind] = &[
    AttachLoaded,
    SplitDefault,
    Detach,
    DetachAndAttach,
    AttachAgain,
    DropPartition,
    TruncatePartition,
];

/// Parts of the reasons, given the steps that have committed.
pub fn of(steps: &[Kind]) -> Vec<&'static str> {
    let count = |kinds: &[Kind]| steps.iter().filter(|step| kinds.contains(step)).count();
    let has = |kinds: &[Kind]| count(kinds) > 0;
    let is_refiled = has(REWRITES) || has(NEW_FILES);
    let has_lost_files = is_refiled || has(LEAVES);
    // VACUUM FULL writes the catalog's row of each column that was added with a default.
    let seems_rewritten = has(REWRITES) || has(&[VacuumFull]) || (has_lost_files && has(COLUMNS));
    let rules = [
        ("it joined the publication", has(&[CreateTable, Detach])),
        ("it was rewritten", seems_rewritten),
        ("and so may its values", seems_rewritten),
        ("cannot be told apart", count(COLUMNS) + count(REWRITES) > 1),
        ("it may have been unlogged", is_refiled),
        ("a partition may have been", has_lost_files),
        ("a partition was attached", has(LEAVES)),
        ("an enum label was renamed", has(&[RenameLabel])),
        ("an enum has a new label", count(&[AddLabel]) > 1),
    ];
    let called_for = rules.into_iter().filter(|(_, holds)| *holds);
    called_for.map(|(reason, _)| reason).collect()
}
