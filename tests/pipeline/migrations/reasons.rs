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

/// Parts of the reasons, given the steps that have committed in a round, and `before` it.
pub fn of(steps: &[Kind], before: &[Kind]) -> Vec<&'static str> {
    let count = |kinds: &[Kind]| steps.iter().filter(|step| kinds.contains(step)).count();
    let has = |kinds: &[Kind]| count(kinds) > 0;
    let is_refiled = has(REWRITES) || has(NEW_FILES);
    let has_lost_files = is_refiled || has(LEAVES);
    // VACUUM FULL writes the catalog's row of each column that was added with a default.
    let seems_rewritten = has(REWRITES) || has(&[VacuumFull]) || (has_lost_files && has(COLUMNS));
    let is_ambiguous = count(COLUMNS) + count(REWRITES) > 1;
    // To a table that begins to use the enum, each label is new that it was not created with.
    let is_of_labels = |step: &&Kind| matches!(step, AddLabel | RenameLabel);
    let has_new_labels = count(&[AddLabel]) > 1
        || (has(&[AddNullable, AddConstant, Rewrite])
            && steps.iter().chain(before).filter(is_of_labels).count() > 1);
    let may_reuse_a_label = has(&[AddLabel]) && before.contains(&RenameLabel);
    let rules = [
        ("it joined the publication", has(&[CreateTable, Detach])),
        ("it was rewritten", seems_rewritten),
        ("and so may its values", seems_rewritten),
        ("cannot be told apart", is_ambiguous),
        ("rows not written since", is_ambiguous),
        // Under FULL the stream does not tell the key, and the catalog may be of another time.
        ("a row that the store does not have", has(&[ChangeKey])),
        ("under a key that the store already has", has(&[ChangeKey])),
        ("it may have been unlogged", is_refiled),
        ("a partition may have been", has_lost_files),
        ("a partition was attached", has(LEAVES)),
        (
            "an enum label was renamed",
            has(&[RenameLabel]) || may_reuse_a_label,
        ),
        ("an enum has a new label", has_new_labels),
    ];
    let called_for = rules.into_iter().filter(|(_, holds)| *holds);
    called_for.map(|(reason, _)| reason).collect()
}
