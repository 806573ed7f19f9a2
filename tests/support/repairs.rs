//! Fails a test in which pgwake repairs or backfills a table unexpectedly. Otherwise a row that the
//! stream got wrong would be repaired before the test looks.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

/// The reasons that only `backfill`, `verify --repair`, `--verify-repair` and `--resync` give.
const REQUESTED: [&str; 3] = [
    "it is being backfilled",
    "verify found differences",
    "the stream may have missed changes",
];

/// The repairs and backfills that pgwake has made, and those that the test expects.
pub struct Repairs {
    /// pgwake appends `schema.table: reason` for each step of a job.
    steps: PathBuf,
    /// How many steps had been taken when `expected` was set.
    state: Mutex<(usize, Vec<String>)>,
}

impl Repairs {
    pub fn new(failpoints: &Path) -> Self {
        Self {
            steps: failpoints.join("jobs"),
            state: Mutex::default(),
        }
    }

    pub fn steps(&self) -> Vec<String> {
        std::fs::read_to_string(&self.steps)
            .unwrap_or_default()
            .lines()
            .map(String::from)
            .collect()
    }

    pub fn unexpected(&self) -> Vec<String> {
        let (checked, expected) = &*self.state.lock().unwrap();
        let is_expected = |step: &String| {
            expected
                .iter()
                .map(|part| &**part)
                .chain(REQUESTED)
                .any(|part| step.contains(part))
        };
        let mut steps = self.steps().split_off(*checked);
        steps.retain(|step| !is_expected(step));
        steps.dedup();
        steps
    }

    #[track_caller]
    pub fn check(&self) {
        assert_eq!(
            self.unexpected(),
            [""; 0],
            "pgwake made repairs that the test did not expect"
        );
    }

    #[track_caller]
    pub fn expect(&self, expected: &[&str]) {
        let taken = self.steps().len();
        self.check();
        *self.state.lock().unwrap() = (
            taken,
            expected.iter().map(|part| part.to_string()).collect(),
        );
    }
}
