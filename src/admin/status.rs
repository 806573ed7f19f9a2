//! What `status` reports.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;

use crate::backfill::{Backfill, Behind, Resending, Verification};
use crate::capture::{CaptureStats, ConnectionState};
use crate::datadir::{DataDir, Phase, SettingValues};
use crate::dead_letter::Counts;
use crate::feed::{DEFAULT_PREFIX, PendingFill, Receipts, TopicNames, backfill_command};
use crate::journal::{Journal, Retained};
use crate::postgres::health::{Health, Oldest, Transactions, Wal, Wraparound};
use crate::replica::vacuum::{Activity, Holder, Outlook};
use crate::replica::{AbortedCounts, AbortedWork, RefillStatus, Snapshot, StoreSnapshot, Table};
use crate::runtime::State;
use crate::schema::census::LeftOut;
use crate::state::{Conditions, ExposureStatus, Positions, StagePosition, seconds};
use crate::types::{Mark, Position, Result, Stage, Timestamp, Xid, parse_list};

/// Capture's lag and counts.
#[derive(Debug, Serialize)]
pub struct CaptureStatus {
    /// Of the source's WAL. `None` if the source cannot be asked.
    pub lag_bytes: Option<u64>,
    /// `None` before the first mark, and where capture runs elsewhere.
    pub lag_seconds: Option<f64>,
    /// Since the process started.
    pub changes: u64,
    pub commits: u64,
    pub reconnects: u64,
}

impl CaptureStatus {
    fn new(positions: &Positions, health: Option<&Health>, runs_here: bool) -> Self {
        let CaptureStats {
            as_of,
            changes,
            commits,
            reconnects,
        } = positions.capture_stats;
        let lag_bytes =
            health.map(|health| health.wal.position.0.saturating_sub(positions.position.0));
        let as_of = positions
            .mark
            .filter(|_| runs_here)
            .map(|mark| mark.time.max(as_of));
        let lag_seconds = as_of.map(|as_of| {
            if lag_bytes == Some(0) {
                0.0
            } else {
                seconds(as_of.age())
            }
        });
        Self {
            lag_bytes,
            lag_seconds,
            changes,
            commits,
            reconnects,
        }
    }
}

/// What `status --json` prints, and what the metrics and the console show. Its fields stay.
#[derive(Debug, Serialize)]
pub struct Status {
    pub running: bool,
    pub state: &'static str,
    /// Why it is reconnecting, or why it halted.
    pub cause: Option<String>,
    pub source: String,
    pub slot: String,
    pub publication: String,
    pub position: Position,
    pub capture: CaptureStatus,
    /// These and `wraparound` are `None` if the source cannot be asked.
    pub wal: Option<Wal>,
    pub transactions: Option<Transactions>,
    pub mark: Option<Mark>,
    pub horizon: Option<Mark>,
    /// What keeps the next vacuum from going further.
    pub horizon_holder: Option<Holder>,
    /// Below this xid the clog has no commit LSNs and times.
    pub clog_cut: Xid,
    pub wraparound: Option<Wraparound>,
    pub warnings: Vec<String>,
    pub backfills: Vec<Backfill>,
    pub resends: Vec<Resending>,
    /// The tables that are getting a new index in OpenSearch.
    pub refills: Vec<RefillStatus>,
    /// What the topics wait for after the feed has joined the journal anew.
    pub feed_fill: Option<PendingFill>,
    pub topic_gaps: Vec<TopicGap>,
    pub topics_behind: Vec<TopicBehind>,
    pub dead_letters: Counts,
    /// The tables that are not followed, though no setting asks for that.
    pub left_out: Vec<LeftOut>,
    /// The tables whose values from before a mask are still in the store or the journal.
    pub exposures: Vec<ExposureStatus>,
    /// The last scheduled one.
    pub verification: Option<Verification>,
    pub vacuum: Vec<Activity>,
    pub journal_bytes: u64,
    /// What `replay` can give.
    pub retained: Option<Retained>,
    pub stages: Vec<StagePosition>,
    #[serde(flatten)]
    pub conditions: Conditions,
    pub hidden: Vec<HiddenXid>,
    pub tables: Vec<TableStatus>,
}

/// Records that Kafka has lost, and that the feed cannot send again.
#[derive(Debug, Serialize)]
pub struct TopicGap {
    pub topic: String,
    /// The tables that are behind there until they are backfilled.
    pub tables: Vec<String>,
    /// They were committed at `from` or later, and before `to`.
    pub from: Position,
    pub to: Position,
}

/// A topic that has not been sent the rows or the deletes that a change to its table called for.
#[derive(Debug, Serialize)]
pub struct TopicBehind {
    pub topic: String,
    /// The table to backfill, by its present name.
    pub table: String,
    pub reason: String,
}

/// A transaction on the hidden list.
#[derive(Debug, Serialize)]
pub struct HiddenXid {
    pub xid: Xid,
    pub state: &'static str,
}

/// One table of the store.
#[derive(Debug, Serialize)]
pub struct TableStatus {
    pub table: String,
    pub key: Vec<String>,
    pub live: i64,
    /// Superseded, deleted or aborted, or ended by a transaction that is still open.
    pub dead: i64,
    pub dead_not_removable: i64,
    pub bytes: i64,
    pub last_vacuum: Option<Timestamp>,
    /// The oldest xid whose outcome it may still need.
    pub frozen_xid: Xid,
    /// Of the vacuum that is at it now.
    pub phase: Option<String>,
    pub stale: Option<String>,
    /// Its topic has a gap, or is behind.
    pub behind: bool,
}

impl TableStatus {
    fn new(
        store: &Snapshot,
        table: &Table,
        aborted_counts: &AbortedCounts,
        horizon: &Mark,
        vacuum: &[Activity],
    ) -> Result<Self> {
        let (name, statistics) = (table.name().to_string(), table.statistics);
        // Aborted inserts have no xmax and are dead; versions with an aborted xmax have one and are
        // not.
        let moved = |below: Xid| -> i64 {
            aborted_counts
                .get(&table.id)
                .into_iter()
                .flat_map(|tops| tops.range(..below))
                .map(|(_, work): (_, &AbortedWork)| work.created as i64 - work.revived as i64)
                .sum()
        };
        let (dead, removable) = (
            statistics.ended + moved(Xid(u64::MAX)),
            store.count_ended(table.id, horizon, u64::MAX)? as i64 + moved(horizon.xmin),
        );
        Ok(Self {
            live: statistics.live + statistics.ended - dead,
            dead,
            dead_not_removable: dead - removable,
            bytes: statistics.bytes,
            last_vacuum: statistics.vacuumed,
            frozen_xid: statistics.frozen,
            phase: vacuum
                .iter()
                .find(|activity| activity.table.as_ref() == Some(&name))
                .map(|activity| activity.phase.clone()),
            stale: table.stale_reason().map(Into::into),
            behind: false,
            key: table
                .relation
                .key_columns()
                .map(|column| column.name.clone())
                .collect(),
            table: name,
        })
    }
}

/// A transaction that is the horizon's xmin comes first: nothing else would move it.
fn holder(
    outlook: Outlook,
    positions: &Positions,
    applied: Mark,
    oldest: Option<Oldest>,
) -> Option<Holder> {
    let stage = |stage: Stage| Some(Holder::Stage { stage });
    match oldest.filter(|oldest| oldest.xid == outlook.horizon.xmin) {
        Some(Oldest {
            xid,
            gid: Some(gid),
            age_seconds,
            ..
        }) => Some(Holder::Prepared {
            xid,
            gid,
            age_seconds: age_seconds.unwrap_or(0),
        }),
        Some(Oldest {
            xid,
            pid,
            age_seconds,
            ..
        }) => Some(Holder::Transaction {
            xid,
            pid,
            age_seconds,
        }),
        None if outlook.holder.is_some() => outlook.holder,
        None if positions
            .mark
            .is_some_and(|mark| mark.position > applied.position) =>
        {
            stage(Stage::Apply)
        }
        None if !matches!(
            positions.connection,
            Some(ConnectionState::Streaming | ConnectionState::Mirroring)
        ) =>
        {
            stage(Stage::Capture)
        }
        None => None,
    }
}

/// The topics' names under the last run's settings.
fn topic_names(settings: &SettingValues) -> TopicNames {
    let values = |name: &str| settings.get(name).into_iter().flatten();
    let prefix = values("topic-prefix").next();
    let routes = values("topic-name").filter_map(|routes| parse_list(routes).ok());
    TopicNames {
        prefix: prefix.map_or(DEFAULT_PREFIX, String::as_str).into(),
        routes: routes.collect(),
    }
}

impl Status {
    pub fn gather(
        directory: &DataDir,
        positions: Positions,
        health: Option<Health>,
        retain: Duration,
    ) -> Result<Self> {
        let manifest = directory.manifest()?;
        let stopped_capture = (positions.conditions.find(Stage::Capture))
            .filter(|capture| matches!(capture.state, State::Paused | State::Halted));
        let (state, cause) = match (&positions.connection, manifest.halt) {
            (Some(_), _) if let Some(capture) = stopped_capture => {
                (capture.state.name(), capture.cause.clone())
            }
            (Some(ConnectionState::Connecting), _) => ("connecting", None),
            (Some(ConnectionState::Copying), _) => ("copying", None),
            (Some(ConnectionState::Streaming), _) => ("streaming", None),
            (Some(ConnectionState::Mirroring), _) => ("mirroring", None),
            (Some(ConnectionState::Reconnecting(cause)), _) => {
                ("reconnecting", Some(cause.clone()))
            }
            (None, _) if manifest.phase == Phase::Dropped => ("dropped", None),
            (None, Some(error)) => ("halted", Some(error.to_string())),
            (None, None) => ("stopped", None),
        };
        let capture = CaptureStatus::new(
            &positions,
            health.as_ref(),
            manifest.has_capture && manifest.phase != Phase::Dropped,
        );
        // No stage is more up to date than what it reads.
        let at_least = capture.lag_seconds.unwrap_or(0.0);
        let stage = |stage: &StagePosition| StagePosition {
            lag_seconds: stage.lag_seconds.max(at_least),
            ..stage.clone()
        };
        let (wal, transactions) = health
            .as_ref()
            .map(|health| (health.wal, health.transactions))
            .unzip();
        let (oldest, wraparound) = health
            .map(|health| (health.oldest, health.wraparound))
            .unzip();
        let mut status = Self {
            running: positions.connection.is_some(),
            state,
            cause,
            source: manifest
                .settings
                .get("source")
                .map(|values| values.concat())
                .unwrap_or_default(),
            warnings: wraparound
                .iter()
                .flat_map(|ages| ages.warnings(&manifest.binding.slot))
                .collect(),
            wraparound,
            slot: manifest.binding.slot,
            publication: manifest.binding.publication,
            position: positions.position,
            capture,
            wal,
            transactions,
            mark: positions.mark,
            horizon: None,
            horizon_holder: None,
            clog_cut: positions.clog_cut,
            vacuum: positions.vacuum.clone(),
            backfills: positions.backfills.clone(),
            resends: positions.resends.clone(),
            refills: positions.refills.clone(),
            feed_fill: None,
            topic_gaps: Vec::new(),
            topics_behind: Vec::new(),
            dead_letters: Counts::load(&directory.dead_letters(), None)?,
            left_out: LeftOut::load(directory.path())?,
            exposures: positions.exposures.clone(),
            verification: Verification::load(&directory.verified())?,
            journal_bytes: positions.journal_bytes,
            // A segment may be trimmed while this looks, and that is no reason to report nothing.
            retained: Journal::observe(&directory.journal())
                .and_then(|journal| journal.retained())
                .ok()
                .flatten(),
            stages: positions.stages.iter().map(stage).collect(),
            conditions: positions.conditions.clone(),
            hidden: Vec::new(),
            tables: Vec::new(),
        };
        if manifest.has_store
            && let Some(store) = Snapshot::open(&directory.store())?
        {
            let (outlook, aborted_counts) = (
                Outlook::new(&store, retain, &positions.holds)?,
                store.aborted_counts()?,
            );
            let table = |table| {
                TableStatus::new(
                    &store,
                    table,
                    &aborted_counts,
                    &outlook.horizon,
                    &positions.vacuum,
                )
            };
            status.tables = store
                .tables()
                .filter(|table| !table.replaced)
                .map(table)
                .collect::<Result<_>>()?;
            status.hidden = store
                .hidden()
                .0
                .iter()
                .map(|(xid, hidden)| HiddenXid {
                    xid: *xid,
                    state: hidden.fate.name(),
                })
                .collect();
            status.horizon = Some(store.horizon()).filter(|horizon| *horizon != Mark::default());
            status.horizon_holder =
                holder(outlook, &positions, store.newest_mark()?, oldest.flatten());
        }
        if let Some((_, former)) = directory.stores().standing_in()? {
            status.warnings.push(format!(
                "the store is being replaced; until the new one is whole, readers have the former \
                 one, as of {}",
                former.checkpoint().position
            ));
        }
        (status.warnings).extend(ExposureStatus::warning(&status.exposures));
        if manifest.has_feed {
            status.feed_fill = directory.destinations().pending()?;
            status.add_gaps(&Receipts::load(&directory.feed_receipts())?.unwrap_or_default());
        }
        status.warnings.extend(status.dead_letters.warning());
        let topics = topic_names(&manifest.settings);
        for behind in &positions.behind {
            status.add_behind(behind, &topics);
        }
        Ok(status)
    }

    fn add_behind(&mut self, behind: &Behind, topics: &TopicNames) {
        let Behind { table, reason, .. } = behind;
        let name = table.to_string();
        let topics: BTreeSet<String> = behind.names.iter().map(|name| topics.of(name)).collect();
        for table in &mut self.tables {
            table.behind |= table.table == name;
        }
        for topic in topics {
            let command = backfill_command(table);
            self.warnings
                .push(format!("topic {topic} is behind: {reason}; run {command}"));
            self.topics_behind.push(TopicBehind {
                topic,
                table: name.clone(),
                reason: reason.clone(),
            });
        }
    }

    fn add_gaps(&mut self, receipts: &Receipts) {
        for (topic, gap) in receipts.gaps() {
            let tables: Vec<String> = gap.tables().map(ToString::to_string).collect();
            self.tables
                .iter_mut()
                .for_each(|table| table.behind |= tables.contains(&table.table));
            self.warnings.push(gap.describe(topic));
            self.topic_gaps.push(TopicGap {
                topic: topic.into(),
                tables,
                from: gap.from,
                to: gap.to,
            });
        }
    }
}
