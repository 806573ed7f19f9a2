//! The demo's script: a day in a small shop.

use std::path::Path;
use std::time::Duration;

use super::postgres::Postgres;
use super::terminal::{Terminal, heading, say, sql};
use crate::postgres::{Source, Sql};
use crate::types::{Error, Result};

const SCHEMA: [&str; 3] = [
    "CREATE TABLE products (id int PRIMARY KEY, name text, price numeric(8,2), stock int);",
    "CREATE TABLE orders (id int PRIMARY KEY, product int, items int, status text);",
    "INSERT INTO products SELECT g, 'tea no. ' || g, 4.50, 100 FROM generate_series(1, 2000) g;",
];

/// Two hundred sales, every fiftieth rolled back.
const RUSH: &str = "DO $$ BEGIN FOR n IN 101..300 LOOP
       INSERT INTO orders VALUES (n, n, 1, 'new'); \
       UPDATE products SET stock = stock - 1 WHERE id = n;
       IF n % 50 = 0 THEN ROLLBACK; ELSE COMMIT; END IF; END LOOP; END $$;";

pub async fn tell(home: &Path, postgres: &Postgres, keep: bool) -> Result<()> {
    let source = postgres.connection_string();
    let shop = Sql::connect(&Source::isolated(source.parse()?, Duration::from_secs(60))?).await?;
    shop.execute("SET search_path = public").await?;
    let mut terminal = Terminal::new(home)?;
    let order = ["inspect", "orders", "--where", "id=1"];
    let product = ["inspect", "products", "--where", "id=7"];

    say("== A shop on a throwaway Postgres, and pgwake following it")?;
    sql(&shop, &SCHEMA).await?;
    terminal.start(
        &source,
        &[
            "--retain",
            "0s",
            "--naptime",
            "1h",
            "--decoding-memory",
            "64kB",
        ],
    )?;
    terminal.show(&["query", "products", "--where", "id=7"])?;

    heading("Each committed change makes a version, stamped with the source's xids").await?;
    let paid = "UPDATE orders SET status = 'paid' WHERE id = 1;";
    let shipped = "UPDATE orders SET status = 'shipped' WHERE id = 1;";
    sql(
        &shop,
        &["INSERT INTO orders VALUES (1, 7, 2, 'new');", paid, shipped],
    )
    .await?;
    terminal.show(&order)?;

    heading("A large transaction arrives before it ends, hidden from readers").await?;
    sql(&shop, &["BEGIN; UPDATE products SET price = 0;"]).await?;
    terminal.show(&product)?;
    sql(&shop, &["ROLLBACK;"]).await?;
    terminal.show(&["query", "products", "--where", "id=7"])?;

    heading("So does a prepared one").await?;
    sql(
        &shop,
        &["BEGIN; INSERT INTO orders VALUES (2, 9, 1, 'paid'); PREPARE TRANSACTION 'card-2';"],
    )
    .await?;
    terminal.show(&["inspect", "orders", "--where", "id=2"])?;
    let declined =
        "BEGIN; INSERT INTO orders VALUES (3, 9, 50, 'paid'); PREPARE TRANSACTION 'card-3';";
    sql(
        &shop,
        &[
            "COMMIT PREPARED 'card-2';",
            declined,
            "ROLLBACK PREPARED 'card-3';",
        ],
    )
    .await?;

    heading("Every abort is on record, even the small ones that the stream never shows").await?;
    sql(&shop, &[RUSH]).await?;
    terminal.show(&["audit"])?;

    heading("Vacuum removes what no reader can see any more").await?;
    for command in [&product[..], &["vacuum"], &product, &order] {
        terminal.show(command)?;
    }

    heading("The replica against the source, row by row").await?;
    for table in ["products", "orders"] {
        compare(&shop, &terminal, table).await?;
    }

    if keep {
        return stay_open(home, &source, &shop, &mut terminal).await;
    }

    heading("Cleaning up").await?;
    terminal.show(&["drop", "--yes"])?;
    say("\nNext, your own database:\n  pgwake run --source postgres://USER@HOST/DATABASE")
}

/// Keeps writing to the shop until the demo is interrupted.
async fn stay_open(home: &Path, source: &str, shop: &Sql, terminal: &mut Terminal) -> Result<()> {
    heading("The shop stays open").await?;
    terminal.start(
        source,
        &[
            "--retain",
            "20s",
            "--naptime",
            "10s",
            "--listen",
            "127.0.0.1:0",
        ],
    )?;
    terminal.show(&["console"])?;
    say(&format!(
        "\nOpen that address, or try: pgwake --dir {} status --watch",
        home.join("pgwake-data").display()
    ))?;
    say(&format!(
        "The source: psql \"{source}\"\nCtrl-C ends it, and removes everything."
    ))?;
    let mut random = fastrand::Rng::new();
    for tick in 0_u32.. {
        let busy = 25.0 + 20.0 * (f64::from(tick) / 25.0).sin();
        for _ in 0..random.u32(busy as u32 / 2..=busy as u32) {
            let order = random.u32(1000..5000);
            let product = random.u32(2..=2000);
            let ending = if random.u8(..) == 0 {
                "ROLLBACK"
            } else {
                "COMMIT"
            };
            shop.execute(&format!(
                "BEGIN; INSERT INTO orders VALUES ({order}, {product}, 1, 'new')
                 ON CONFLICT (id) DO UPDATE SET status = 'paid';
                 UPDATE products SET stock = (stock + 99) % 100 WHERE id = {product}; {ending}"
            ))
            .await?;
        }
        match tick % 100 {
            10 | 30 | 70 | 90 => {
                shop.execute("UPDATE products SET price = price + 0.05 WHERE id = 1")
                    .await?
            }
            50 => {
                shop.execute(
                    "BEGIN; UPDATE products SET price = 0 WHERE id <= 600;
                     PREPARE TRANSACTION 'sale'",
                )
                .await?
            }
            _ => {}
        }
        if tick % 100 == 50 {
            shop.execute("ROLLBACK PREPARED 'sale'").await?;
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}

/// Has Postgres compare the replica's rows with its own `to_jsonb`.
async fn compare(shop: &Sql, terminal: &Terminal, table: &str) -> Result<()> {
    let printed = terminal.quietly(&["query", table])?;
    let rows: Vec<&str> = printed.lines().collect();
    let query = format!(
        "WITH ours AS (SELECT unnest($1::text[])::jsonb),
              theirs AS (SELECT to_jsonb(t) FROM {table} t)
         SELECT count(*) FROM ((TABLE ours EXCEPT ALL TABLE theirs)
                               UNION ALL (TABLE theirs EXCEPT ALL TABLE ours)) d"
    );
    match shop.value::<i64>(&query, &[&rows]).await? {
        0 => say(&format!(
            "{table}: the replica equals the source ({} rows)",
            rows.len()
        )),
        different => Err(Error::internal(format!(
            "{different} rows of {table} differ between the replica and the source"
        ))),
    }
}
