//! The router against Postgres itself: random rows in random trees must route to their `tableoid`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use postgres::{Client, NoTls, SimpleQueryMessage};

use super::router::{Route, Router};
use super::{Selection, Side};
use crate::postgres::catalog::Catalog;
use crate::postgres::partitions::{self, Tree};
use crate::postgres::{Source, Sql, published_table};
use crate::row::{Cell, Layout, Relation, TableOid};

const TREES: u64 = 60;
const ROWS: usize = 200;

/// A column's name, its type, the strategies by which it can be routed, and its values.
type Column = (&'static str, &'static str, &'static str, &'static str);

const INTEGERS: &str = "-32768|-2|-1|0|1|2|3|7|100|32767";
const TEXTS: &str = "|a|a |A|B|b|it's|NULL|null|1|x\\y|\"q\"|a, b)|é|€uro|eleven char|twelve chars|\
                     thirteen char|some more than twenty-four bytes";
const TIMES: &str = "-infinity|4713-01-01 00:00 BC|0005-02-29 12:00 BC|\
                     0001-12-31 23:59:59.999999 BC|\
                     0001-01-01 00:00|1900-03-01 00:00|1999-12-31 23:59:59.5|2000-01-01 00:00|\
                     2024-02-29 01:02:03.04|2100-03-01 00:00|10000-01-01 00:00|\
                     294276-12-31 23:59:59|infinity";
const COLUMNS: [Column; 17] = [
    ("small", "int2", "lrh", INTEGERS),
    ("plain", "int4", "lrh", INTEGERS),
    ("domain", "quantity", "lrh", INTEGERS),
    (
        "big",
        "int8",
        "lrh",
        "-9223372036854775808|-5000000000|-1|0|1|4294967296|5000000000|9223372036854775807",
    ),
    (
        "amount",
        "numeric",
        "lr",
        "-Infinity|-10|-9.99|-0.5|-0.05|0|0.00|1e-20|0.05|0.5|1|1.0|1.50|9.99|10|1e30|Infinity|NaN",
    ),
    ("day", "date", "lrh", TIMES),
    ("local", "timestamp", "lrh", TIMES),
    ("moment", "timestamptz", "lrh", TIMES),
    (
        "uid",
        "uuid",
        "lrh",
        "00000000-0000-0000-0000-000000000000|0a000000-0000-4000-8000-0000000000ff|\
         7fffffff-1234-4321-abcd-0123456789ab|80000000-0000-0000-0000-000000000001|\
         ffffffff-ffff-ffff-ffff-ffffffffffff",
    ),
    ("flag", "bool", "lrh", "true|false"),
    ("hue", "hue", "l", "red|it's|blue|NULL"),
    ("bytes", "text COLLATE \"C\"", "lrh", TEXTS),
    ("short", "varchar(40) COLLATE \"POSIX\"", "lrh", TEXTS),
    ("padded", "char(40) COLLATE \"C\"", "lrh", TEXTS),
    ("sorted", "text COLLATE \"und-x-icu\"", "lh", TEXTS),
    ("folded", "text COLLATE folded", "", TEXTS),
    ("real", "float8", "", "-1.5|-0|0|2|NaN"),
];

/// A database of its own on the tests' server.
struct Database {
    server: Client,
    client: Client,
    name: String,
    url: String,
}

impl Database {
    fn new() -> Self {
        let server_url = std::env::var("PGWAKE_TEST_POSTGRES")
            .expect("PGWAKE_TEST_POSTGRES is not set: run `make test`");
        let mut server = Client::connect(&server_url, NoTls).unwrap();
        let name = format!("router_{:x}", fastrand::u64(..));
        let create = format!("CREATE DATABASE {name}");
        server.batch_execute(&create).unwrap();
        let url = format!("{}/{name}", server_url.rsplit_once('/').unwrap().0);
        let mut client = Client::connect(&url, NoTls).unwrap();
        let setup = "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; CREATE DOMAIN quantity AS int;
            CREATE TYPE hue AS ENUM ('red', 'it''s', 'blue', 'NULL');
            CREATE COLLATION folded
                (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
            CREATE PUBLICATION p FOR ALL TABLES WITH (publish_via_partition_root)";
        client.batch_execute(setup).unwrap();
        Self {
            server,
            client,
            name,
            url,
        }
    }

    /// Table `t` as pgwake finds it.
    fn describe(&mut self) -> (Tree, Arc<Relation>) {
        let row = self.client.query_one("SELECT 't'::regclass::oid", &[]);
        let oid = TableOid(row.unwrap().get(0));
        let source = Source::new(self.url.parse().unwrap(), Duration::from_secs(60)).unwrap();
        let read = async {
            let sql = Sql::connect(&source).await.unwrap();
            let table = published_table(&sql, "p", oid).await.unwrap().unwrap();
            let relation = Catalog::default().describe(&sql, &table.description).await;
            let tree = partitions::tree(&sql, oid).await.unwrap().unwrap();
            (tree, Arc::new(relation.unwrap()))
        };
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().unwrap().block_on(read)
    }

    /// Each row of `wanted` in Postgres's text, with the leaf of `t` that has taken it.
    fn placed_rows(&mut self) -> Vec<(Option<TableOid>, Vec<Option<String>>)> {
        let query = "DO $$ DECLARE one wanted; BEGIN FOR one IN TABLE wanted LOOP
                         BEGIN INSERT INTO t SELECT one.*; EXCEPTION WHEN check_violation THEN END;
                     END LOOP; END $$;
                     SELECT t.tableoid, wanted.* FROM wanted LEFT JOIN t USING (id)";
        let placed = |message| {
            let SimpleQueryMessage::Row(row) = message else {
                return None;
            };
            let texts = (1..row.len()).map(|nth| row.get(nth).map(String::from));
            let leaf = row.get(0).map(|oid| TableOid(oid.parse().unwrap()));
            Some((leaf, texts.collect()))
        };
        let messages = self.client.simple_query(query).unwrap();
        messages.into_iter().filter_map(placed).collect()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let statement = format!("DROP DATABASE {} WITH (FORCE)", self.name);
        let _ = self.server.batch_execute(&statement);
    }
}

/// Makes one random tree.
struct Gardener<'a> {
    client: &'a mut Client,
    random: Rng,
    /// The columns to partition by.
    columns: &'a [Column],
    has_unroutable_key: bool,
}

impl Gardener<'_> {
    fn literal(&mut self, (.., values): &Column) -> String {
        let value = self.random.choice(Vec::from_iter(values.split('|')));
        format!("'{}'", value.unwrap().replace('\'', "''"))
    }

    fn value(&mut self, column: &Column) -> String {
        match self.random.u8(..8) {
            0 => "NULL".into(),
            _ => self.literal(column),
        }
    }

    fn limit(&mut self, key: &[Column], infinite: &str) -> String {
        let finite = self.random.usize(..key.len() * 4);
        let items = key
            .iter()
            .enumerate()
            .map(|(nth, column)| match nth < finite {
                true => self.literal(column),
                false => infinite.into(),
            });
        Vec::from_iter(items).join(", ")
    }

    fn bound(&mut self, strategy: &str, key: &[Column]) -> String {
        match strategy {
            _ if self.random.u8(..8) == 0 => "DEFAULT".into(),
            "list" => {
                let values = [(); 2].map(|()| self.value(&key[0]));
                format!("FOR VALUES IN ({})", values.join(", "))
            }
            "range" => {
                let mut infinite = || self.random.choice(["MINVALUE", "MAXVALUE"]).unwrap();
                let [from, to] = [infinite(), infinite()].map(|word| self.limit(key, word));
                format!("FOR VALUES FROM ({from}) TO ({to})")
            }
            _ => {
                let modulus = 3 << self.random.u8(..3);
                let remainder = self.random.u8(..modulus);
                format!("FOR VALUES WITH (MODULUS {modulus}, REMAINDER {remainder})")
            }
        }
    }

    /// Runs `create` for a partitioned table, and gives that partitions. Postgres refuses those
    /// whose bounds are empty or taken.
    fn plant(&mut self, name: &str, create: &str, level: usize) {
        let strategy = self.random.choice(["list", "range", "hash"]).unwrap();
        let width = match strategy {
            "list" => 1,
            _ => self.random.usize(1..=3),
        };
        let pick = |_| *self.random.choice(self.columns).unwrap();
        let key: Vec<Column> = (0..width).map(pick).collect();
        let mut names: Vec<String> = key.iter().map(|(name, ..)| format!("\"{name}\"")).collect();
        let mut is_routable = key.iter().all(|column| column.2.contains(&strategy[..1]));
        match (key[0].0, self.random.u8(..4)) {
            ("plain", 0) => names[0] = "(plain / 2)".into(),
            ("sorted", 0) if strategy != "hash" => names[0] = "sorted text_pattern_ops".into(),
            _ => {}
        }
        is_routable &= names[0].starts_with('"');
        let statement = format!("{create} PARTITION BY {strategy} ({})", names.join(", "));
        if self.client.batch_execute(&statement).is_err() {
            return;
        }
        self.has_unroutable_key |= !is_routable;
        for nth in 0..10 {
            let child = format!("{name}_{nth}");
            let bound = self.bound(strategy, &key);
            let create = format!("CREATE TABLE {child} PARTITION OF {name} {bound}");
            if level < 2 && self.random.u8(..4) == 0 {
                self.plant(&child, &create, level + 1);
            } else {
                let _ = self.client.batch_execute(&create);
            }
        }
    }

    fn plant_with_rows(&mut self) {
        let columns = COLUMNS.map(|(name, ty, ..)| format!("\"{name}\" {ty}"));
        let row = |id| {
            let values = COLUMNS.each_ref().map(|column| self.value(column));
            format!("({id}, {})", values.join(", "))
        };
        let statements = format!(
            "DROP TABLE IF EXISTS t, wanted; CREATE TABLE wanted (id int, {});
             INSERT INTO wanted VALUES {}",
            columns.join(", "),
            Vec::from_iter((0..ROWS).map(row)).join(", ")
        );
        self.client.batch_execute(&statements).unwrap();
        self.plant("t", "CREATE TABLE t (LIKE wanted)", 0);
    }
}

/// Checks one row against a selection of some leaves, in each form in which the store has it.
fn check_sides(selection: &Selection, relation: &Arc<Relation>, cells: &[Cell<'_>], side: Side) {
    let layout = Layout::new(relation.clone());
    let row = String::from_utf8(layout.project(0..cells.len(), cells)).unwrap();
    assert_eq!(selection.side_of_row(&row), side, "{row}");
    let values = layout.values(&row).unwrap();
    let key = Vec::from_iter(relation.key.iter().map(|index| values[*index].unwrap())).join(",");
    assert!(selection.is_decided_by_key());
    assert_eq!(selection.side_of_joined_key(&key), side, "{key}");
    if let Ok(integer) = key.parse::<i64>() {
        assert_eq!(selection.side_of_plain_key(&key), side, "{key}");
        let ranges = selection.key_ranges();
        let is_within = ranges.iter().any(|range| range.contains(&integer));
        let are_exact = ranges != [i64::MIN..=i64::MAX];
        assert!(is_within == (side == Side::Inside) || !are_exact, "{key}");
    }
}

#[test]
fn rows_route_to_the_leaves_in_which_postgres_puts_them() {
    let mut database = Database::new();
    let mut routed = 0;
    for seed in 0..TREES {
        // Each column has two trees to itself, and the others mix them.
        let alone = Some(seed as usize / 2).filter(|nth| *nth < COLUMNS.len());
        let mut gardener = Gardener {
            client: &mut database.client,
            random: Rng::with_seed(seed),
            columns: alone.map_or(&COLUMNS, |nth| &COLUMNS[nth..=nth]),
            has_unroutable_key: false,
        };
        gardener.plant_with_rows();
        let has_unroutable_key = gardener.has_unroutable_key;
        let (tree, described) = database.describe();
        let relation = Arc::new(Relation {
            key: alone.map_or((0..=COLUMNS.len()).collect(), |nth| vec![nth + 1]),
            ..Relation::clone(&described)
        });
        let router = Router::new(&tree, &relation, &|_| false);
        let selection = Selection::new(&tree, relation.clone(), &|_| false, |leaf| leaf.0 % 3 == 0);
        for (leaf, texts) in database.placed_rows() {
            let route = router.route(|index| Some(texts[index].as_deref().map(Into::into)));
            match route {
                Some(Route::Unroutable) if has_unroutable_key => {}
                _ => {
                    let expected = leaf.map_or(Route::Nowhere, Route::Leaf);
                    assert_eq!(route, Some(expected), "seed {seed}: {texts:?}");
                    routed += usize::from(leaf.is_some());
                }
            }
            let cells = Vec::from_iter(texts.iter().map(|text| match text {
                Some(text) => Cell::Text(text.as_bytes()),
                None => Cell::Null,
            }));
            assert!(leaf.is_none_or(|leaf| selection.routes_to(leaf, &cells)));
            let side = match leaf {
                Some(leaf) if !selection.leaves.contains(&leaf) => Side::Outside,
                _ => Side::Inside,
            };
            check_sides(&selection, &relation, &cells, side);
        }
        // With its key masked, nothing is guessed.
        let leaves: BTreeSet<TableOid> = tree.leaves().map(|leaf| leaf.oid).collect();
        let masked = Selection::new(&tree, relation, &|_| true, |_| false);
        assert_eq!(masked.leaves, leaves);
    }
    assert!(routed > TREES as usize * ROWS / 4, "only {routed} rows");
}
