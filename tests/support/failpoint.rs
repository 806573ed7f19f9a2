//! The test's side of a failpoint in the binary.

use std::fs;
use std::path::{Path, PathBuf};

use super::eventually;

/// Holds one thread of pgwake at a named place, once. Dropping it lets that thread go on.
#[must_use]
pub struct Failpoint {
    armed: PathBuf,
    reached: PathBuf,
}

impl Failpoint {
    pub(super) fn arm(folder: &Path, name: &str) -> Self {
        let failpoint = Self {
            armed: folder.join(name),
            reached: folder.join(format!("{name}.reached")),
        };
        fs::write(&failpoint.armed, "").unwrap();
        failpoint
    }

    /// Waits until a thread is held there.
    #[track_caller]
    pub fn reached(self) -> Self {
        eventually(&format!("pgwake reaches {}", self.armed.display()), || {
            self.reached.exists()
        });
        self
    }
}

impl Drop for Failpoint {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.armed);
        let _ = fs::remove_file(&self.reached);
    }
}
