//! The one thing that pgwake stores on the source: the comment on its own publication. It tells
//! that publication from one of the user's, and lists the tables that have been withdrawn.

mod v1;

use std::collections::BTreeMap;

use crate::row::TableOid;
use crate::runtime::files;
use crate::types::Result;

pub fn write_comment(withdrawn: &BTreeMap<TableOid, String>) -> Result<String> {
    if withdrawn.is_empty() {
        return Ok(v1::MARKER.into());
    }
    let stored = v1::WithdrawnTables {
        withdrawn: withdrawn.clone(),
    };
    let list = files::to_versioned_json(v1::VERSION, &stored)?;
    Ok(format!("{} {}", v1::MARKER, String::from_utf8_lossy(&list)))
}

/// The withdrawn tables; `None` if the comment is not pgwake's.
pub fn read_comment(comment: &str) -> Result<Option<BTreeMap<TableOid, String>>> {
    match comment.strip_prefix(v1::MARKER) {
        Some("") => Ok(Some(BTreeMap::new())),
        Some(list) if list.starts_with(" {") => {
            let what = "the publication's comment";
            let stored: v1::WithdrawnTables =
                files::from_versioned_json(what, v1::VERSION, list.as_bytes())?;
            Ok(Some(stored.withdrawn))
        }
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_keeps_its_bytes() {
        let two = [(TableOid(7), ""), (TableOid(16385), "(id) WHERE (id > 0)")];
        for (tables, comment) in [
            (&[][..], "created by pgwake"),
            (
                &two[..],
                concat!(
                    "created by pgwake ",
                    r#"{"version":1,"withdrawn":{"7":"","16385":"(id) WHERE (id > 0)"}}"#
                ),
            ),
        ] {
            let tables = tables
                .iter()
                .map(|(oid, sql)| (*oid, sql.to_string()))
                .collect();
            assert_eq!(write_comment(&tables).unwrap(), comment);
            assert_eq!(read_comment(comment), Ok(Some(tables)));
        }
    }

    #[test]
    fn a_comment_of_the_users_is_not_taken_for_ours() {
        for comment in ["", "mine", "created by pgwake's operator"] {
            assert_eq!(read_comment(comment), Ok(None));
        }
    }
}
