//! A version as `inspect` and the API show it.

use serde::Serialize;
use serde_json::value::RawValue;

use super::mvcc::{HiddenList, Stamp, Version};
use crate::row::Layout;
use crate::types::{Result, Xid};

/// The public JSON of one version: its key, its xids with their outcomes, and its row.
#[derive(Serialize)]
pub struct Inspected<'a> {
    key: Option<Box<RawValue>>,
    pub xmin: Xid,
    pub xmin_state: &'static str,
    pub xmax: Option<Xid>,
    pub xmax_state: Option<&'static str>,
    row: &'a RawValue,
}

impl<'a> Inspected<'a> {
    pub fn new(
        layout: &Layout,
        hidden: &HiddenList,
        version: &Version,
        row: &'a str,
    ) -> Result<Self> {
        let state = |stamp: Stamp| hidden.fate(&stamp).name();
        Ok(Self {
            key: layout.key_of(row)?.map(RawValue::from_string).transpose()?,
            xmin: version.xmin.xid,
            xmin_state: state(version.xmin),
            xmax: version.xmax.map(|stamp| stamp.xid),
            xmax_state: version.xmax.map(state),
            row: serde_json::from_str(row)?,
        })
    }
}
