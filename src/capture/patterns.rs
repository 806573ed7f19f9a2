//! `--include` and `--exclude`: which tables are followed, by their names. Pure.
//!
//! A partition or a child goes with its ancestors. A publication may send it under its own name,
//! and `--exclude public.cards` would otherwise let every row of `cards_2026` through.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use regex::{Regex, RegexBuilder};

use crate::postgres::Candidate;
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

/// A regular expression that must match all of a name, in any case.
#[derive(Clone)]
pub struct Pattern {
    text: String,
    regex: Arc<Regex>,
}

impl Pattern {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Goes by `schema.table`, with no quotes.
    pub fn matches(&self, name: &TableName) -> bool {
        (self.regex).is_match(&format!("{}.{}", name.schema, name.table))
    }

    /// Goes by `schema.table.column`, with no quotes.
    pub fn matches_column(&self, table: &TableName, column: &str) -> bool {
        (self.regex).is_match(&format!("{}.{}.{column}", table.schema, table.table))
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let compile = |text: &str| {
            let mut builder = RegexBuilder::new(text);
            builder.case_insensitive(true).dot_matches_new_line(true);
            builder.build().map_err(|error| error.to_string())
        };
        // By itself first: between the anchors, `a)|(b` would pass, and match a part of a name.
        let regex = match text {
            "" => Err("it is empty".into()),
            _ => compile(text).and_then(|_| compile(&format!(r"\A(?:{text})\z"))),
        };
        let regex = regex.map_err(|error| {
            let why = error.lines().last().unwrap_or_default();
            let why = why.trim_start_matches("error: ");
            Error::invalid_input(format!("'{text}' is not a regular expression: {why}"))
                .remedy(r"write one for the whole name, as in 'public\.audit_.*'")
        })?;
        Ok(Self {
            text: text.into(),
            regex: Arc::new(regex),
        })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", self.text)
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Pattern {}

impl PartialOrd for Pattern {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Pattern {
    fn cmp(&self, other: &Self) -> Ordering {
        self.text.cmp(&other.text)
    }
}

/// The patterns that narrow a publication.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Patterns {
    /// If there is any, a table must match one.
    pub include: Vec<Pattern>,
    pub exclude: Vec<Pattern>,
}

/// Why the patterns leave a table out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection<'a> {
    Excluded(&'a Pattern),
    NotIncluded,
}

impl Patterns {
    pub fn is_empty(&self) -> bool {
        self.include.is_empty() && self.exclude.is_empty()
    }

    /// `None` if a table with this name and these ancestors passes.
    pub fn objection(&self, name: &TableName, ancestors: &[TableName]) -> Option<Objection<'_>> {
        let matches = |pattern: &&Pattern| {
            pattern.matches(name) || ancestors.iter().any(|name| pattern.matches(name))
        };
        let is_included = self.include.is_empty() || self.include.iter().any(|each| matches(&each));
        match self.exclude.iter().find(matches) {
            Some(pattern) => Some(Objection::Excluded(pattern)),
            None => (!is_included).then_some(Objection::NotIncluded),
        }
    }

    pub fn passes(&self, table: &Candidate) -> bool {
        self.objection(&table.name, &table.ancestors).is_none()
    }

    /// A warning for each pattern that does not do what it seems to, with these tables `followed`.
    pub fn warnings(&self, all: &[Candidate], followed: &BTreeSet<TableOid>) -> Vec<String> {
        const HINT: &str = "it must match all of schema.table, and `pgwake tables` lists those";
        let followed = all.iter().filter(|table| followed.contains(&table.oid));
        let mut warnings = Vec::new();
        for pattern in &self.include {
            let names = |table| std::iter::once(name_of(table)).chain(&table.ancestors);
            if !followed
                .clone()
                .flat_map(names)
                .any(|name| pattern.matches(name))
            {
                warnings.push(format!(
                    "--include {pattern} matches no table to follow; {HINT}"
                ));
            }
        }
        let roots: BTreeSet<&TableName> = followed.map(name_of).collect();
        for pattern in &self.exclude {
            let mut matched = all
                .iter()
                .filter(|table| pattern.matches(&table.name))
                .peekable();
            if matched.peek().is_none() {
                warnings.push(format!("--exclude {pattern} matches no table; {HINT}"));
            }
            let mut partitions = matched.filter(|table| table.is_partition);
            let root = partitions
                .find_map(|table| table.ancestors.iter().find(|name| roots.contains(name)));
            warnings.extend(root.map(|root| {
                format!(
                    "--exclude {pattern} does not hold for the partitions of {root}, whose rows \
                     are sent under that name; exclude {root}, or give it a row filter"
                )
            }));
        }
        warnings
    }
}

fn name_of(table: &Candidate) -> &TableName {
    &table.name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_all_of_a_name_or_of_an_ancestors() {
        let parse = |texts: &[&str]| texts.iter().map(|text| text.parse().unwrap()).collect();
        let patterns = Patterns {
            include: parse(&[r"public\.a|shop\..*"]),
            exclude: parse(&[r".*\.größe", r"shop\.x.y"]),
        };
        let passes = |name: &str, ancestors: &[&str]| {
            let ancestors: Vec<_> = ancestors.iter().map(|name| name.parse().unwrap()).collect();
            (patterns.objection(&name.parse().unwrap(), &ancestors)).is_none()
        };
        assert!(passes("a", &[]) && passes("SHOP.b", &[]) && passes("b", &["c", "a"]));
        assert!(!passes("ab", &[]) && !passes("myshop.b", &[]));
        assert!(!passes("shop.GRÖßE", &[]) && !passes("a", &["größe"]));
        assert!(!passes("shop.x\ny", &[]));
        for bad in ["", "*.email", "a)|(b", "(?!a)", "a{1000}{1000}{1000}"] {
            assert!(bad.parse::<Pattern>().is_err(), "{bad}");
        }
    }
}
