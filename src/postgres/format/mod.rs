//! The one thing that pgwake stores on the source: the comment on its own publication. It tells
//! that publication from one of the user's, lists the tables that have been withdrawn, and has the
//! pipeline's terms.

mod v1;
mod v2;

pub use v2::Comment;

use crate::runtime::files;
use crate::types::Result;

pub fn write_comment(comment: Comment) -> Result<String> {
    let json = match comment.terms {
        Some(_) => files::to_versioned_json(v2::VERSION, &comment)?,
        None if comment.withdrawn.is_empty() => return Ok(v1::MARKER.into()),
        None => {
            let withdrawn = comment.withdrawn;
            files::to_versioned_json(v1::VERSION, &v1::WithdrawnTables { withdrawn })?
        }
    };
    Ok(format!("{} {}", v1::MARKER, String::from_utf8_lossy(&json)))
}

/// `None` if the comment is not pgwake's.
pub fn read_comment(comment: &str) -> Result<Option<Comment>> {
    match comment.strip_prefix(v1::MARKER) {
        Some("") => Ok(Some(Comment::default())),
        Some(json) if json.starts_with(" {") => {
            let what = "the publication's comment";
            files::from_versioned_json(what, v2::VERSION, json.as_bytes()).map(Some)
        }
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::TableOid;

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
            let withdrawn = tables.iter().map(|(oid, sql)| (*oid, sql.to_string()));
            let read = Comment {
                withdrawn: withdrawn.collect(),
                terms: None,
            };
            assert_eq!(write_comment(read.clone()).unwrap(), comment);
            assert_eq!(read_comment(comment), Ok(Some(read)));
        }
    }

    #[test]
    fn version_2_keeps_its_bytes() {
        let comment = r#"created by pgwake {"version":2,"withdrawn":{"7":""},"terms":{"a":1}}"#;
        let read = read_comment(comment).unwrap().unwrap();
        assert_eq!(write_comment(read).unwrap(), comment);
    }

    #[test]
    fn a_comment_of_the_users_is_not_taken_for_ours() {
        for comment in ["", "mine", "created by pgwake's operator"] {
            assert_eq!(read_comment(comment), Ok(None));
        }
    }
}
