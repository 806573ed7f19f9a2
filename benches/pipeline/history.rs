//! The clog's size, and the cost of finding things in a long history.

use std::path::Path;

use crate::measure::{Samples, megabytes, seconds, shipped};
use crate::support::{Cluster, Database};

fn folder_bytes(path: &Path) -> u64 {
    let size = |path: &Path| {
        if path.is_dir() {
            folder_bytes(path)
        } else {
            path.metadata().unwrap().len()
        }
    };
    path.read_dir()
        .unwrap()
        .map(|entry| size(&entry.unwrap().path()))
        .sum()
}

/// Every transaction writes a row, so each commit has its details in the clog until the cut.
pub fn clog() {
    let database = Database::on(
        Cluster::new("synchronous_commit = off\nmax_wal_size = 4GB"),
        "CREATE TABLE t (n int); ALTER TABLE t REPLICA IDENTITY FULL",
    );
    let pgwake = shipped(
        &database.url,
        &["--store", "none", "--retain", "0s", "--naptime", "5s"],
    )
    .started();
    let mut stops = vec![(database.xid().to_string(), database.lsn())];
    for _ in 0..100 {
        database.sql(
            "DO $$ BEGIN FOR n IN 1..100000 LOOP INSERT INTO t VALUES (n); \
             IF n % 100 = 0 THEN ROLLBACK; ELSE COMMIT; END IF; END LOOP; END $$",
        );
        pgwake.lines(&["wait", "--timeout", "30m"]);
        stops.push((database.xid().to_string(), database.lsn()));
    }
    pgwake.lines(&["vacuum", "--freeze"]);
    let (size, memory) = (
        megabytes(folder_bytes(&pgwake.dir().join("clog"))),
        megabytes(pgwake.peak_memory_bytes()),
    );
    println!(
        "10,000,000 xids, 1% aborted: the clog takes {size:.1} MB (target at most 32); \
         peak memory {memory:.0} MB"
    );
    let time = |arguments: &[&str], lines| {
        (0..5)
            .map(|_| 1000.0 * seconds(|| assert_eq!(pgwake.lines(arguments).len(), lines)))
            .collect::<Samples>()
    };
    for (from, to) in [(50, 50), (50, 51), (50, 60), (0, 100)] {
        let (aborts, from, to) = ((to - from) * 1000, &stops[from], &stops[to]);
        let by_xid = time(
            &["audit", "--json", "--from-xid", &from.0, "--to-xid", &to.0],
            aborts,
        );
        println!(
            "listing {aborts} aborts: by xid {by_xid} ms, by LSN {} ms",
            time(
                &["audit", "--json", "--from", &from.1, "--to", &to.1],
                aborts
            )
        );
    }
    let journal = megabytes(pgwake.status()["journal_bytes"].as_u64().unwrap());
    for stop in [1, 50, 99] {
        let lsn = &stops[stop].1;
        println!(
            "finding the start of a replay {stop}% into {journal:.0} MB of journal: {} ms",
            time(&["replay", "--from", lsn, "--to", lsn], 0)
        );
    }
}
