//! The SQL of each kind of step.

use fastrand::Rng;

use super::table::{SLOT_WIDTH, SLOTS, Table};

/// Each connection writes the ids with its own remainder, so that none waits for a row.
pub const CONNECTIONS: u32 = 3;

/// The pools are small, so that names are used again.
pub const TABLES: [&str; 4] = ["t1", "t2", "t3", "t4"];
const COLUMNS: [&str; 7] = ["a", "b", "c", "d", "e", "id", "zone"];
const LABELS: [&str; 5] = ["calm", "glad", "keen", "sad", "wry"];
const TYPES: [&str; 7] = [
    "integer",
    "text",
    "character varying(20)",
    "numeric(8,2)",
    "boolean",
    "mood",
    "mood[]",
];

/// What a step does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Insert,
    Update,
    UpdateKey,
    Delete,
    AddNullable,
    AddConstant,
    AddVolatile,
    DropColumn,
    RenameColumn,
    SwapColumns,
    SetDefault,
    Widen,
    Rewrite,
    VacuumFull,
    AddLabel,
    RenameLabel,
    ChangeKey,
    AddSerialKey,
    ChangeIdentity,
    CreateTable,
    DropTable,
    RenameTable,
    SwapTables,
    Truncate,
    AddEmptyPartition,
    AttachLoaded,
    SplitDefault,
    Detach,
    DetachAndAttach,
    AttachAgain,
    DropPartition,
    TruncatePartition,
}

use Kind::*;

pub const WRITES: [Kind; 6] = [Insert, Insert, Update, Update, UpdateKey, Delete];

/// The kinds of DDL, in groups that bear on each other.
pub const GROUPS: [&[Kind]; 7] = [
    &[AddNullable, AddConstant, DropColumn, Widen, SetDefault],
    &[RenameColumn, SwapColumns, AddNullable, DropColumn],
    &[AddVolatile, Rewrite, VacuumFull, Truncate],
    &[AddLabel, RenameLabel],
    &[ChangeKey, AddSerialKey, ChangeIdentity],
    &[CreateTable, DropTable, RenameTable, SwapTables, Truncate],
    &[
        AddEmptyPartition,
        AttachLoaded,
        SplitDefault,
        Detach,
        DetachAndAttach,
        AttachAgain,
        DropPartition,
        TruncatePartition,
    ],
];

/// Makes the statements of one step.
pub struct Step<'a> {
    pub random: &'a mut Rng,
    pub connection: u32,
    /// Differs from step to step. It goes into values, and into the names of partitions.
    pub serial: u32,
    pub is_in_transaction: bool,
    pub labels: Vec<String>,
}

impl Step<'_> {
    /// `None` if the step does not apply to the table.
    pub fn on_table(&mut self, kind: Kind, table: &Table) -> Option<String> {
        let name = &table.name;
        match kind {
            Insert => Some(self.insert(table, name, &table.has_room())),
            Update | UpdateKey | Delete => self.write(kind, table),
            AddNullable | AddConstant | AddVolatile | AddSerialKey => self.add_column(kind, table),
            DropColumn | RenameColumn | SwapColumns | SetDefault | Widen | Rewrite => {
                self.alter_column(kind, table)
            }
            ChangeKey => self.change_key(table),
            ChangeIdentity => self.change_identity(table),
            VacuumFull => (!self.is_in_transaction).then(|| format!("VACUUM FULL {name}")),
            DropTable => Some(format!("DROP TABLE {name}")),
            Truncate => Some(format!("TRUNCATE {name}")),
            AddEmptyPartition | AttachLoaded | SplitDefault => self.add_partition(kind, table),
            _ => self.alter_partition(kind, table),
        }
    }

    pub fn on_labels(&mut self, kind: Kind) -> Option<String> {
        let is_free = |label: &&str| !self.labels.iter().any(|it| it == label);
        let free: Vec<&str> = LABELS.into_iter().filter(is_free).collect();
        let (old, new) = (self.random.choice(&self.labels)?, self.random.choice(free)?);
        match kind {
            // One name stays free for renames.
            AddLabel => (self.labels.len() + 1 < LABELS.len())
                .then(|| format!("ALTER TYPE mood ADD VALUE '{new}' BEFORE '{old}'")),
            _ => Some(format!("ALTER TYPE mood RENAME VALUE '{old}' TO '{new}'")),
        }
    }

    /// A table with a few rows.
    pub fn create_table(&mut self, name: &str, is_partitioned: bool, is_keyed: bool) -> String {
        let (key, ty) = (if is_keyed { "PRIMARY KEY" } else { "" }, self.ty());
        let mut sql = format!(
            "CREATE TABLE {name} (id int NOT NULL {key}, zone int NOT NULL, a text, b {ty}, \
 c varchar(20))"
        );
        let mut tree = vec![name.to_string()];
        if is_partitioned {
            let [first, rest] = ["a", "z"].map(|end| format!("p{}{end}", self.serial));
            let rest_bound = match self.random.u8(..4) {
                0 => bound(1),
                _ => "DEFAULT".into(),
            };
            sql += &format!(
                " PARTITION BY RANGE (id); CREATE TABLE {first} PARTITION OF {name} {}; \
                 CREATE TABLE {rest} PARTITION OF {name} {rest_bound}",
                bound(0)
            );
            tree.extend([first, rest]);
        }
        if !is_keyed {
            sql += &format!("; {}", set_identity(&tree, "FULL"));
        }
        let (a, b) = (self.value("text", "g"), self.value(ty, "g"));
        let (first, step) = (self.random.u32(..10), self.random.u32(3..9));
        format!(
            "{sql}; INSERT INTO {name} SELECT g, g % 3, {a}, {b}, g \
             FROM generate_series({first}, 99, {step}) g"
        )
    }

    fn ty(&mut self) -> &'static str {
        self.random.choice(TYPES).unwrap()
    }

    /// An expression of type `ty` that depends on the expression `id`. Some are NULL, some large.
    fn value(&mut self, ty: &str, id: &str) -> String {
        let n = format!("({id} + {})", self.random.u32(..900));
        let value = match ty {
            "text" => format!("CASE WHEN {n} % 4 = 0 THEN large({n}) ELSE 't' || {n} END"),
            "boolean" => format!("{n} % 2 = 0"),
            "mood" => format!("some_mood({n})"),
            "mood[]" => format!("ARRAY[some_mood({n}), some_mood({id})]"),
            // A field in OpenSearch is compared as a double, which keeps no trailing zero.
            "numeric(8,2)" | "numeric(12,2)" => format!("{n} + 0.25"),
            _ => format!("{n}::{ty}"),
        };
        format!("CASE WHEN {n} % 5 > 0 THEN {value} END")
    }

    fn constant(&mut self, ty: &str) -> String {
        let label = self.random.choice(&self.labels).unwrap();
        match ty {
            "boolean" => "true".into(),
            "numeric(8,2)" | "numeric(12,2)" => format!("{}.25", self.serial),
            "mood" => format!("'{label}'"),
            "mood[]" => format!("'{{{label}}}'"),
            _ => format!("'{}'", self.serial),
        }
    }

    /// Some of this connection's ids.
    fn ids(&mut self) -> String {
        let last = SLOTS * SLOT_WIDTH - 1;
        let first = self.random.u32(..last / CONNECTIONS) * CONNECTIONS + self.connection;
        let last = last.min(first + self.random.choice([0, 10, 60, 200]).unwrap());
        format!("generate_series({first}, {last}, {CONNECTIONS})")
    }

    /// Inserts rows of `table` into `target`. A keyless table gets some ids twice.
    fn insert(&mut self, table: &Table, target: &str, condition: &str) -> String {
        let (mut names, mut values) = (String::new(), String::new());
        for column in table.values() {
            if self.random.u8(..6) > 0 {
                names += &format!(", {}", column.name);
                values += &format!(", {}", self.value(&column.ty, "g"));
            }
        }
        let (id, zone, ids) = (table.id(), table.zone(), self.ids());
        let copies = match table.primary_key.is_none() && self.random.u8(..4) == 0 {
            true => ", generate_series(1, 2) copy WHERE".into(),
            false => format!(" WHERE g NOT IN (SELECT {id} FROM {target}) AND"),
        };
        format!(
            "INSERT INTO {target} ({id}, {zone}{names}) SELECT g, g % 3{values} \
             FROM {ids} g{copies} {condition}"
        )
    }

    fn write(&mut self, kind: Kind, table: &Table) -> Option<String> {
        let (name, id, zone) = (&table.name, table.id(), table.zone());
        let chosen = format!("{id} IN (SELECT {})", self.ids());
        let change = match kind {
            Delete => return Some(format!("DELETE FROM {name} WHERE {chosen}")),
            UpdateKey if self.random.bool() => format!("{zone} = {zone} + 1"),
            UpdateKey => {
                let (by, room) = (CONNECTIONS * self.random.u32(1..30), table.has_room());
                return Some(format!(
                    "UPDATE {name} SET {id} = g FROM generate_series(0, {}) g \
                     WHERE {chosen} AND g = {id} + {by} AND {room} \
                     AND g NOT IN (SELECT {id} FROM {name})",
                    SLOTS * SLOT_WIDTH - 1
                ));
            }
            _ => {
                let column = self.random.choice(table.values())?;
                format!("{} = {}", column.name, self.value(&column.ty, id))
            }
        };
        Some(format!("UPDATE {name} SET {change} WHERE {chosen}"))
    }

    fn free_column(&mut self, table: &Table) -> Option<&'static str> {
        let is_free = |name: &&str| table.columns.iter().all(|it| it.name != *name);
        let free: Vec<&str> = COLUMNS.into_iter().filter(is_free).collect();
        self.random.choice(free)
    }

    fn add_column(&mut self, kind: Kind, table: &Table) -> Option<String> {
        let (name, column, ty) = (&table.name, self.free_column(table)?, self.ty());
        let definition = match kind {
            AddNullable => ty.into(),
            AddConstant => format!("{ty} DEFAULT {}", self.constant(ty)),
            AddVolatile => "integer DEFAULT (random() * 1000)::int".into(),
            _ if table.is_partitioned || table.columns.len() > table.values().len() + 2 => {
                return None;
            }
            _ => format!("bigserial, {}ADD PRIMARY KEY ({column})", drop_key(table)),
        };
        Some(format!("ALTER TABLE {name} ADD {column} {definition}"))
    }

    fn alter_column(&mut self, kind: Kind, table: &Table) -> Option<String> {
        let alter = format!("ALTER TABLE {}", table.name);
        let column = match kind {
            RenameColumn | SwapColumns => self.random.choice(&table.columns)?,
            Rewrite if !table.is_partitioned && self.random.u8(..4) == 0 => {
                return Some(format!("{alter} ALTER {} TYPE bigint", table.id()));
            }
            _ => self.random.choice(table.values())?,
        };
        let (name, ty) = (&column.name, &*column.ty);
        Some(match kind {
            DropColumn => format!("{alter} DROP {name}"),
            RenameColumn => format!("{alter} RENAME {name} TO {}", self.free_column(table)?),
            SwapColumns => {
                let other = self.random.choice(table.values())?;
                let other = Some(&other.name).filter(|other| *other != name)?;
                format!(
                    "{alter} RENAME {name} TO spare; {alter} RENAME {other} TO {name}; \
                     {alter} RENAME spare TO {other}"
                )
            }
            SetDefault => format!("{alter} ALTER {name} SET DEFAULT {}", self.constant(ty)),
            Widen => {
                let wider = match ty {
                    "character varying(20)" => "varchar(40)",
                    "character varying(40)" => "text",
                    "numeric(8,2)" => "numeric(12,2)",
                    _ => return None,
                };
                format!("{alter} ALTER {name} TYPE {wider}")
            }
            _ => {
                let new = if self.random.bool() { ty } else { self.ty() };
                let value = self.value(new, table.id());
                format!("{alter} ALTER {name} DROP DEFAULT, ALTER {name} TYPE {new} USING {value}")
            }
        })
    }

    fn key_columns(&mut self, table: &Table) -> String {
        let (id, zone) = (table.id(), table.zone());
        match self.random.u8(..4) {
            0 => format!("{id}, {zone}"),
            1 => format!("{zone}, {id}"),
            _ => id.into(),
        }
    }

    /// The table never lacks a replica identity, or pgwake would take it out of the publication.
    fn change_key(&mut self, table: &Table) -> Option<String> {
        let (name, id) = (&table.name, table.id());
        if let Some(key) = &table.primary_key
            && self.random.u8(..3) == 0
        {
            let full = set_identity(&table.tree(), "FULL");
            return Some(format!("{full}; ALTER TABLE {name} DROP CONSTRAINT {key}"));
        }
        let mut sql = String::new();
        if table.primary_key.is_none() {
            let twice = format!("SELECT {id} FROM {name} GROUP BY 1 HAVING count(*) > 1");
            sql = format!("DELETE FROM {name} WHERE {id} IN ({twice}); ");
        }
        let (drop, columns) = (drop_key(table), self.key_columns(table));
        Some(format!(
            "{sql}ALTER TABLE {name} {drop}ADD PRIMARY KEY ({columns})"
        ))
    }

    fn change_identity(&mut self, table: &Table) -> Option<String> {
        let (name, index) = (&table.name, format!("i{}", self.serial));
        table.primary_key.as_ref()?;
        let mut sql = match self.random.u8(..3) {
            0 if !table.is_partitioned => format!(
                "CREATE UNIQUE INDEX {index} ON {name} ({}); \
                 ALTER TABLE {name} REPLICA IDENTITY USING INDEX {index}",
                self.key_columns(table)
            ),
            _ if table.is_full => set_identity(&table.tree(), "DEFAULT"),
            _ => set_identity(&table.tree(), "FULL"),
        };
        for index in &table.indexes {
            sql += &format!("; DROP INDEX {index}");
        }
        Some(sql)
    }

    fn add_partition(&mut self, kind: Kind, table: &Table) -> Option<String> {
        let slot = self.random.choice(table.free_slots());
        let slot = slot.filter(|_| table.has_slots)?;
        let (root, id, new) = (&table.name, table.id(), format!("p{}", self.serial));
        let (bound, in_slot) = (bound(slot), |id| format!("{id} / {SLOT_WIDTH} = {slot}"));
        let mut create = match kind {
            AttachLoaded => format!("CREATE TABLE {new} (LIKE {root} INCLUDING ALL)"),
            _ => format!("CREATE TABLE {new} PARTITION OF {root} {bound}"),
        };
        let mut tree = vec![new.clone()];
        if self.random.u8(..3) == 0 {
            create += &format!(" PARTITION BY HASH ({id})");
            for half in 0..2 {
                create += &format!(
                    "; CREATE TABLE {new}_{half} PARTITION OF {new} \
                     FOR VALUES WITH (MODULUS 2, REMAINDER {half})"
                );
                tree.push(format!("{new}_{half}"));
            }
        }
        if table.is_full {
            create += &format!("; {}", set_identity(&tree, "FULL"));
        }
        let default = table.default_partition().map(|it| &it.name);
        let move_rows = |from: &String| {
            format!(
                "WITH moved AS (DELETE FROM {from} WHERE {} RETURNING *) \
                 INSERT INTO {new} SELECT * FROM moved; ",
                in_slot(id)
            )
        };
        Some(match (kind, default) {
            (AddEmptyPartition, None) => create,
            (AddEmptyPartition, Some(_)) => {
                format!("DELETE FROM {root} WHERE {}; {create}", in_slot(id))
            }
            (AttachLoaded, _) => format!(
                "{create}; {}{}; ALTER TABLE {root} ATTACH PARTITION {new} {bound}",
                default.map(move_rows).unwrap_or_default(),
                self.insert(table, &new, &in_slot("g"))
            ),
            _ => format!(
                "ALTER TABLE {root} DETACH PARTITION {default}; {create}; \
                 {}ALTER TABLE {root} ATTACH PARTITION {default} DEFAULT",
                move_rows(default?),
                default = default?,
            ),
        })
    }

    fn alter_partition(&mut self, kind: Kind, table: &Table) -> Option<String> {
        let (root, partition) = (&table.name, self.random.choice(&table.partitions)?);
        let name = &partition.name;
        let detach = format!("ALTER TABLE {root} DETACH PARTITION {name}");
        Some(match kind {
            _ if !table.has_slots && kind != TruncatePartition => return None,
            DropPartition if table.partitions.len() > 1 => format!("DROP TABLE {name}"),
            TruncatePartition => {
                let child = self.random.choice(&partition.children);
                format!("TRUNCATE {}", child.unwrap_or(name))
            }
            Detach => format!("COMMENT ON TABLE {name} IS '{}'; {detach}", partition.slot?),
            DetachAndAttach => format!(
                "{detach}; UPDATE {name} SET {zone} = {zone} + 1 WHERE {id} % 2 = 0; \
                 DELETE FROM {name} WHERE {id} % 7 = 0; \
                 ALTER TABLE {root} ATTACH PARTITION {name} {}",
                partition.slot.map_or("DEFAULT".into(), bound),
                zone = table.zone(),
                id = table.id(),
            ),
            _ => return None,
        })
    }
}

/// Makes `former`, which was once detached, a partition of `root`.
pub fn attach_again(root: &Table, former: &Table) -> Option<String> {
    let slot = former.former_slot?;
    let fits = root.has_slots && root.free_slots().contains(&slot);
    (fits && root.is_full == former.is_full).then(|| {
        format!(
            "DELETE FROM {root} WHERE {} / {SLOT_WIDTH} = {slot}; \
             ALTER TABLE {root} ATTACH PARTITION {} {}",
            root.id(),
            former.name,
            bound(slot),
            root = root.name,
        )
    })
}

fn bound(slot: u32) -> String {
    let from = slot * SLOT_WIDTH;
    format!("FOR VALUES FROM ({from}) TO ({})", from + SLOT_WIDTH)
}

fn drop_key(table: &Table) -> String {
    let drop = |key| format!("DROP CONSTRAINT {key}, ");
    table.primary_key.as_ref().map(drop).unwrap_or_default()
}

fn set_identity(tables: &[impl AsRef<str>], identity: &str) -> String {
    let set = |table: &str| format!("ALTER TABLE {table} REPLICA IDENTITY {identity}");
    let statements: Vec<String> = tables.iter().map(|it| set(it.as_ref())).collect();
    statements.join("; ")
}
