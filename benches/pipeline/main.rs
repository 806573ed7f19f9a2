//! `make bench`, or `make bench ONLY="bulk vacuum"`. Each part checks its own result before it
//! reports a figure.

#[path = "../../tests/support/mod.rs"]
mod support;

mod attach;
mod chart;
mod connect;
mod ddl;
mod drain;
mod first_copy;
mod history;
mod latency;
mod measure;
mod opensearch;
mod released;
mod scale;
mod vacuum;
mod verify;
mod wire;
mod workload;

use chart::Chart;

type Part = (&'static str, fn(&mut Chart));

/// The word `chart` stands for these, and has the chart drawn.
const CHARTED: [Part; 8] = [
    ("bulk", drain::bulk),
    ("pgbench", drain::pgbench),
    ("wide", drain::wide),
    ("huge", drain::huge),
    ("copy", first_copy::against_debezium),
    ("latency", latency::to_a_consumer),
    ("visible", latency::to_the_store),
    ("idle", latency::idle),
];

const OTHERS: [Part; 14] = [
    ("released", |_| released::against_the_last_release()),
    ("steps", latency::step_by_step),
    ("rows", scale::rows),
    ("tables", scale::tables),
    ("rounds", scale::rounds),
    ("open", scale::open_transactions),
    ("attach", |_| attach::a_large_store()),
    ("verify", |_| verify::against_copy()),
    ("ddl", |_| ddl::on_a_large_table()),
    ("opensearch", |_| opensearch::inserts()),
    ("vacuum", |_| vacuum::cost()),
    ("autovacuum", |_| vacuum::beside_apply()),
    ("savepoints", |_| vacuum::savepoints()),
    ("clog", |_| history::clog()),
];

fn main() {
    let words: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let names: Vec<&str> = CHARTED
        .iter()
        .chain(&OTHERS)
        .map(|(name, _)| *name)
        .chain(["chart"])
        .collect();
    assert!(
        words.iter().all(|word| names.contains(&&**word)),
        "the parts are {names:?}"
    );
    let is_wanted = |name: &str| words.is_empty() || words.iter().any(|word| word == name);
    let run = |(name, part): &Part, chart: &mut Chart| {
        println!("\n== {name}");
        part(chart);
    };

    let mut chart = Chart::default();
    CHARTED
        .iter()
        .filter(|(name, _)| is_wanted(name) || is_wanted("chart"))
        .for_each(|part| run(part, &mut chart));
    if is_wanted("chart") {
        std::fs::write(
            concat!(env!("CARGO_MANIFEST_DIR"), "/docs/performance.svg"),
            chart.svg().unwrap(),
        )
        .unwrap();
    }
    chart = Chart::default();
    OTHERS
        .iter()
        .filter(|(name, _)| is_wanted(name))
        .for_each(|part| run(part, &mut chart));
}
