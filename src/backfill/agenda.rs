//! What each tracked table has to do next. Pure.
//!
//! A table's job comes first, since the store must be right before consumers get anything from it.
//! Then come its deletes, and then its rows: a consumer that deletes by an old key's columns would
//! otherwise remove rows that it has just been sent.

use std::collections::BTreeMap;

use crate::feed::TopicNames;
use crate::journal::{Clearance, Membership, TableState};
use crate::row::TableOid;

/// What a table's next step is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Job,
    /// A job that the store need not wait for.
    SideJob,
    Deletes,
    Resend,
    /// Consumers are owed something, which waits for this other table.
    After(TableOid),
}

/// The tables that have something to do.
pub type Agenda = BTreeMap<TableOid, Duty>;

pub fn agenda(tables: &BTreeMap<TableOid, TableState>, topics: &TopicNames) -> Agenda {
    let duties = tables.values();
    let mut agenda: Agenda = duties
        .filter_map(|table| Some((table.oid, duty(table)?)))
        .collect();
    if !agenda.values().any(|duty| *duty == Duty::Deletes) {
        return agenda;
    }
    // Until its job is done, nobody knows which keys a topic's present table has.
    let with_jobs = tables
        .values()
        .filter(|table| duty(table) == Some(Duty::Job));
    let unsettled: BTreeMap<String, TableOid> = with_jobs
        .map(|table| (topics.of(&table.fingerprint.name), table.oid))
        .collect();
    for (oid, duty) in &mut agenda {
        let mut gone = tables[oid].topic.gone.iter();
        if *duty == Duty::Deletes
            && !unsettled.is_empty()
            && let Some(holder) = gone.find_map(|gone| unsettled.get(&topics.of(&gone.shape.name)))
        {
            *duty = Duty::After(*holder);
        }
    }
    agenda
}

fn duty(table: &TableState) -> Option<Duty> {
    let topic = &table.topic;
    if let Some(job) = &table.job {
        Some(
            match table.fills.store.owed.is_some() || job.makes_stale() {
                true => Duty::Job,
                false => Duty::SideJob,
            },
        )
    } else if topic.clearance == Clearance::Withheld {
        None
    } else if !topic.gone.is_empty() {
        Some(Duty::Deletes)
    } else {
        let is_published = table.membership == Membership::Published;
        (topic.resend.is_some() && is_published).then_some(Duty::Resend)
    }
}

#[test]
fn deletes_wait_for_the_job_of_the_table_that_has_their_topic() {
    use crate::journal::{GoneKeys, Job, Work};
    use crate::row::{Fingerprint, Relation};
    use crate::types::Position;

    let table = |oid, name: &str| {
        let mut table = TableState::new(TableOid(oid), Fingerprint::example());
        table.fingerprint.name = name.parse().unwrap();
        table
    };
    let mut renamed = table(1, "old");
    renamed.topic.add_gone(GoneKeys {
        shape: Relation::example().into(),
        from: Position(1),
        to: None,
    });
    let duty_beside = |name: &str, routes: &[&str]| {
        let mut other = table(2, name);
        other.job = Some(Job::new(Work::Repair, ""));
        let topics = TopicNames {
            prefix: "p".into(),
            routes: vec![routes.iter().map(|route| route.parse().unwrap()).collect()],
        };
        let tables = [renamed.clone(), other].map(|table| (table.oid, table));
        agenda(&tables.into(), &topics)[&TableOid(1)]
    };
    assert_eq!(duty_beside("t", &[]), Duty::After(TableOid(2)));
    assert_eq!(duty_beside("u", &[]), Duty::Deletes);
    assert_eq!(duty_beside("u", &["u=public.t"]), Duty::After(TableOid(2)));
}
