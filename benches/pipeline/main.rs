//! `make bench`, or `make bench ONLY="drain vacuum"`. Each part checks its own result before it reports a figure.

#[path = "../../tests/support/mod.rs"]
mod support;

mod drain;
mod history;
mod measure;
mod opensearch;
mod vacuum;
mod verify;

fn main() {
    let parts: [(&str, fn()); 8] = [
        ("verify", verify::against_copy),
        ("opensearch", opensearch::inserts),
        ("drain", drain::backlog),
        ("huge", drain::huge_transaction),
        ("vacuum", vacuum::cost),
        ("autovacuum", vacuum::beside_apply),
        ("savepoints", vacuum::savepoints),
        ("clog", history::clog),
    ];
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names = parts.map(|(name, _)| name);
    assert!(wanted.iter().all(|word| names.contains(&&**word)), "the parts are {names:?}");
    for (name, part) in
        parts.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        println!("\n== {name}");
        part();
    }
}
