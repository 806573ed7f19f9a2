//! Topic names. Pure.

use crate::base::{Fault, Result, TableName};

fn is_legal(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')
}

/// Two names of 63 bytes must still fit Kafka's 249.
const PREFIX_BYTES_MAX: usize = 120;

pub fn check_prefix(prefix: &str) -> Result<String> {
    if prefix.is_empty() || prefix.len() > PREFIX_BYTES_MAX || !prefix.chars().all(is_legal) {
        return Err(Fault::halt(format!("{prefix:?} cannot start a topic name"))
            .remedy(format!("use up to {PREFIX_BYTES_MAX} letters, digits, dots, dashes and underscores")));
    }
    Ok(prefix.into())
}

/// `<prefix>.<schema>.<table>`, with an underscore for each character that Kafka refuses.
pub fn for_table(prefix: &str, name: &TableName) -> String {
    let topic = format!("{prefix}.{}.{}", name.schema, name.table);
    topic.chars().map(|c| if is_legal(c) { c } else { '_' }).collect()
}
