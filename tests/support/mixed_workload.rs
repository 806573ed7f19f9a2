//! A mixed load that outlives its server's crashes, and records how its transactions ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

use postgres::{Client, NoTls};

/// Whether each xid committed.
type Outcomes = BTreeMap<u64, bool>;

/// Worker threads that commit, prepare and roll back random transactions, and reconnect on errors.
pub struct MixedWorkload {
    stopped: Arc<AtomicBool>,
    workers: Vec<JoinHandle<Outcomes>>,
}

impl MixedWorkload {
    pub const TABLES: [&str; 3] = ["accounts", "entries", "tags"];
    pub const SETUP: &str = "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint, memo text);
        ALTER TABLE accounts ALTER memo SET STORAGE EXTERNAL;
        INSERT INTO accounts SELECT g, 0, repeat('m', CASE WHEN g % 100 = 0 THEN 3000 ELSE 3 \
            END) FROM generate_series(0, 2999) g;
        CREATE TABLE entries (id bigserial PRIMARY KEY, \
            xid bigint DEFAULT pg_current_xact_id()::text::int8);
        CREATE TABLE tags (worker int, tag int); ALTER TABLE tags REPLICA IDENTITY FULL";

    pub fn start(url: &str, seed: u64) -> Self {
        let stopped = Arc::<AtomicBool>::default();
        let worker = |number: u32| {
            let (url, stopped) = (url.to_string(), stopped.clone());
            std::thread::spawn(move || {
                let (mut random, mut outcomes) = (
                    fastrand::Rng::with_seed(seed + u64::from(number)),
                    Outcomes::new(),
                );
                while work(&url, number, &mut random, &mut outcomes, &stopped).is_err()
                    && !stopped.load(SeqCst)
                {
                    std::thread::sleep(Duration::from_millis(100));
                }
                outcomes
            })
        };
        Self {
            workers: (0..3).map(worker).collect(),
            stopped,
        }
    }

    /// Stops the load. A transaction whose end was not acknowledged, or not durable, is not listed.
    pub fn stop(mut self) -> Outcomes {
        self.stopped.store(true, SeqCst);
        self.workers
            .drain(..)
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    }
}

impl Drop for MixedWorkload {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
    }
}

/// Runs transactions on one connection until it fails or the load stops. Each worker has accounts
/// of its own.
fn work(
    url: &str,
    worker: u32,
    random: &mut fastrand::Rng,
    outcomes: &mut Outcomes,
    stopped: &AtomicBool,
) -> Result<(), postgres::Error> {
    let (mut client, mut aborted) = (Client::connect(url, NoTls)?, Vec::new());
    if !client
        .query(
            "SELECT FROM pg_prepared_xacts WHERE gid = $1",
            &[&worker.to_string()],
        )?
        .is_empty()
    {
        client.batch_execute(&format!("ROLLBACK PREPARED '{worker}'"))?;
    }
    while !stopped.load(SeqCst) {
        client.batch_execute("BEGIN")?;
        let xid = client
            .query_one("INSERT INTO entries DEFAULT VALUES RETURNING xid", &[])?
            .get::<_, i64>(0) as u64;
        for _ in 0..random.u8(1..4) {
            let (first, more, tag) = (
                1000 * worker + random.u32(..500),
                if random.u8(..200) == 0 { 499 } else { 0 },
                random.u8(..3),
            );
            let update = format!(
                "UPDATE accounts SET balance = balance + 1 WHERE id BETWEEN {first} AND {first} \
                 + {more}"
            );
            client.batch_execute(&match random.u8(..8) {
                0 => format!("SAVEPOINT s; {update}; ROLLBACK TO s"),
                1 => format!("SAVEPOINT s; {update}; RELEASE s"),
                2 => format!("INSERT INTO tags VALUES ({worker}, {tag})"),
                3 => format!("DELETE FROM tags WHERE worker = {worker} AND tag = {tag}"),
                _ => update,
            })?;
            std::thread::sleep(Duration::from_millis(if more > 0 { 200 } else { 15 }));
        }
        let (commits, is_prepared) = (random.u8(..5) > 0, random.u8(..5) == 0);
        if is_prepared {
            client.batch_execute(&format!("PREPARE TRANSACTION '{worker}'"))?;
            std::thread::sleep(Duration::from_millis(50));
        }
        let gid = if is_prepared {
            format!("PREPARED '{worker}'")
        } else {
            String::new()
        };
        client.batch_execute(&format!(
            "{} {gid}",
            if commits { "COMMIT" } else { "ROLLBACK" }
        ))?;
        // A rollback is not flushed, and its xid may be reused after a crash. The next commit
        // flushes it.
        match commits {
            true => outcomes.extend(
                aborted
                    .drain(..)
                    .map(|xid| (xid, false))
                    .chain([(xid, true)]),
            ),
            false => aborted.push(xid),
        }
    }
    Ok(())
}
