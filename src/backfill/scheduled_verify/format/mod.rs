//! Reads and writes `verified.json`.

mod v1;

use std::path::Path;

use super::verification::Verification;
use crate::runtime::files;
use crate::types::Result;
use crate::verify::Counts;

impl Verification {
    /// The last one that was saved; `None` if none has finished.
    pub fn load(path: &Path) -> Result<Option<Self>> {
        Ok(files::load::<v1::Verification>(path, v1::VERSION)?.map(Self::from))
    }

    pub(super) fn save(&self, path: &Path) -> Result<()> {
        files::save(path, v1::VERSION, &v1::Verification::from(self))
    }
}

impl From<&Verification> for v1::Verification {
    fn from(verification: &Verification) -> Self {
        Self {
            finished: verification.finished,
            rows: verification.counts.rows,
            missing: verification.counts.missing,
            extra: verification.counts.extra,
            different: verification.counts.different,
            failed: verification.failed,
        }
    }
}

impl From<v1::Verification> for Verification {
    fn from(stored: v1::Verification) -> Self {
        Self {
            finished: stored.finished,
            counts: Counts {
                rows: stored.rows,
                missing: stored.missing,
                extra: stored.extra,
                different: stored.different,
            },
            failed: stored.failed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = concat!(
        r#"{"version":1,"finished":"2025-01-02T03:04:05.000006Z","#,
        r#""rows":9,"missing":1,"extra":2,"different":3,"failed":4}"#
    );

    #[test]
    fn version_1_keeps_its_bytes() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("verified.json");
        std::fs::write(&path, STORED).unwrap();
        let loaded = Verification::load(&path).unwrap().unwrap();
        let Counts {
            rows,
            missing,
            extra,
            different,
        } = loaded.counts;
        assert_eq!(
            [rows, missing, extra, different, loaded.failed],
            [9, 1, 2, 3, 4]
        );
        loaded.save(&path).unwrap();
        assert_eq!(std::fs::read_to_string(&path).unwrap(), STORED);
    }
}
