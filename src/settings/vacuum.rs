//! The settings of vacuum and autovacuum, named as in Postgres where it has them.

use std::time::Duration;

use clap::{Args, value_parser};

use super::values::{duration, positive_duration, size};
use crate::replica::vacuum::{Limits, Override, Policy, Thresholds};
use crate::types::parse_list;

/// `--retain`, which `status` needs too.
#[derive(Args)]
pub struct RetainSetting {
    /// Keep old versions for at least this long
    #[arg(long, default_value = "15m", value_parser = duration, value_name = "DURATION")]
    pub retain: Duration,
}

/// What every vacuum keeps to.
#[derive(Args)]
pub struct VacuumSettings {
    #[command(flatten)]
    retain: RetainSetting,
    /// Memory for the lists of versions to remove, of all workers together
    #[arg(long, default_value = "16MiB", value_parser = size, value_name = "SIZE")]
    maintenance_work_mem: u64,
    /// Give free space back to the system once it is 1/16 of the store, or 1,000 pages
    #[arg(long, default_value = "true", action = clap::ArgAction::Set)]
    vacuum_truncate: bool,
}

impl VacuumSettings {
    pub fn limits(&self) -> Limits {
        Limits {
            retain: self.retain.retain,
            work_bytes: self.maintenance_work_mem.max(64 << 10),
            truncate: self.vacuum_truncate,
        }
    }
}

/// An alias, so that clap takes it for one value.
type OverrideList = Vec<Override>;

/// When autovacuum runs, and how hard.
#[derive(Args)]
pub struct AutovacuumSettings {
    /// Vacuum tables when they are due. Even when off, those past --autovacuum-max-age are taken
    #[arg(long, default_value = "true", action = clap::ArgAction::Set)]
    autovacuum: bool,
    /// How long autovacuum sleeps
    #[arg(long, default_value = "1m", value_parser = positive_duration, value_name = "DURATION")]
    naptime: Duration,
    /// How many tables it takes at once
    #[arg(long, default_value = "3", value_parser = value_parser!(u8).range(1..), value_name = "N")]
    autovacuum_workers: u8,
    /// A table is due with more removable versions than this…
    #[arg(long, default_value = "50", value_name = "N")]
    autovacuum_threshold: u64,
    /// …plus this share of its live rows
    #[arg(long, default_value = "0.2", value_name = "SHARE")]
    #[arg(value_parser = Thresholds::parse_factor)]
    autovacuum_scale_factor: f64,
    /// It is also due after more inserts than this…
    #[arg(long, default_value = "1000", value_name = "N")]
    autovacuum_insert_threshold: u64,
    /// …plus this share of its live rows
    #[arg(long, default_value = "0.2", value_name = "SHARE")]
    #[arg(value_parser = Thresholds::parse_factor)]
    autovacuum_insert_scale_factor: f64,
    /// And when its oldest needed xid is this far behind the horizon
    #[arg(long, default_value = "1000000", value_name = "XIDS")]
    autovacuum_max_age: u64,
    /// One table's own enabled, threshold, scale_factor, insert_threshold,
    /// insert_scale_factor or max_age; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.SETTING=VALUE", value_parser = parse_list::<Override>)]
    autovacuum_table: Vec<OverrideList>,
    /// The workers rest once they have dealt with this many versions between them…
    #[arg(long, default_value = "10000", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    autovacuum_cost_limit: u32,
    /// …for this long
    #[arg(long, default_value = "20ms", value_parser = duration, value_name = "DURATION")]
    autovacuum_cost_delay: Duration,
}

impl AutovacuumSettings {
    pub fn policy(&self) -> Policy {
        let thresholds = Thresholds {
            enabled: self.autovacuum,
            threshold: self.autovacuum_threshold,
            scale_factor: self.autovacuum_scale_factor,
            insert_threshold: self.autovacuum_insert_threshold,
            insert_scale_factor: self.autovacuum_insert_scale_factor,
            max_age: self.autovacuum_max_age,
        };
        Policy {
            naptime: self.naptime,
            workers: self.autovacuum_workers.into(),
            thresholds,
            overrides: self.autovacuum_table.concat(),
            cost_limit: self.autovacuum_cost_limit as usize,
            cost_delay: self.autovacuum_cost_delay,
        }
    }
}
