//! Real servers under mixed load and faults of every kind. `make soak` sets `PGWAKE_SOAK_FAULTS`
//! high.

use std::collections::{BTreeMap, BTreeSet};
use std::thread::sleep;
use std::time::Duration;

use crate::support::{Broker, Database, MixedWorkload, Node, Pgwake, Proxy, Search, setting};

/// Each kind of injected fault, with its weight.
const FAULTS: [(&str, usize); 7] = [
    ("pgwake is killed", 18),
    ("a connection is cut", 10),
    ("a connection stalls", 7),
    ("a connection is left half open", 7),
    ("Postgres crashes", 5),
    ("Kafka is killed", 2),
    ("OpenSearch is killed", 1),
];

/// After this many faults every pipeline must catch up, or later faults would meet only a pipeline
/// that is still starting.
const FAULTS_IN_A_ROW: usize = 10;

/// From so many faults on, there is time to see every client time out on a half-open connection.
const LONG: usize = 100;

#[test]
fn nothing_is_lost_duplicated_or_wrong() {
    let (count, seed) = (
        setting("PGWAKE_SOAK_FAULTS", 12) as usize,
        setting("PGWAKE_SEED", 1),
    );
    let (mut database, mut node, mut kafka_proxy) =
        (Database::new(MixedWorkload::SETUP), Node::new(), None);
    let advertise = |_: &_, port, _| {
        format!(
            "advertised.listeners=PLAINTEXT://127.0.0.1:{}\n",
            kafka_proxy.insert(Proxy::new(port)).port
        )
    };
    let mut broker = Broker::with(advertise, &[]);
    let proxies = [
        Proxy::new(database.cluster().port),
        kafka_proxy.unwrap(),
        Proxy::new(node.port()),
    ];
    let [source, kafka, search] = proxies
        .each_ref()
        .map(|proxy| format!("127.0.0.1:{}", proxy.port));
    let pgwake = |slot| {
        let flags = [
            "--slot",
            slot,
            "--source-timeout",
            "3s",
            "--naptime",
            "2s",
            "--retain",
            "3s",
            "--topic-partitions",
            "3",
        ];
        Pgwake::new(
            &format!("postgres://postgres@{source}/postgres?connect_timeout=2"),
            &flags,
        )
    };
    let mut searched = pgwake("two").with_opensearch(Search::new(&format!("http://{search}")));
    // A killed node replays its whole translog, which at the usual 512 MB takes it minutes.
    let template = r#"{"settings": {"index.translog.flush_threshold_size": "4mb"}}"#;
    std::fs::write(searched.dir().with_file_name("template.json"), template).unwrap();
    searched.add(&["--index-template", "template.json"]);
    let mut pgwakes = [
        pgwake("one").with_feed(&kafka).started(),
        searched.started(),
    ];

    let (first_xid, workload) = (database.xid(), MixedWorkload::start(&database.url, seed));
    let (mut random, mut done) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
    let bag: Vec<usize> = (0..FAULTS.len())
        .flat_map(|kind| vec![kind; FAULTS[kind].1])
        .collect();
    for nth in 0..count {
        sleep(Duration::from_millis(random.u64(..700)));
        let (kind, proxy) = (
            if nth < FAULTS.len() {
                nth
            } else {
                bag[random.usize(..bag.len())]
            },
            &proxies[random.usize(..3)],
        );
        match kind {
            0 => pgwakes[random.usize(..2)].kill_and_start(),
            1 => proxy.cut(),
            2 => proxy.stall(Duration::from_millis(random.u64(..2000))),
            3 => proxy.freeze(),
            4 => database.restart("immediate", |_| ()),
            5 => (broker.kill(), broker.start()).1,
            _ => (node.kill(), node.start()).1,
        }
        *done.entry(FAULTS[kind].0).or_insert(0) += 1;
        if nth % FAULTS_IN_A_ROW == FAULTS_IN_A_ROW - 1 || nth + 1 == count {
            // Those two clients take a minute or more to time out on a half-open connection.
            proxies[1..].iter().for_each(Proxy::cut);
            pgwakes.iter().for_each(Pgwake::wait);
            println!("caught up after {} faults", nth + 1);
        }
    }
    if count >= LONG {
        proxies.iter().for_each(Proxy::freeze);
        pgwakes.iter().for_each(Pgwake::wait);
    }
    let outcomes = workload.stop();
    let last_xid = database.xid();

    let numbers = |query: &str| -> BTreeSet<u64> {
        database
            .column(query)
            .iter()
            .map(|text| text.parse().unwrap())
            .collect()
    };
    let aborted = numbers(&format!(
        "SELECT x FROM generate_series({first_xid}, \
         {last_xid}) x WHERE pg_xact_status(x::text::xid8) = 'aborted'"
    ));
    let entries = numbers("SELECT xid FROM entries");
    for pgwake in &pgwakes {
        pgwake.assert_equal(&database, &MixedWorkload::TABLES);
        // A repair would have hidden a bug.
        assert!(!pgwake.log().contains("is stale") && !pgwake.log().contains("panicked"));
        let listed = pgwake.json(&[
            "audit",
            "--from-xid",
            &first_xid.to_string(),
            "--to-xid",
            &last_xid.to_string(),
        ]);
        let audit: BTreeSet<u64> = listed
            .iter()
            .map(|abort| abort["xid"].as_u64().unwrap())
            .collect();
        assert_eq!(
            audit.symmetric_difference(&aborted).collect::<Vec<_>>(),
            [&0; 0]
        );
        for (xid, committed) in &outcomes {
            assert_eq!(
                (entries.contains(xid), !audit.contains(xid)),
                (*committed, *committed),
                "xid {xid}"
            );
        }
    }
    let (topics, mut records) = (pgwakes[0].topics(), 0);
    for table in MixedWorkload::TABLES {
        let (mut newest, mut balances) = (BTreeMap::new(), BTreeMap::new());
        for record in topics
            .records(table)
            .into_iter()
            .filter(|record| record.value.is_some())
        {
            assert!(
                newest.insert(record.partition, record.identity()) < Some(record.identity()),
                "{record:?} is a duplicate"
            );
            // Each update adds one, so a lost or a rolled-back one breaks the count.
            if let Some(balance) = record.json()["after"]["balance"].as_i64() {
                assert_eq!(
                    balances.insert(record.key.clone(), balance).unwrap_or(-1) + 1,
                    balance,
                    "{record:?}"
                );
            }
            records += 1;
        }
        if table == "accounts" {
            assert_eq!(
                balances.values().sum::<i64>().to_string(),
                database.value("SELECT sum(balance) FROM accounts")
            );
        } else {
            database.assert_rows(table, &topics.rows(table));
        }
    }
    assert!(entries.len() > 100 && aborted.len() > 20);
    println!(
        "{done:#?}\n{} commits, {} aborted xids, {records} records: all as on the source",
        entries.len(),
        aborted.len()
    );
}
