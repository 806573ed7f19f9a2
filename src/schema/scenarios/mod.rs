//! Golden scenarios for what a change in the catalog calls for.
//!
//! Most commands change a model of the catalog, and `write` and `truncate` add a sighting. `poll`
//! runs the real comparison, and prints what it would journal. "By policy" marks a job that
//! `--on-schema-change` may hold. What consumers are owed is printed once, and then taken as sent.

mod catalog;

use std::collections::BTreeMap;

use goldenscript::{Command, Context, Runner};

use self::catalog::{ModelTable, Outcome};
use super::change::Setup;
use super::tracked::{CatalogState, Generation, TableChange, TrackedTables};
use crate::journal::{Audience, Job, Op, Pages, Sighting, TableState, Work};
use crate::row::{Column, Relation, TableOid};
use crate::types::{Lsn, TableName, Xid};

const SETUP: Setup = Setup {
    has_store: true,
    has_local_store: true,
    has_feed: true,
    resend_limit: None,
    sends_truncates: true,
    holds_schema_changes: false,
};

struct Scenario {
    tracked: TrackedTables,
    /// Every table that exists, published or not.
    tables: BTreeMap<TableOid, ModelTable>,
    /// What it has of the `tables` is filled in by each poll.
    catalog: CatalogState,
    /// What apply has marked stale.
    stale: Vec<(TableOid, String)>,
    /// A table as it was when its job's last step began.
    step: Option<(TableState, Generation)>,
    last_oid: u32,
}

impl Scenario {
    fn new() -> Self {
        Self {
            tracked: TrackedTables::new(BTreeMap::new(), SETUP),
            tables: BTreeMap::new(),
            catalog: CatalogState::default(),
            stale: Vec::new(),
            step: None,
            last_oid: 100,
        }
    }

    fn create(&mut self, command: &Command, name: TableName) -> Outcome<TableOid> {
        self.last_oid += 1;
        let oid = TableOid(self.last_oid);
        let is_listed = command.consume_args().take_key("listed") != Some("false");
        self.tables
            .insert(oid, ModelTable::new(oid, name, is_listed));
        Ok(oid)
    }

    /// Tracks a table as it is now, and in sync.
    fn follow(&mut self, command: &Command, oid: TableOid) {
        let table = &self.tables[&oid];
        let mut state = TableState::new(oid, table.now.fingerprint.clone());
        match command.consume_args().take_key("format") {
            Some("1") => state.fingerprint.details = None,
            _ => state.shape = Some(table.describe(None).shape),
        }
        self.tracked.set(state);
    }

    /// Changes one table of the model, or what else a poll finds of it.
    fn alter(&mut self, command: &Command, oid: TableOid, values: [&str; 2]) -> Outcome<()> {
        let table = self.tables.get_mut(&oid).ok_or("no such table")?;
        match &*command.name {
            "write" | "truncate" => {
                self.catalog.polled_at.0 += 1;
                let sighting = Sighting {
                    what: table.write(command, self.tracked.get(oid))?,
                    xid: Xid(3),
                    from: self.catalog.polled_at,
                    to: self.catalog.polled_at,
                };
                self.catalog
                    .sightings
                    .entry(oid)
                    .or_default()
                    .push(sighting);
            }
            "publish" => _ = self.catalog.unpublished.remove(&oid),
            "unpublish" => _ = self.catalog.unpublished.insert(oid),
            "withdraw" => {
                self.catalog.unpublished.insert(oid);
                self.catalog.withdrawn.insert(oid);
            }
            "remask" => _ = self.catalog.remasked.insert(oid),
            "mark_stale" => self.stale.push((oid, "a row is missing".into())),
            _ => table.alter(command, values)?,
        }
        if command.consume_args().take_key("by_guard") == Some("true") {
            self.catalog.still_members.insert(oid);
        }
        Ok(())
    }

    fn poll(&mut self, ending: Option<TableOid>) -> Vec<String> {
        let catalog = &mut self.catalog;
        catalog.published.clear();
        for (&oid, table) in &self.tables {
            if !catalog.unpublished.contains(&oid) {
                catalog.published.insert(oid, table.now.clone());
                (catalog.descriptions).insert(oid, table.describe(self.tracked.get(oid)));
                catalog.empty_leaves.extend(&table.empty_leaves);
            }
        }
        let mut diff = self.tracked.diff(catalog, &ending.into_iter().collect());
        self.tracked
            .repair_stale(&mut diff.changed, std::mem::take(&mut self.stale));
        let changes = diff.changes.iter().map(describe_change);
        let lines = changes
            .chain(diff.changed.values().flat_map(describe))
            .collect();
        for table in diff.changed.values_mut() {
            table.topic.resend = None;
            table.topic.gone.clear();
        }
        self.tracked.apply(diff.changed);
        catalog.remasked.clear();
        catalog.still_members.clear();
        catalog.sightings.clear();
        lines
    }

    fn begin_step(&self, oid: TableOid) -> Outcome<(TableState, Generation)> {
        let table = self.tracked.get(oid).ok_or("it is not tracked")?;
        Ok((table.clone(), self.tracked.generation(oid)))
    }

    /// Polls once more, and ends the job if it may, as the scheduler does.
    fn end_job(&mut self, oid: TableOid) -> Outcome<Vec<String>> {
        let (before, generation) = self.step.take().map_or_else(|| self.begin_step(oid), Ok)?;
        let mut lines = self.poll(Some(oid));
        match self.tracked.may_end_job(&before, generation).cloned() {
            Some(now) => {
                self.tracked.set(TableState { job: None, ..now });
                lines.push("the job ends".into());
            }
            None => lines.push("the job goes on".into()),
        }
        Ok(lines)
    }

    /// Takes a table's backfill to page 5 of 10.
    fn advance(&mut self, oid: TableOid) -> Outcome<()> {
        let (mut table, _) = self.begin_step(oid)?;
        table.job.as_mut().ok_or("it has no job")?.work = Work::Backfill(Some(Pages {
            done: 5,
            all: 10,
            xmin: Xid(3),
            began: Lsn(1),
        }));
        self.tracked.set(table);
        Ok(())
    }

    fn execute(&mut self, command: &Command) -> Outcome<Vec<String>> {
        let mut args = command.consume_args();
        let name = args
            .next_pos()
            .ok_or("no table is named")
            .map(str::parse::<TableName>);
        let find = |name: TableName| {
            let found = self
                .tables
                .iter()
                .find(|(_, table)| table.shape.name == name);
            found.map(|(oid, _)| *oid).ok_or("no such table")
        };
        match &*command.name {
            "setup" => {
                let has_store = args.take_key("store").unwrap_or("true").parse()?;
                let setup = Setup {
                    has_store,
                    has_local_store: has_store,
                    resend_limit: args.take_key("limit").map(str::parse).transpose()?,
                    holds_schema_changes: args.take_key("holds").unwrap_or("false").parse()?,
                    ..SETUP
                };
                self.tracked = TrackedTables::new(self.tracked.all().clone(), setup);
            }
            "poll" => {
                let lines = self.poll(None);
                return Ok(if lines.is_empty() {
                    vec!["no change".into()]
                } else {
                    lines
                });
            }
            "create" => _ = self.create(command, name??)?,
            "follow" => {
                let name = name??;
                let oid = find(name.clone()).or_else(|_| self.create(command, name))?;
                self.follow(command, oid);
            }
            "drop" => {
                let oid = find(name??)?;
                self.tables.remove(&oid);
                self.catalog.unpublished.remove(&oid);
            }
            "begin_step" => self.step = Some(self.begin_step(find(name??)?)?),
            "advance" => self.advance(find(name??)?)?,
            "end_job" => return self.end_job(find(name??)?),
            _ => {
                let values = [(); 2].map(|()| args.next_pos().unwrap_or_default());
                self.alter(command, find(name??)?, values)?
            }
        }
        Ok(Vec::new())
    }
}

fn describe_change((audience, relation, op): &TableChange) -> String {
    let name = &relation.name;
    let column = |column: &Column| {
        let missing = column.missing.text().map(|text| format!(" = {text}"));
        let renamed = (column.renamed_labels.iter()).map(|(from, to)| format!(" {from}>{to}"));
        String::from_iter(
            [column.name.clone()]
                .into_iter()
                .chain(missing)
                .chain(renamed),
        )
    };
    match (op, audience) {
        (Op::Reshape, _) => {
            let columns = Vec::from_iter(relation.columns.iter().map(column));
            format!("new shape: {name} ({})", columns.join(", "))
        }
        _ if relation.oid == TableOid::NONE => format!("the topic of {name} is emptied"),
        (_, Audience::Store) => format!("the rows of {name} are dropped from the store"),
        _ => format!("the rows of {name} are dropped, and its topic is emptied"),
    }
}

fn describe_key(shape: &Relation) -> String {
    let names = Vec::from_iter(shape.record_key_columns().map(|column| &*column.name));
    format!("{} by ({})", shape.name, names.join(", "))
}

fn describe(table: &TableState) -> Vec<String> {
    let name = &table.fingerprint.name;
    let job = match &table.job {
        Some(job) => format!("{name}: {}", describe_job(job)),
        None => format!("{name}: {:?}, no job", table.membership),
    };
    let gone =
        (table.topic.gone.iter()).map(|gone| format!("  deletes: {}", describe_key(&gone.shape)));
    let resend = (table.topic.resend.iter()).map(|resend| format!("  resend: {}", resend.reason));
    [job].into_iter().chain(gone).chain(resend).collect()
}

fn describe_job(job: &Job) -> String {
    let mut work = match job.work {
        Work::Repair => "repair".into(),
        Work::Backfill(None) => "backfill".into(),
        Work::Backfill(Some(pages)) => format!("backfill from page {}", pages.done),
    };
    if let Some(leaves) = job.leaves.as_ref().filter(|_| job.work == Work::Repair) {
        work += &format!(
            " of leaves {:?}",
            Vec::from_iter(leaves.iter().map(|leaf| leaf.0))
        );
    }
    if job.awaits_writers {
        work += ", after open writers";
    }
    if job.is_schema_change {
        work += ", by policy";
    }
    format!("{work}: {}", job.reason)
}

impl Runner for Scenario {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &Context) -> Outcome<String> {
        Ok(self.execute(command)?.join("\n"))
    }
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/schema/scenarios");
            let path = format!("{folder}/{}.txt", stringify!($name));
            goldenscript::run(&mut Scenario::new(), path).unwrap();
        }
    )*};
}

scenarios!(
    columns,
    rewrites,
    undone_between_polls,
    keys,
    format_1,
    enum_labels,
    partitions,
    without_a_store,
    membership,
    publication_entry,
    names,
    change_during_a_job,
    change_during_a_backfill,
    stale_in_the_store,
);
