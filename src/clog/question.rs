//! What commands ask of the clog, over the socket or directly.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::outcomes::Clog;
use crate::base::{Result, Xid};
use crate::journal::Journal;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    Xid(Xid),
    AbortsFrom(Xid),
}

impl Question {
    pub fn answer(&self, clog: &Mutex<Clog>, _journal: &Journal) -> Result<serde_json::Value> {
        Ok(match self {
            Self::Xid(xid) => serde_json::to_value(clog.lock().look_up(*xid)?)?,
            Self::AbortsFrom(xid) => serde_json::to_value(clog.lock().aborts_from(*xid)?)?,
        })
    }
}
