//! The stored form of the list of tables that are left out.

pub mod v1;

use super::census::{LeftOut, Omission};
use crate::types::format::{convert_both_ways, convert_fields};

convert_fields!(LeftOut, v1::LeftOut, { table, reason, detail, remedy });

convert_both_ways!(Omission, v1::Omission, |omission| match omission {
    Source::NoReplicaIdentity => Self::NoReplicaIdentity,
    Source::Unlogged => Self::Unlogged,
    Source::NoPrivilege => Self::NoPrivilege,
    Source::NotInPublication => Self::NotInPublication,
    Source::NotNamed => Self::NotNamed,
    Source::ByPattern => Self::ByPattern,
    Source::WorkTable => Self::WorkTable,
});

#[test]
fn the_list_keeps_its_bytes() {
    const GOLDEN: &str = concat!(
        r#"{"version":1,"tables":[{"table":"public.t","reason":"no_replica_identity","#,
        r#""detail":"why","remedy":"how"}]}"#
    );
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(LeftOut::FILE);
    std::fs::write(&path, GOLDEN).unwrap();
    let tables = LeftOut::load(directory.path()).unwrap();
    assert_eq!(tables[0].reason, Omission::NoReplicaIdentity);
    LeftOut::save(directory.path(), &tables).unwrap();
    assert_eq!(std::fs::read_to_string(path).unwrap(), GOLDEN);
}
