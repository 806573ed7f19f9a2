//! What verify costs, against reading the same table with COPY.

use std::process::Stdio;

use crate::measure::{RUNS, Samples, catch_up, seconds, shipped};
use crate::support::Database;
use crate::workload::{ROW, TABLE};

pub fn against_copy() {
    let database = Database::new(&format!(
        "{TABLE}; INSERT INTO t SELECT {ROW} FROM generate_series(1, 2000000) g"
    ));
    let mut pgwake = shipped(&database.url, &[]);
    catch_up(&mut pgwake);
    let copy = || {
        assert!(
            database
                .cluster()
                .tool("psql")
                .args(["-Xc", "COPY t TO STDOUT"])
                .stdout(Stdio::null())
                .status()
                .unwrap()
                .success()
        )
    };
    let verify = || assert_eq!(pgwake.json(&["verify"])[0]["rows"], 2_000_000);
    let times: Vec<[f64; 2]> = (0..RUNS)
        .map(|_| [seconds(copy), seconds(verify)])
        .collect();
    let [copy, verify] = [0, 1].map(|nth| times.iter().map(|pair| pair[nth]).collect::<Samples>());
    println!("2,000,000 rows: COPY takes {copy:.2} s, verify {verify:.2} s");
    println!(
        "ratio {:.2} (target at most 3)",
        verify.median() / copy.median()
    );
}
