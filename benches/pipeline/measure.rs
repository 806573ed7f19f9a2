//! Clocks and medians.

use std::fmt;
use std::time::Instant;

use crate::support::Pgwake;

pub const RUNS: usize = 3;

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

/// Starts a stopped pipeline, and returns the seconds until it has caught up.
pub fn catch_up(pgwake: &mut Pgwake) -> f64 {
    seconds(|| {
        pgwake.start();
        pgwake.lines(&["wait", "--timeout", "30m"]);
    })
}

/// With the shipped defaults, where the tests have their own.
pub fn shipped(source: &str, flags: &[&str]) -> Pgwake {
    let mut pgwake = Pgwake::new(source, &[]);
    pgwake.arguments.clear();
    pgwake.add(&[&["--source", source], flags].concat());
    pgwake
}

/// Prints as the median, and the range.
pub struct Samples(Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Samples {
    pub fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(0);
        write!(
            f,
            "{:.digits$} ({:.digits$} to {:.digits$})",
            self.median(),
            self.0[0],
            self.0[self.0.len() - 1]
        )
    }
}
