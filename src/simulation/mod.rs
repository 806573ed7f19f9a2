//! A seeded simulation. A model of Postgres drives the real tracker, journal, clog, apply,
//! backfill, vacuum and feed, and says what each must give. `PGWAKE_SEED=N` runs that seed alone.

mod backfill;
mod consumer;
mod feed;
mod oracle;
mod pipeline;
mod postgres;
mod sender;
mod table;

use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;

use self::feed::Failures;
use self::pipeline::Pipeline;
use self::postgres::Postgres;
use crate::feed::Guarantee;

const SEEDS: u64 = 2000;
const STEPS: usize = 200;

/// sled takes longer to open than the rest of a run takes.
const SEEDS_PER_CLOG: u64 = 8;
const SEEDS_PER_AT_LEAST_ONCE: u64 = 3;

/// What moves next.
#[derive(Clone, Copy)]
enum Step {
    Postgres,
    Capture,
    Sample,
    Sync,
    Failure,
    Apply,
    Vacuum,
    Feed,
    Backfill,
    Check,
}

/// Each step with its least weight.
const WEIGHTS: [(Step, usize); 10] = [
    (Step::Postgres, 12),
    (Step::Capture, 10),
    (Step::Sample, 2),
    (Step::Sync, 3),
    (Step::Failure, 1),
    (Step::Apply, 3),
    (Step::Vacuum, 1),
    (Step::Feed, 1),
    (Step::Backfill, 5),
    (Step::Check, 1),
];

/// The rare paths that the seeds must reach between them, or the simulation would prove little.
const RARE_PATHS: [&str; 4] = [
    "vacuum removes an aborted insert",
    "vacuum removes a dead version",
    "vacuum clears an aborted xmax",
    "the feed resumes inside a transaction",
];

/// Runs one history, and returns how often it took each of `RARE_PATHS`.
fn run(seed: u64) -> [u64; 4] {
    let random = &mut Rng::with_seed(seed);
    let mut postgres = Postgres::new(random);
    let guarantee = match seed % SEEDS_PER_AT_LEAST_ONCE {
        0 => Guarantee::AtLeastOnce,
        _ => Guarantee::ExactlyOnce,
    };
    let mut pipeline = Pipeline::new(&postgres, guarantee);
    if seed.is_multiple_of(SEEDS_PER_CLOG) {
        pipeline.open_clog();
    }
    // Each run has its own mix: a starved stage meets other states than one that keeps up.
    let repeat = |(step, least)| std::iter::repeat_n(step, random.usize(least..=4 * least));
    let mix: Vec<Step> = WEIGHTS.into_iter().flat_map(repeat).collect();
    for _ in 0..STEPS {
        take_step(
            mix[random.usize(..mix.len())],
            &mut pipeline,
            &mut postgres,
            random,
        );
    }
    postgres.end_all(random);
    pipeline.catch_up(&mut postgres, random);
    oracle::check_store(&pipeline, &postgres, random);
    pipeline.vacuum(postgres.end().0, usize::MAX);
    oracle::check_at_rest(&pipeline, &postgres);
    let [aborted, dead, cleared] = pipeline.vacuumed;
    [aborted, dead, cleared, pipeline.feed.resumes_within]
}

fn take_step(step: Step, pipeline: &mut Pipeline, postgres: &mut Postgres, random: &mut Rng) {
    match step {
        Step::Postgres => postgres.step(random),
        Step::Capture => (0..random.u8(1..4)).for_each(|_| _ = pipeline.capture(postgres, random)),
        Step::Sample => pipeline.sample(postgres),
        Step::Sync => pipeline.sync(),
        Step::Failure => match random.u8(..4) {
            0 => pipeline.crash(postgres, random),
            1 => {
                postgres.crash();
                pipeline.reconnect(postgres);
            }
            _ => pipeline.reconnect(postgres),
        },
        Step::Apply => pipeline.apply(random.usize(1..10), random),
        Step::Vacuum => pipeline.vacuum(random.u64(..postgres.end().0 + 100), random.usize(..6)),
        Step::Feed => pipeline.run_feed(Failures::AtRandom, random),
        Step::Backfill if random.u8(..12) == 0 => pipeline.request_backfill(),
        Step::Backfill => pipeline.backfill(postgres, random),
        Step::Check => oracle::check_store(pipeline, postgres, random),
    }
}

#[test]
fn every_history_gives_what_the_model_does() {
    let alone = std::env::var("PGWAKE_SEED")
        .ok()
        .map(|seed| seed.parse::<u64>().unwrap());
    let next = AtomicU64::new(alone.unwrap_or(0));
    let end = alone.map_or(SEEDS, |seed| seed + 1);
    let taken: [AtomicU64; 4] = Default::default();
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|seed| *seed < end) {
            let Ok(counts) = std::panic::catch_unwind(|| run(seed)) else {
                next.store(end, Ordering::Relaxed);
                panic!("it fails with PGWAKE_SEED={seed}");
            };
            for (all, count) in taken.iter().zip(counts) {
                all.fetch_add(count, Ordering::Relaxed);
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(work);
        work();
    });
    for (path, count) in RARE_PATHS.iter().zip(taken.map(AtomicU64::into_inner)) {
        assert!(
            alone.is_some() || count > SEEDS / 10,
            "{path} only {count} times"
        );
    }
}
