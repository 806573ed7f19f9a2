//! A mask follows the data through DDL: the clear value reaches no file, topic, index or log.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::{Database, Pgwake, assert_mentions, brokers};

const MASK: [&str; 4] = [
    "--hash-column",
    "public.t.card",
    "--hash-key",
    "a key of sixteen or more",
];
const PLAIN: &str = "CREATE TABLE t (id int PRIMARY KEY, card text, note text); \
                     INSERT INTO t VALUES (1, 'CLEAR', 'a')";
const PARTITIONED: &str = "CREATE TABLE t (id int PRIMARY KEY, card text, \
                        note text) PARTITION BY RANGE (id);
    CREATE TABLE t_1 PARTITION OF t FOR VALUES FROM (0) TO (10); INSERT INTO t VALUES (1, \
        'CLEAR', 'a')";

/// These tests are about masks, and every change of a table's shape has it backfilled.
fn masked(database: &Database, more: &[&str]) -> Pgwake {
    Pgwake::new(&database.url, &[&MASK, more].concat())
        .with_feed(&brokers())
        .expecting_repairs(&[""])
}

/// Once with pgwake keeping up, and once with all of it in a backlog. Then `check` gets the result.
fn running_and_stopped(
    setup: &str,
    more: &[&str],
    statements: &str,
    check: impl Fn(&Database, &Pgwake),
) {
    for is_stopped in [false, true] {
        let database = Database::shared(setup);
        let mut pgwake = masked(&database, more).started();
        if is_stopped {
            pgwake.stop();
        }
        database.sql(statements);
        if is_stopped {
            pgwake.start();
        }
        pgwake.wait();
        pgwake.assert_nowhere("CLEAR");
        check(&database, &pgwake);
    }
}

/// Each row has a hash in `column`, and `note` as the source has it.
#[track_caller]
fn assert_hashed(database: &Database, pgwake: &Pgwake, table: &str, column: &str) {
    pgwake.lines(&["verify", table, MASK[2], MASK[3]]);
    let rows = pgwake.json(&["query", table]);
    assert!(
        !rows.is_empty()
            && rows
                .iter()
                .all(|row| row[column].as_str().unwrap().len() == 64),
        "{rows:?}"
    );
    let clear: Vec<String> = rows
        .iter()
        .map(|row| json!({"id": row["id"], "note": row["note"]}).to_string())
        .collect();
    database.assert_rows(&format!("(SELECT id, note FROM {table})"), &clear);
}

#[test]
fn it_covers_a_detached_partition_and_a_staging_copy() {
    let statements = "ALTER TABLE t DETACH PARTITION t_1;
        ALTER TABLE t_1 RENAME card TO pan;
        CREATE TABLE t_2 (LIKE t INCLUDING ALL); INSERT INTO t_2 VALUES (11, 'CLEAR', 'b');
        CREATE TABLE t_3 (LIKE t INCLUDING ALL, loaded date); INSERT INTO t_3 VALUES (21, \
            'CLEAR', 'c');
        CREATE TABLE cards (id int PRIMARY KEY, card text); INSERT INTO cards VALUES (1, 'ace')";
    running_and_stopped(PARTITIONED, &[], statements, |database, pgwake| {
        for (table, column) in [("t_1", "pan"), ("t_2", "card"), ("t_3", "card")] {
            assert_hashed(database, pgwake, table, column);
        }
        assert_mentions(&pgwake.log(), &["\"pan\" of public.t_1 is masked too"]);
        database.sql("ALTER TABLE t ATTACH PARTITION t_2 FOR VALUES FROM (10) TO (20)");
        pgwake.assert_equal(database, &["cards"]);
        assert_hashed(database, pgwake, "t", "card");
        pgwake.assert_nowhere("CLEAR");
    });
}

#[test]
fn it_covers_a_child_a_replacement_and_a_column_of_whole_rows() {
    let statements = "CREATE TABLE kid (age int, PRIMARY KEY (id)) INHERITS (t); \
                      INSERT INTO kid VALUES (2, 'CLEAR', 'b');
        CREATE TABLE trail (id int PRIMARY KEY, was t[]); INSERT INTO trail SELECT 1, \
            array_agg(t) FROM t;
        CREATE TABLE next (id bigint PRIMARY KEY, note text, card text); \
            INSERT INTO next SELECT id, note, card FROM t;
        ALTER TABLE t RENAME TO old; ALTER TABLE next RENAME TO t";
    running_and_stopped(PLAIN, &[], statements, |database, pgwake| {
        assert_hashed(database, pgwake, "kid", "card");
        assert_hashed(database, pgwake, "t", "card");
    });
}

#[test]
fn it_covers_a_column_that_takes_its_name() {
    let statements = "BEGIN; ALTER TABLE t RENAME card TO old; ALTER TABLE t ADD card text; \
        UPDATE t SET card = old; ALTER TABLE t DROP old; COMMIT;
        ALTER TABLE t RENAME card TO pan;
        INSERT INTO t VALUES (2, 'b', 'CLEAR')";
    running_and_stopped(PLAIN, &[], statements, |database, pgwake| {
        assert_hashed(database, pgwake, "t", "pan")
    });
}

#[test]
fn a_mask_on_a_root_covers_partitions_that_are_published_by_themselves() {
    let setup = format!("{PARTITIONED}; CREATE PUBLICATION p FOR TABLE t");
    let statements = "CREATE TABLE t_2 PARTITION OF t DEFAULT; INSERT INTO t VALUES (2, \
                      'CLEAR', 'b'), (11, 'CLEAR', 'c');
        CREATE TABLE t_3 PARTITION OF t FOR VALUES FROM (20) TO (21); \
            INSERT INTO t VALUES (20, 'CLEAR', 'gone');
        DROP TABLE t_3";
    running_and_stopped(
        &setup,
        &["--publication", "p"],
        statements,
        |database, pgwake| {
            assert_hashed(database, pgwake, "t_1", "card");
            assert_hashed(database, pgwake, "t_2", "card");
        },
    );
}

/// Only Postgres 18 sends the column while it is generated.
#[test]
fn it_covers_what_is_generated_from_it() {
    let setup =
        format!("{PLAIN}; ALTER TABLE t ADD folded text GENERATED ALWAYS AS (upper(card)) STORED");
    let statements = "ALTER TABLE t ADD brief text GENERATED ALWAYS AS (upper(card)) STORED;
        INSERT INTO t VALUES (2, 'CLEAR', 'b');
        ALTER TABLE t DROP brief;
        ALTER TABLE t ALTER folded DROP EXPRESSION;
        UPDATE t SET note = 'c'";
    running_and_stopped(&setup, &[], statements, |database, pgwake| {
        assert_hashed(database, pgwake, "t", "folded")
    });
}

#[test]
fn ordinary_migrations_beside_it_mask_nothing_else_and_halt_nothing() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY, long_gone int, a int, card text, note text);
        ALTER TABLE t DROP long_gone; INSERT INTO t VALUES (1, 0, 'CLEAR', 'a')";
    let statements = "UPDATE t SET a = 1;
        ALTER TABLE t DROP a, ADD z text;
        INSERT INTO t VALUES (2, 'CLEAR', 'b', 'z');
        BEGIN; ALTER TABLE t RENAME card TO pan; \
        INSERT INTO t SELECT g, 'CLEAR', 'streamed' FROM generate_series(10, 2000) g; COMMIT";
    running_and_stopped(setup, &[], statements, |database, pgwake| {
        assert_hashed(database, pgwake, "t", "pan");
        assert_eq!(pgwake.json(&["query", "t", "--where", "id=2"])[0]["z"], "z");
        database.sql("ALTER TABLE t DROP pan");
        pgwake.wait();
        database.sql(
            "BEGIN; INSERT INTO t VALUES (3, 'c'); ALTER TABLE t RENAME note TO remark; COMMIT",
        );
        pgwake.assert_equal(database, &["t"]);
    });
}

#[test]
fn streamed_migrations_and_old_tables_with_a_masked_name_get_no_mask_for_good() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) \
                 STORED, note text, card text);
        CREATE TABLE logins (id int PRIMARY KEY, twice int, note text, card text, \
            at date) PARTITION BY LIST (id);
        CREATE TABLE logins_1 PARTITION OF logins FOR VALUES IN (1); \
            INSERT INTO logins VALUES (1, 0, 'a', 'ace');
        INSERT INTO t (id, note, card) SELECT g, 'a', 'CLEAR' FROM generate_series(1, 1000) g;
        CREATE PUBLICATION p FOR ALL TABLES WITH (publish_via_partition_root)";
    let database = Database::new(setup);
    let pgwake = masked(&database, &["--publication", "p"]).started();
    for open in [
        "CREATE TABLE next (LIKE t INCLUDING ALL); INSERT INTO next (id, note, card) SELECT id, \
         note, card FROM t",
        "ALTER TABLE t ALTER card SET NOT NULL, ADD x text; UPDATE t SET x = 'x'",
    ] {
        // The stream describes the table while the catalog still has it as it was.
        database.sql(&format!("BEGIN; {open}"));
        pgwake.lines(&["vacuum"]);
        database.sql("COMMIT");
        pgwake.wait();
    }
    database.sql(
        "ALTER TABLE t ADD y text DEFAULT 'y';
         CREATE TABLE logins_2 PARTITION OF logins FOR VALUES IN (2); \
             INSERT INTO logins VALUES (2, 0, 'b', 'king')",
    );
    pgwake.assert_equal(&database, &["logins"]);
    assert_hashed(&database, &pgwake, "t", "card");
    assert_hashed(&database, &pgwake, "next", "card");
    assert!(
        pgwake
            .json(&["query", "t"])
            .iter()
            .all(|row| row["x"] == "x" && row["y"] == "y")
    );
    pgwake.assert_nowhere("CLEAR");
}

#[test]
fn a_column_that_was_masked_in_doubt_gets_its_values_back() {
    let database = Database::shared(PLAIN);
    let mut pgwake = masked(&database, &[]).started();
    pgwake.stop();
    // The insert's second column is either the masked one, dropped later, or the note, renamed
    // later.
    database.sql(
        "ALTER TABLE t DROP card;
         INSERT INTO t VALUES (2, 'b');
         ALTER TABLE t RENAME note TO remark;
         ALTER TABLE t ADD z text, ALTER id TYPE int;
         UPDATE t SET z = 'z'",
    );
    pgwake.start();
    pgwake.assert_equal(&database, &["t"]);
    database.assert_rows("t", &pgwake.topics().upserted("t"));
    assert_mentions(&pgwake.log(), &["may be public.t.card under another name"]);
}

/// A table of the model: its columns after `id`, each with whether it gets the marked value.
#[derive(Clone)]
struct Model {
    name: String,
    columns: Vec<(String, bool)>,
}

impl Model {
    fn insert(&self, rows: u32) -> String {
        let value = |(name, is_secret): &(String, bool)| {
            (
                format!(", {name}"),
                if *is_secret { ", 'CLEAR'" } else { ", 'x'" },
            )
        };
        let (names, values): (String, String) = self.columns.iter().map(value).unzip();
        format!(
            "INSERT INTO {} (id{names}) SELECT nextval('ids'){values} FROM generate_series(1, \
             {rows})",
            self.name
        )
    }

    /// One random change of its columns.
    fn alter(&mut self, random: &mut Rng) -> String {
        let is_free = |name: &&str| self.columns.iter().all(|(taken, _)| taken != name);
        // A masked name covers every column that has it, so with few names all would soon be
        // masked.
        let fresh = format!("n{}", random.u16(..));
        let names = ["card", &fresh, &fresh, &fresh, "a", "b"];
        let free = random.choice(names.into_iter().filter(is_free).collect::<Vec<_>>());
        let table = format!("ALTER TABLE {}", self.name);
        let index = random.usize(..self.columns.len());
        let (name, is_secret) = self.columns[index].clone();
        match (random.u8(..6), free) {
            (0 | 1, Some(free)) => {
                self.columns[index].0 = free.into();
                format!("{table} RENAME {name} TO {free}")
            }
            (2, Some(free)) => {
                self.columns.push((free.into(), false));
                format!("{table} ADD {free} text")
            }
            // A new column takes the name that the mask was given, and the values.
            (3, Some(free)) if name == "card" && is_secret => {
                self.columns.remove(index);
                self.columns.push((name, true));
                let copy = format!("UPDATE {} SET card = {free}", self.name);
                format!(
                    "{table} RENAME card TO {free}; {table} ADD card text; {copy}; \
                     {table} DROP {free}"
                )
            }
            (4, _) if self.columns.len() > 2 && (!is_secret || random.u8(..4) == 0) => {
                self.columns.remove(index);
                format!("{table} DROP {name}")
            }
            _ => format!("{table} ALTER {name} TYPE varchar({})", random.u8(64..)),
        }
    }
}

fn random_ddl(seed: u64) {
    eprintln!("PGWAKE_SEED={seed}");
    let random = &mut Rng::with_seed(seed);
    let database = Database::shared(
        "CREATE SEQUENCE ids; CREATE TABLE t (id int PRIMARY KEY, a text, card text, b text, \
         c text);
         CREATE PUBLICATION p FOR ALL TABLES",
    );
    let columns = ["a", "card", "b", "c"].map(|name| (name.to_owned(), name == "card"));
    let mut tables = vec![Model {
        name: "t".into(),
        columns: columns.into(),
    }];
    let mut pgwake = masked(
        &database,
        if seed.is_multiple_of(2) {
            &[]
        } else {
            &["--publication", "p"]
        },
    )
    .started();
    for round in 0..3 {
        // A copy is recognised by column names that the mask has seen, so those come first.
        let original = tables[random.usize(..tables.len())].clone();
        let copy = Model {
            name: format!("t_{round}"),
            ..original.clone()
        };
        let child = format!(
            "CREATE TABLE {} (PRIMARY KEY (id)) INHERITS ({})",
            copy.name, original.name
        );
        let like = format!(
            "CREATE TABLE {} (LIKE {} INCLUDING ALL)",
            copy.name, original.name
        );
        let is_child = random.bool();
        database.sql(&format!(
            "{}; {}",
            if is_child { child } else { like },
            copy.insert(2)
        ));
        if seed.is_multiple_of(2) {
            // pgwake's own publication shows nothing of a table until it has been adopted.
            pgwake.wait();
        }
        if is_child {
            database.sql(&format!(
                "ALTER TABLE {} NO INHERIT {}",
                copy.name, original.name
            ));
        }
        tables.push(copy);
        let is_stopped = random.bool();
        if is_stopped {
            pgwake.kill();
        }
        for _ in 0..8 {
            let index = random.usize(..tables.len());
            let mut table = tables[index].clone();
            let step = |_| {
                let rows = if random.u8(..8) == 0 { 600 } else { 1 };
                if random.bool() {
                    table.alter(random)
                } else {
                    table.insert(rows)
                }
            };
            let steps = (0..4).map(step).collect::<Vec<String>>().join("; ");
            let ending = if random.u8(..4) == 0 {
                "ROLLBACK"
            } else {
                "COMMIT"
            };
            eprintln!("{steps}; {ending}");
            database.sql(&format!("BEGIN; {steps}; {ending}"));
            if ending == "COMMIT" {
                tables[index] = table;
            }
        }
        if random.bool() {
            database.sql(&format!(
                "DROP TABLE {}",
                tables.remove(random.usize(1..tables.len())).name
            ));
        }
        if is_stopped {
            pgwake.start();
        }
        pgwake.wait();
        pgwake.assert_nowhere("CLEAR");
    }
    for table in &tables {
        let ids = |rows: Vec<Value>| {
            crate::support::sorted(rows.iter().map(|row| row["id"].clone()).collect())
        };
        assert_eq!(
            ids(pgwake.json(&["query", &table.name])),
            ids(database.rows(&table.name))
        );
        pgwake.lines(&["verify", &table.name, MASK[2], MASK[3]]);
    }
}

/// `PGWAKE_SEED=N` runs that seed alone.
#[test]
fn random_ddl_lets_no_marked_value_out() {
    let alone = std::env::var("PGWAKE_SEED")
        .ok()
        .map(|seed| seed.parse::<u64>().unwrap());
    alone
        .map_or(0..4, |seed| seed..seed + 1)
        .for_each(random_ddl);
}
