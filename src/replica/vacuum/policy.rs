//! When autovacuum takes a table. Pure.

use std::str::FromStr;
use std::time::Duration;

use crate::replica::mvcc::Statistics;
use crate::types::{Error, Result, TableName, Xid};

/// When a table is due, after Postgres's settings of the same names.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    pub enabled: bool,
    pub threshold: u64,
    pub scale_factor: f64,
    pub insert_threshold: u64,
    pub insert_scale_factor: f64,
    pub max_age: u64,
}

/// One table's own threshold: `schema.table.setting=value`.
#[derive(Clone, Debug)]
pub struct Override {
    pub table: TableName,
    setting: String,
    value: String,
}

/// Autovacuum's settings.
#[derive(Clone, Debug)]
pub struct Policy {
    pub naptime: Duration,
    pub workers: usize,
    pub thresholds: Thresholds,
    pub overrides: Vec<Override>,
    /// After this many versions, by all workers together, they all rest for `cost_delay`.
    pub cost_limit: usize,
    pub cost_delay: Duration,
}

impl Thresholds {
    const ZERO: Self = Self {
        enabled: false,
        threshold: 0,
        scale_factor: 0.0,
        insert_threshold: 0,
        insert_scale_factor: 0.0,
        max_age: 0,
    };

    pub fn parse_factor(text: &str) -> Result<f64> {
        text.parse()
            .ok()
            .filter(|factor| (0.0..=100.0).contains(factor))
            .ok_or_else(|| Error::invalid_input("write a number from 0 to 100"))
    }

    fn with(mut self, Override { setting, value, .. }: &Override) -> Option<Self> {
        match &**setting {
            "enabled" => self.enabled = value.parse().ok()?,
            "threshold" => self.threshold = value.parse().ok()?,
            "scale_factor" => self.scale_factor = Self::parse_factor(value).ok()?,
            "insert_threshold" => self.insert_threshold = value.parse().ok()?,
            "insert_scale_factor" => self.insert_scale_factor = Self::parse_factor(value).ok()?,
            "max_age" => self.max_age = value.parse().ok()?,
            _ => return None,
        }
        Some(self)
    }

    /// With more removable versions than this, the table is due.
    pub fn removable_max(&self, table: &Statistics) -> u64 {
        self.threshold
            .saturating_add((self.scale_factor * table.live as f64) as u64)
    }

    /// Whether to vacuum the table. Its age counts up to the horizon, not to the source's newest
    /// xid: a held horizon must not make a table due for ever.
    pub fn is_due(&self, table: &Statistics, removable: u64, horizon: Xid) -> bool {
        let inserted_max = self
            .insert_threshold
            .saturating_add((self.insert_scale_factor * table.live as f64) as u64);
        let too_old = removable > 0 && horizon.0.saturating_sub(table.frozen.0) > self.max_age;
        too_old
            || self.enabled
                && (removable > self.removable_max(table) || table.inserted > inserted_max)
    }
}

impl FromStr for Override {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (name, value) = text.rsplit_once('=')?;
            let (table, setting) = name.rsplit_once('.')?;
            let parsed = Self {
                table: table.parse().ok()?,
                setting: setting.trim().replace('-', "_"),
                value: value.trim().into(),
            };
            Thresholds::ZERO.with(&parsed).map(|_| parsed)
        };
        parse().ok_or_else(|| {
            Error::invalid_input(format!("{text:?} is not a table's autovacuum setting")).remedy(
                "write schema.table.SETTING=VALUE with enabled, threshold, scale_factor, \
                 insert_threshold, insert_scale_factor or max_age",
            )
        })
    }
}

impl Policy {
    /// The table's thresholds, with its overrides.
    pub fn of(&self, table: &TableName) -> Thresholds {
        let own = self
            .overrides
            .iter()
            .filter(|each| each.table.find(&[table], |name| name).is_some());
        own.fold(self.thresholds, |thresholds, each| {
            thresholds.with(each).unwrap_or(thresholds)
        })
    }
}
