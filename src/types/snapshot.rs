//! A Postgres snapshot, as `pg_current_snapshot()` prints it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{Error, Xid};

/// Which transactions had ended when a snapshot was taken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XidSnapshot {
    pub xmin: Xid,
    pub xmax: Xid,
    /// Top-level xids, ascending.
    pub running: Vec<Xid>,
}

impl XidSnapshot {
    /// Whether this top-level transaction had ended.
    pub fn sees(&self, top: Xid) -> bool {
        top < self.xmax && self.running.binary_search(&top).is_err()
    }

    /// Whether it sees all that `earlier` sees.
    pub fn includes(&self, earlier: &Self) -> bool {
        self.xmax >= earlier.xmax && !self.running.iter().any(|xid| earlier.sees(*xid))
    }
}

fn parse(text: &str) -> Option<XidSnapshot> {
    let xid = |text: &str| text.trim().parse().ok().map(Xid);
    let mut parts = text.trim().splitn(3, ':');
    let (xmin, xmax) = (xid(parts.next()?)?, xid(parts.next()?)?);
    let running: Vec<Xid> = parts
        .next()?
        .split_terminator(',')
        .map(xid)
        .collect::<Option<_>>()?;
    let valid = Xid::FROZEN < xmin
        && xmin <= xmax
        && running.is_sorted()
        && running.iter().all(|xid| (xmin..xmax).contains(xid));
    valid.then_some(XidSnapshot {
        xmin,
        xmax,
        running,
    })
}

impl FromStr for XidSnapshot {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text).ok_or_else(|| {
            Error::invalid_input(format!("{text:?} is not a snapshot"))
                .remedy("give the result of SELECT pg_current_snapshot(), like 740:745:741,743")
        })
    }
}

impl fmt::Display for XidSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running: Vec<String> = self.running.iter().map(Xid::to_string).collect();
        write!(f, "{}:{}:{}", self.xmin, self.xmax, running.join(","))
    }
}
