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

/// The CPU time of all of a process's threads.
pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let ticks = stat
        .rsplit_once(") ")
        .unwrap()
        .1
        .split(' ')
        .skip(11)
        .take(2);
    ticks
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum::<f64>()
        / 100.0
}

pub fn peak_megabytes(pid: u32) -> f64 {
    megabytes(crate::support::peak_memory_bytes(pid))
}

/// What one run cost. The last two are zero where they are not measured.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub megabytes: f64,
}

impl Cost {
    /// Starts a stopped pipeline and measures it until it has caught up, startup included.
    pub fn of_catching_up(pgwake: &mut Pgwake) -> Self {
        Self {
            seconds: catch_up(pgwake),
            cpu_seconds: cpu_seconds(pgwake.pid()),
            megabytes: peak_megabytes(pgwake.pid()),
        }
    }

    /// Prints the runs of one contender, and returns their medians.
    pub fn report(name: &str, changes: u64, runs: &[Self]) -> Self {
        let of = |figure: &dyn Fn(&Self) -> f64| runs.iter().map(figure).collect::<Samples>();
        let (rate, cpu, memory) = (
            of(&|run| changes as f64 / run.seconds),
            of(&|run| run.cpu_seconds),
            of(&|run| run.megabytes),
        );
        let own = if memory.median() > 0.0 {
            format!("{cpu:.2} CPU seconds, {memory} MB")
        } else {
            String::new()
        };
        println!("{name:<28} {:<32} {own}", format!("{rate} a second"));
        Self {
            seconds: changes as f64 / rate.median(),
            cpu_seconds: cpu.median(),
            megabytes: memory.median(),
        }
    }
}

/// A pipeline with the shipped defaults, not those that the tests use.
pub fn shipped(source: &str, flags: &[&str]) -> Pgwake {
    let mut pgwake = Pgwake::new(source, &[]);
    pgwake.arguments.clear();
    pgwake.add(&[&["--source", &crate::support::follower(source)], flags].concat());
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
