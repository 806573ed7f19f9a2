//! Draws a history from a seed: transactions on several connections, faults, and checks.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::player::Player;
use super::reasons;
use super::steps::{self, CONNECTIONS, GROUPS, Kind, Step, TABLES, WRITES};
use super::table::Table;

/// A check ends each round.
const ROUNDS: usize = 6;

/// Enough to have the transaction streamed.
const BALLAST: &str = "SELECT pg_logical_emit_message(true, 'test', repeat('x', 70000))";

/// What a transaction needs of a name. One thread drives all connections, so none may wait for
/// another's lock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Rows,
    Whole,
}

/// A connection's open transaction.
#[derive(Default)]
struct Transaction {
    is_prepared: bool,
    claims: BTreeMap<String, Claim>,
    /// Its steps that have not been rolled back.
    kinds: Vec<Kind>,
    /// The length of `kinds` at each savepoint.
    savepoints: Vec<usize>,
}

/// A history while it is drawn and played.
pub struct History {
    random: Rng,
    player: Player,
    open: BTreeMap<u32, Transaction>,
    is_running: bool,
    serial: u32,
    /// The steps that have committed.
    committed: Vec<Kind>,
}

impl History {
    pub fn play(seed: u64) {
        let mut history = Self {
            random: Rng::with_seed(seed),
            player: Player::new(),
            open: BTreeMap::new(),
            is_running: true,
            serial: 0,
            committed: Vec::new(),
        };
        history.begin(seed);
        (0..ROUNDS).for_each(|_| history.round());
        history.player.verify();
    }

    /// Any four seeds in a row have each setting both on and off.
    fn begin(&mut self, seed: u64) {
        self.player.play(&format!("# PGWAKE_SEED={seed}"));
        for (name, is_partitioned, is_keyed) in [
            ("t1", false, true),
            ("t2", true, true),
            ("t3", false, false),
        ] {
            let sql = self.step(0).create_table(name, is_partitioned, is_keyed);
            assert!(self.sql(0, &sql));
        }
        let poll = self.random.choice(["20ms", "200ms", "1h"]).unwrap();
        let mut run = format!("run --schema-poll {poll}");
        if seed.is_multiple_of(2) {
            let all = "CREATE PUBLICATION p FOR ALL TABLES WITH (publish_via_partition_root)";
            assert!(self.sql(0, all));
            run += " --publication p";
        }
        run += ["", " --full-rows"][seed as usize / 2 % 2];
        run += [" --retain 1h", " --naptime 1s", " --retain 0s"][seed as usize % 3];
        run += if seed % 5 == 4 { " --opensearch" } else { "" };
        self.player.play(&run);
    }

    /// A round has only a few kinds of DDL. Otherwise each would excuse every repair, and a repair
    /// hides what went wrong before it.
    fn round(&mut self) {
        let (mut kinds, earlier) = (Vec::new(), self.committed.len());
        for _ in 0..self.random.u8(1..4) {
            let group = self.random.choice(GROUPS).unwrap();
            kinds.extend(group.iter().filter(|_| self.random.u8(..3) > 0));
        }
        for _ in 0..self.random.u8(25..70) {
            let connection = self.random.u32(..CONNECTIONS);
            match self.random.u8(..100) {
                0..10 => self.fault(),
                10..32 => self.control(connection),
                32..64 => self.attempt(connection, &kinds),
                _ => self.attempt(connection, &WRITES),
            }
        }
        while let Some(&connection) = self.open.keys().next() {
            self.end(connection);
        }
        if !std::mem::replace(&mut self.is_running, true) {
            self.player.play("start");
        }
        let (before, steps) = self.committed.split_at(earlier);
        let reasons = reasons::of(steps, before);
        self.player.play(&format!("check {}", reasons.join("; ")));
    }

    fn fault(&mut self) {
        let pause = format!("pause {}", self.random.u32(..150));
        let lines: &[&str] = match self.random.u8(..10) {
            _ if !self.is_running => &["start"],
            0 => &["stop"],
            1 => &["kill"],
            2 => &[&pause, "kill", "start"],
            3 => &[&pause],
            4 if self.open.is_empty() => &["wait", "vacuum"],
            5..8 if self.open.is_empty() => &["wait"],
            _ => &["sent"],
        };
        self.is_running = !matches!(lines, ["stop" | "kill"]);
        for line in lines {
            self.player.play(line);
        }
    }

    fn sql(&mut self, connection: u32, sql: &str) -> bool {
        self.player.play(&format!("{connection} {sql}"))
    }

    /// Begins a transaction, or does something to the open one.
    fn control(&mut self, connection: u32) {
        let Some(open) = self.open.get_mut(&connection) else {
            // Each one keeps the others from its tables, so fewer are begun than ended.
            if self.random.usize(..=self.open.len()) == 0 {
                self.open.insert(connection, Transaction::default());
                self.sql(connection, "BEGIN");
            }
            return;
        };
        match self.random.u8(..10) {
            _ if open.is_prepared => self.end(connection),
            0..3 => {
                open.savepoints.push(open.kinds.len());
                self.sql(connection, "SAVEPOINT s");
            }
            3..6 if !open.savepoints.is_empty() => self.roll_back(connection),
            3..7 => assert!(self.sql(connection, BALLAST)),
            _ => self.end(connection),
        }
    }

    /// To the last savepoint, or else all the way.
    fn roll_back(&mut self, connection: u32) {
        let open = self.open.get_mut(&connection).unwrap();
        if let Some(length) = open.savepoints.pop() {
            open.kinds.truncate(length);
            self.sql(connection, "ROLLBACK TO s; RELEASE s");
        } else {
            self.open.remove(&connection);
            self.sql(connection, "ROLLBACK");
        }
    }

    /// Commits, rolls back or prepares.
    fn end(&mut self, connection: u32) {
        let mut open = self.open.remove(&connection).unwrap();
        if !open.is_prepared && self.random.u8(..4) == 0 {
            open.is_prepared = true;
            self.open.insert(connection, open);
            assert!(self.sql(connection, &format!("PREPARE TRANSACTION '{connection}'")));
            return;
        }
        let mut sql = "ROLLBACK".to_string();
        if self.random.u8(..4) > 0 {
            sql = "COMMIT".into();
            self.committed.extend(open.kinds);
        }
        if open.is_prepared {
            sql += &format!(" PREPARED '{connection}'");
        }
        assert!(self.sql(connection, &sql));
    }

    fn step(&mut self, connection: u32) -> Step<'_> {
        self.serial += 1;
        let labels = "SELECT enumlabel FROM pg_enum ORDER BY oid";
        Step {
            random: &mut self.random,
            connection,
            serial: self.serial,
            is_in_transaction: self.open.contains_key(&connection),
            labels: self.player.session(connection).column(labels),
        }
    }

    /// Takes a step of one of these kinds, if a few draws find a table that it applies to.
    fn attempt(&mut self, connection: u32, kinds: &[Kind]) {
        if self.open.get(&connection).is_some_and(|it| it.is_prepared) {
            return;
        }
        let tables = Table::all(self.player.session(connection));
        let Some(&kind) = self.random.choice(kinds) else {
            return;
        };
        for _ in 0..10 {
            let claim = match WRITES.contains(&kind) {
                true => Claim::Rows,
                false => Claim::Whole,
            };
            if let Some((sql, names)) = self.draw(connection, kind, &tables)
                && names.iter().all(|it| self.is_free(connection, it, claim))
            {
                return self.take(connection, kind, &sql, names, claim);
            }
        }
    }

    /// A step's statements, and the names that it needs.
    fn draw(
        &mut self,
        connection: u32,
        kind: Kind,
        tables: &[Table],
    ) -> Option<(String, BTreeSet<String>)> {
        let is_unused = |name: &&str| tables.iter().all(|it| it.name != *name);
        let unused: Vec<&str> = TABLES.into_iter().filter(is_unused).collect();
        let unused = self.random.choice(unused);
        let (table, other) = (self.random.choice(tables)?, self.random.choice(tables)?);
        let (name, second) = (&*table.name, &*other.name);
        let (is_partitioned, is_keyed) = (self.random.u8(..3) == 0, self.random.u8(..4) > 0);
        let rename = |from, to| format!("ALTER TABLE {from} RENAME TO {to}");
        let mut step = self.step(connection);
        let (sql, names) = match kind {
            Kind::AddLabel | Kind::RenameLabel => (step.on_labels(kind)?, ["mood"; 2]),
            Kind::CreateTable => (
                step.create_table(unused?, is_partitioned, is_keyed),
                [unused?; 2],
            ),
            Kind::DropTable if tables.len() < 3 => return None,
            Kind::RenameTable => (rename(name, unused?), [name, unused?]),
            Kind::SwapTables | Kind::AttachAgain if name == second => return None,
            Kind::SwapTables => {
                let spare = &*format!("spare{connection}");
                let renames = [(name, spare), (second, name), (spare, second)];
                let sql = renames.map(|(from, to)| format!("ALTER TABLE {from} RENAME TO {to}"));
                (sql.join("; "), [name, second])
            }
            Kind::AttachAgain => (steps::attach_again(table, other)?, [name, second]),
            _ => (step.on_table(kind, table)?, [name; 2]),
        };
        // A partition that is detached goes on under its own name.
        let partitions = table.tree().into_iter().skip(1);
        let partitions = partitions.filter(|_| names.contains(&name));
        Some((sql, partitions.chain(names).map(String::from).collect()))
    }

    fn is_free(&self, connection: u32, name: &str, claim: Claim) -> bool {
        let others = self.open.iter().filter(|(other, _)| **other != connection);
        let mut held = others.filter_map(|(_, open)| open.claims.get(name));
        held.all(|held| claim.max(*held) == Claim::Rows)
    }

    fn take(
        &mut self,
        connection: u32,
        kind: Kind,
        sql: &str,
        names: BTreeSet<String>,
        claim: Claim,
    ) {
        let has_run = self.sql(connection, sql);
        match self.open.get_mut(&connection) {
            None => self.committed.extend(has_run.then_some(kind)),
            Some(_) if !has_run => self.roll_back(connection),
            Some(open) => {
                open.kinds.push(kind);
                for name in names {
                    let held = open.claims.entry(name).or_insert(claim);
                    *held = claim.max(*held);
                }
            }
        }
    }
}
