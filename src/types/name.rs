//! Table names, and the quoting that keeps users' names text in SQL.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::Error;

/// A schema and a table, as the catalog spells them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableName {
    pub schema: String,
    pub table: String,
}

/// Valid in Postgres and in SQLite.
pub fn quote_identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Valid in SQLite, in replication commands, and in Postgres with `standard_conforming_strings`.
pub fn quote_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Names with commas between them, as one variable has to hold several.
pub fn parse_list<T: FromStr<Err = Error>>(text: &str) -> Result<Vec<T>, Error> {
    let mut quoted = false;
    let is_separator = |c: char| {
        quoted ^= c == '"';
        c == ',' && !quoted
    };
    text.split(is_separator).map(str::parse).collect()
}

impl TableName {
    pub fn quoted(&self) -> String {
        format!(
            "{}.{}",
            quote_identifier(&self.schema),
            quote_identifier(&self.table)
        )
    }

    /// The candidate with this exact name, or else with the name that Postgres would fold it to.
    pub fn find<'a, T>(&self, candidates: &'a [T], name: impl Fn(&T) -> &Self) -> Option<&'a T> {
        let folded = Self {
            schema: self.schema.to_ascii_lowercase(),
            table: self.table.to_ascii_lowercase(),
        };
        let named = |wanted: &Self| candidates.iter().find(|each| name(each) == wanted);
        named(self).or_else(|| named(&folded))
    }

    /// The refusal of this name, with the nearest one that `place` does have.
    pub fn unknown<'a>(&self, place: &str, known: impl Iterator<Item = &'a Self>) -> Error {
        let distance = |name: &&Self| {
            4 * strsim::levenshtein(&name.table, &self.table)
                + usize::from(name.schema != self.schema)
        };
        let hint = known
            .min_by_key(distance)
            .map(|name| format!("; the nearest is {name}"));
        Error::not_found(format!("table {self} does not exist in {place}")).remedy(format!(
            "check the name, written as schema.table{}",
            hint.unwrap_or_default()
        ))
    }
}

/// Quotes a part only where it would not read back the same without.
impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |name: &String| {
            let plain = name
                .chars()
                .all(|c| c == '_' || (c.is_alphanumeric() && !c.is_uppercase()));
            if plain {
                name.clone()
            } else {
                quote_identifier(name)
            }
        };
        f.pad(&format!("{}.{}", part(&self.schema), part(&self.table)))
    }
}

/// `schema.table`, or `table` in `public`. Double quotes protect dots.
impl FromStr for TableName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parts: Vec<String> = Vec::new();
        let mut part = String::new();
        let mut quoted = false;
        let mut chars = text.trim().chars().peekable();
        while let Some(c) = chars.next() {
            match c {
                '"' if quoted && chars.next_if_eq(&'"').is_some() => part.push('"'),
                '"' => quoted = !quoted,
                '.' if !quoted => parts.push(std::mem::take(&mut part)),
                c => part.push(c),
            }
        }
        let schema = parts.pop().unwrap_or_else(|| "public".into());
        if quoted || !parts.is_empty() || schema.is_empty() || part.is_empty() {
            return Err(
                Error::invalid_input(format!("{text:?} is not a table name")).remedy(
                    "write schema.table, with double quotes around a part that holds a dot",
                ),
            );
        }
        Ok(Self {
            schema,
            table: part,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_back_as_they_print() {
        for (text, schema, table) in [
            ("t", "public", "t"),
            ("shop.Orders", "shop", "Orders"),
            (r#""a.b"."say ""hi""""#, "a.b", r#"say "hi""#),
            ("größe.日本", "größe", "日本"),
        ] {
            let name = TableName {
                schema: schema.into(),
                table: table.into(),
            };
            assert_eq!(text.parse().as_ref(), Ok(&name));
            assert_eq!(name.to_string().parse(), Ok(name));
        }
        for bad in ["", "a.", ".a", "a.b.c", "\"a"] {
            assert!(bad.parse::<TableName>().is_err(), "{bad}");
        }
    }
}
