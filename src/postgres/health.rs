//! What on the source bears on the horizon, on its disk, and on its own wraparound.

use serde::{Deserialize, Serialize};

use super::sql::Sql;
use crate::types::{Position, Result, Xid, Xid32};

/// The age, in xids or multixacts, that gets a warning. Postgres stops taking writes near twice
/// this.
const AGE_WARNING: i64 = 1_000_000_000;

/// The transaction with the lowest xid that is still open.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Oldest {
    pub xid: Xid,
    pub pid: Option<i32>,
    pub gid: Option<String>,
    pub age_seconds: Option<i64>,
}

/// How near the source is to wraparound. Ages are in xids, or in multixacts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wraparound {
    /// The database with the oldest `datfrozenxid`.
    pub database: String,
    pub xid_age: i64,
    pub multixact_age: i64,
    /// The age of our slot's `catalog_xmin`.
    pub slot_age: Option<i64>,
    /// The age of the oldest open transaction, which also holds the slot back.
    pub transaction_age: i64,
    /// `autovacuum_freeze_max_age`.
    pub freeze_max_age: i64,
}

/// What the slot costs the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wal {
    /// How far the WAL is flushed.
    pub position: Position,
    pub held_bytes: Option<i64>,
    /// How much more can be written before the slot is lost; `None` without
    /// `max_slot_wal_keep_size`.
    pub safe_bytes: Option<i64>,
}

/// The transactions of the whole cluster that have an xid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transactions {
    pub open: i64,
    pub prepared: i64,
    pub oldest_seconds: Option<i64>,
}

/// What `status`, the metrics and `doctor` show of the source. This is public JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub wal: Wal,
    pub transactions: Transactions,
    pub oldest: Option<Oldest>,
    pub wraparound: Wraparound,
}

/// Reads the source's health as it bears on `slot`, which need not exist.
pub async fn health(sql: &Sql, slot: &str) -> Result<Health> {
    let ages = sql.row(include_str!("queries/ages.sql"), &[&slot]).await?;
    let query = include_str!("queries/oldest_transaction.sql");
    let open = sql.rows(query, &[]).await?.pop();
    let usage = sql
        .row(include_str!("queries/wal_usage.sql"), &[&slot])
        .await?;
    let near = Xid(ages.try_get::<_, i64>(5)? as u64);
    let oldest = match &open {
        Some(row) => Some(Oldest {
            xid: Xid32(row.try_get::<_, i64>(0)? as u32).widen(near),
            pid: row.try_get(1)?,
            gid: row.try_get(2)?,
            age_seconds: row.try_get(3)?,
        }),
        None => None,
    };
    Ok(Health {
        wal: Wal {
            position: usage.try_get::<_, &str>(0)?.parse()?,
            held_bytes: usage.try_get(1)?,
            safe_bytes: usage.try_get(2)?,
        },
        transactions: Transactions {
            open: usage.try_get(3)?,
            prepared: usage.try_get(4)?,
            oldest_seconds: oldest.as_ref().and_then(|oldest| oldest.age_seconds),
        },
        oldest,
        wraparound: Wraparound {
            database: ages.try_get(0)?,
            xid_age: ages.try_get(1)?,
            multixact_age: ages.try_get(2)?,
            slot_age: ages.try_get(3)?,
            transaction_age: open.map_or(Ok(0), |row| row.try_get(4))?,
            freeze_max_age: ages.try_get(4)?,
        },
    })
}

impl Wraparound {
    /// A line for each age that is too high, with its likely cause.
    pub fn warnings(&self, slot: &str) -> Vec<String> {
        let Self {
            database,
            xid_age,
            multixact_age,
            transaction_age,
            ..
        } = self;
        let slot_age = self.slot_age.unwrap_or(0);
        // A slot cannot pass an open transaction, and then that is the cause.
        let slot_is_stuck =
            slot_age > self.freeze_max_age.min(AGE_WARNING) && slot_age > 2 * transaction_age;
        let cause = match () {
            () if slot_is_stuck && slot_age > xid_age / 2 => {
                format!("our slot {slot} is the cause")
            }
            () if *transaction_age > xid_age / 2 => {
                "an open or prepared transaction is the cause, not our slot".into()
            }
            () => "our slot is not the cause; run VACUUM FREEZE there, and look for other slots"
                .into(),
        };
        let mut warnings = Vec::new();
        if slot_is_stuck {
            warnings.push(format!(
                "our slot {slot} keeps the source from freezing its catalogs: its catalog_xmin is \
                 {slot_age} xids old. Let capture catch up, or run `pgwake drop`"
            ));
        }
        if *xid_age > AGE_WARNING {
            warnings.push(format!(
                "database {database} is {xid_age} xids old, \
                 and Postgres stops taking writes near 2.1 billion: {cause}"
            ));
        }
        if *multixact_age > AGE_WARNING {
            warnings.push(format!(
                "a database on the source is {multixact_age} multixacts old, \
                 and Postgres stops near 2.1 billion: run VACUUM FREEZE there"
            ));
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_blames_the_slot_only_when_it_is_the_cause() {
        let million = 1_000_000;
        let warn = |xid_age, slot_age, transaction_age, multixact_age| {
            let [xid_age, slot_age, transaction_age, multixact_age] =
                [xid_age, slot_age, transaction_age, multixact_age].map(|age: i64| age * million);
            Wraparound {
                database: "d".into(),
                xid_age,
                multixact_age,
                slot_age: Some(slot_age),
                transaction_age,
                freeze_max_age: 200 * million,
            }
            .warnings("s")
            .join("\n")
        };
        assert_eq!(warn(900, 100, 0, 900), "");
        assert!(warn(300, 250, 0, 0).starts_with("our slot s keeps"));
        assert!(warn(1200, 1150, 0, 0).ends_with("our slot s is the cause"));
        assert!(warn(1200, 1150, 1149, 0).ends_with("not our slot"));
        assert!(warn(1200, 1, 0, 0).contains("our slot is not the cause"));
        assert!(warn(0, 0, 0, 1200).contains("1200000000 multixacts"));
    }
}
