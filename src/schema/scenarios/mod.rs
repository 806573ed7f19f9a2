//! Golden scenarios for what a change in the catalog calls for.
//!
//! Most commands change a model of the catalog, as the DDL that they are named for would. `poll`
//! runs the real comparison, and prints what it would journal. "By policy" marks a job that
//! `--on-schema-change` may hold. Run with `UPDATE_GOLDENFILES=1` to
//! write the output anew, and review it as code.

use std::collections::BTreeMap;
use std::error::Error;

use goldenscript::{Command, Context, Runner};

use super::change::Setup;
use super::tracked::{CatalogState, Generation, TrackedTables};
use crate::journal::{Membership, Pages, TableState, Work};
use crate::postgres::fingerprints::Observed;
use crate::row::{Fingerprint, Relation, TableOid};
use crate::types::{Lsn, TableName, Xid};

type Outcome<T> = Result<T, Box<dyn Error>>;

struct Scenario {
    tracked: TrackedTables,
    /// Every table that exists, published or not.
    tables: BTreeMap<TableOid, Observed>,
    /// Its `published` is filled in by each poll.
    catalog: CatalogState,
    /// What apply has marked stale.
    stale: Vec<(TableOid, String)>,
    /// A table as it was when its job's last step began.
    step: Option<(TableState, Generation)>,
    /// The source of OIDs and file numbers.
    last_number: u32,
}

impl Scenario {
    fn new() -> Self {
        let setup = Setup {
            has_store: true,
            holds_schema_changes: false,
        };
        Self {
            tracked: TrackedTables::new(BTreeMap::new(), setup),
            tables: BTreeMap::new(),
            catalog: CatalogState::default(),
            stale: Vec::new(),
            step: None,
            last_number: 0,
        }
    }

    fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    /// `create` makes a published table. `follow` makes one that is already tracked, and in sync.
    fn create(&mut self, command: &Command, name: TableName) -> Outcome<()> {
        let mut args = command.consume_args();
        let oid = TableOid(self.next_number());
        let partitions: usize = args.take_key("partitions").unwrap_or("0").parse()?;
        let leaves: Vec<u32> = match partitions {
            0 => vec![oid.0],
            _ => (0..partitions).map(|_| self.next_number()).collect(),
        };
        let mut table = Observed {
            fingerprint: Fingerprint {
                name,
                files: leaves.iter().map(|leaf| (*leaf, *leaf)).collect(),
                ..Fingerprint::example()
            },
            labels: args
                .take_key("labels")
                .map(String::from)
                .into_iter()
                .collect(),
            born_inside: leaves,
            is_listed: args.take_key("listed").unwrap_or("true").parse()?,
        };
        hash_labels(&mut table);
        if command.name == "follow" {
            self.tracked
                .set(TableState::new(oid, table.fingerprint.clone()));
        }
        self.tables.insert(oid, table);
        Ok(())
    }

    /// Changes one table of the model.
    fn alter(&mut self, command: &Command, oid: TableOid, value: &str) -> Outcome<()> {
        let number = self.next_number();
        let table = self.tables.get_mut(&oid).ok_or("no such table")?;
        let fingerprint = &mut table.fingerprint;
        match &*command.name {
            "add_column" => fingerprint.columns += 1,
            "write_column_row" => fingerprint.writers += 1,
            "set_identity" => fingerprint.identity += 1,
            "new_file" => fingerprint.files[0].1 = number,
            "rename" => fingerprint.name = value.parse()?,
            "add_label" => table.labels.push(value.into()),
            "rename_label" => table.labels[0] = value.into(),
            "attach_partition" => fingerprint.files.push((number, number)),
            "detach_partition" => _ = fingerprint.files.pop(),
            "create_partition" => {
                fingerprint.files.push((number, number));
                table.born_inside.push(number);
            }
            "new_entry" => {
                fingerprint.membership += 1;
                if command.consume_args().take_key("by_guard") == Some("true") {
                    self.catalog.still_members.insert(oid);
                }
            }
            "publish" => _ = self.catalog.unpublished.remove(&oid),
            "unpublish" => _ = self.catalog.unpublished.insert(oid),
            "withdraw" => {
                self.catalog.unpublished.insert(oid);
                self.catalog.withdrawn.insert(oid);
            }
            "remask" => _ = self.catalog.remasked.insert(oid),
            "mark_stale" => self.stale.push((oid, "a row is missing".into())),
            other => return Err(format!("unknown command {other}").into()),
        }
        hash_labels(table);
        Ok(())
    }

    fn poll(&mut self, ending: Option<TableOid>) -> Vec<String> {
        let mut published = self.tables.clone();
        published.retain(|oid, _| !self.catalog.unpublished.contains(oid));
        self.catalog.published = published;
        let mut changed = self.tracked.diff(&self.catalog, ending);
        self.tracked
            .repair_stale(&mut changed, std::mem::take(&mut self.stale));
        let vacated = self.tracked.vacated(&changed);
        let vacated = vacated
            .iter()
            .map(|(relation, _)| describe_vacated(relation));
        let lines = vacated.chain(changed.values().map(describe)).collect();
        self.tracked.apply(changed);
        self.catalog.remasked.clear();
        self.catalog.still_members.clear();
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
                .find(|(_, table)| table.fingerprint.name == name);
            found.map(|(oid, _)| *oid).ok_or("no such table")
        };
        match &*command.name {
            "setup" => {
                let setup = Setup {
                    has_store: args.take_key("store").unwrap_or("true").parse()?,
                    holds_schema_changes: args.take_key("holds").unwrap_or("false").parse()?,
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
            "create" | "follow" => self.create(command, name??)?,
            "drop" => {
                let oid = find(name??)?;
                self.tables.remove(&oid);
                self.catalog.unpublished.remove(&oid);
            }
            "begin_step" => self.step = Some(self.begin_step(find(name??)?)?),
            "advance" => self.advance(find(name??)?)?,
            "end_job" => return self.end_job(find(name??)?),
            _ => self.alter(command, find(name??)?, args.next_pos().unwrap_or_default())?,
        }
        Ok(Vec::new())
    }
}

fn hash_labels(table: &mut Observed) {
    let hash = Fingerprint::hash(&table.labels.join("\0"));
    table.fingerprint.labels = (table.labels.len(), hash);
}

fn describe_vacated(relation: &Relation) -> String {
    match relation.oid == Relation::none().oid {
        true => format!("the topic of {} is emptied", relation.name),
        false => format!("the rows of {} are dropped", relation.name),
    }
}

fn describe(table: &TableState) -> String {
    let name = &table.fingerprint.name;
    let Some(job) = &table.job else {
        return format!("{name}: {:?}, no job", table.membership);
    };
    let mut work = match job.work {
        Work::Repair => "repair".into(),
        Work::Backfill(None) => "backfill".into(),
        Work::Backfill(Some(pages)) => format!("backfill from page {}", pages.done),
    };
    if job.awaits_writers {
        work += ", after open writers";
    }
    if job.is_schema_change {
        work += ", by policy";
    }
    format!("{name}: {work}: {}", job.reason)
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
