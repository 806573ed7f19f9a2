//! The last poll's list of the tables that are left out unasked. It is kept in the data directory,
//! so that `status` has it while nothing runs.

use std::path::Path;

use super::census::LeftOut;
use super::format::v1;
use crate::runtime::files;
use crate::types::Result;
use crate::types::format::convert_all;

impl LeftOut {
    pub const FILE: &str = "left_out.json";

    /// It is empty before the first poll.
    pub fn load(directory: &Path) -> Result<Vec<Self>> {
        let stored: Option<v1::List> = files::load(&directory.join(Self::FILE), v1::VERSION)?;
        Ok(stored.map_or(Vec::new(), |list| convert_all(list.tables)))
    }

    pub fn save(directory: &Path, tables: &[Self]) -> Result<()> {
        let path = directory.join(Self::FILE);
        if tables.is_empty() {
            return files::remove(&path);
        }
        let tables = convert_all(tables.to_vec());
        files::save(&path, v1::VERSION, &v1::List { tables })
    }
}
