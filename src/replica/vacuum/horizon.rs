//! Where the horizon may go, and what keeps it from going further.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::replica::maintenance::StoreSnapshot;
use crate::types::{Mark, Position, Result, Stage, Timestamp, Xid};

/// What keeps the horizon from moving, as `status` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Holder {
    /// Open on the source. Its age needs the right to see other roles' sessions.
    Transaction {
        xid: Xid,
        pid: Option<i32>,
        age_seconds: Option<i64>,
    },
    Prepared {
        xid: Xid,
        gid: String,
        age_seconds: i64,
    },
    Reader {
        command: String,
        pid: u32,
    },
    Stage {
        stage: Stage,
    },
    Retain {
        seconds: u64,
    },
}

/// A limit on the horizon, which may not pass `position`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hold {
    pub holder: Holder,
    pub position: Position,
}

/// The horizon that a vacuum would move to now, and what keeps it from going further.
pub struct Outlook {
    pub horizon: Mark,
    /// `None` if it is the newest applied mark.
    pub holder: Option<Holder>,
}

impl Outlook {
    pub fn new(store: &impl StoreSnapshot, retain: Duration, holds: &[Hold]) -> Result<Self> {
        let old_enough = Timestamp::now().minus(retain);
        let hold = holds.iter().min_by_key(|hold| hold.position);
        let horizon = store.newest_mark_by(old_enough, hold.map(|hold| hold.position))?;
        let holder = match hold {
            Some(hold) if horizon != store.newest_mark_by(old_enough, None)? => {
                Some(hold.holder.clone())
            }
            _ if horizon != store.newest_mark_by(Timestamp(i64::MAX), None)? => {
                Some(Holder::Retain {
                    seconds: retain.as_secs(),
                })
            }
            _ => None,
        };
        Ok(Self { horizon, holder })
    }
}

impl std::fmt::Display for Holder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let long = |seconds: u64| humantime::format_duration(Duration::from_secs(seconds));
        match self {
            Self::Transaction {
                xid,
                pid,
                age_seconds,
            } => {
                write!(f, "transaction {xid} on the source")?;
                pid.iter().try_for_each(|pid| write!(f, ", pid {pid}"))?;
                age_seconds
                    .iter()
                    .try_for_each(|age| write!(f, ", open for {}", long(age.unsigned_abs())))
            }
            Self::Prepared {
                xid,
                gid,
                age_seconds,
            } => write!(
                f,
                "prepared transaction {gid:?} (xid {xid}), prepared {} ago",
                long(age_seconds.unsigned_abs())
            ),
            Self::Reader { command, pid } => {
                write!(f, "a pinned reader: pgwake {command}, pid {pid}")
            }
            Self::Stage { stage } => write!(f, "the {stage} stage, which is behind"),
            Self::Retain { seconds } => write!(f, "--retain {}", long(*seconds)),
        }
    }
}
