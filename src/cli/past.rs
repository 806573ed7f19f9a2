//! Which state a query reads: the present, that at a position or a time, or what a Postgres
//! snapshot saw.

use std::time::Duration;

use clap::Args;
use tracing::warn;

use super::replay::open_journal;
use crate::admin::{Client, Request};
use crate::datadir::DataDir;
use crate::replica::{Past, Reader, Scope, Snapshot, StoreSnapshot, View};
use crate::settings::values::duration;
use crate::types::{Error, Moment, Position, Result, Timestamp, XidSnapshot};

/// The flags that pick a state of the store.
#[derive(Args)]
pub struct PointInTime {
    /// The table as it was at this position or time, back to the horizon
    #[arg(
        long,
        value_name = "LSN|TIME",
        allow_hyphen_values = true,
        conflicts_with = "snapshot"
    )]
    pub as_of: Option<Moment>,
    /// The table as this result of pg_current_snapshot() saw it
    #[arg(long, value_name = "XMIN:XMAX:XIP")]
    pub snapshot: Option<XidSnapshot>,
    /// How long to wait for apply to get there
    #[arg(long, default_value = "60s", value_parser = duration, value_name = "DURATION")]
    pub timeout: Duration,
}

/// A directory's store. The manifest lists every table, so it is read once, however many snapshots
/// are taken.
pub struct LocalStore<'a> {
    directory: &'a DataDir,
    reader: Reader,
    has_capture: bool,
    /// It is the former store, which gets no more changes.
    pub is_former: bool,
}

impl<'a> LocalStore<'a> {
    pub fn new(directory: &'a DataDir) -> Result<Self> {
        let manifest = directory.manifest()?;
        if !manifest.has_store {
            return Err(Error::precondition("this pipeline keeps no replica")
                .remedy("run it with --store sqlite"));
        }
        Ok(Self {
            directory,
            reader: Reader::new(&directory.store()),
            has_capture: manifest.has_capture,
            is_former: false,
        })
    }

    /// The former store while a new one is being filled, and else the current one.
    pub fn for_reading(directory: &'a DataDir) -> Result<Self> {
        let mut local = Self::new(directory)?;
        if let Some((slot, former)) = directory.stores().standing_in()? {
            let position = former.checkpoint().position;
            warn!("the new store is not whole yet; this is the former one, as of {position}");
            local.reader = Reader::new(&slot.index());
            local.is_former = true;
        }
        Ok(local)
    }

    /// Returns once apply has a fresh mark, at `position` or later.
    async fn reaches(&self, position: Option<Position>) -> Result<()> {
        if self.is_former {
            return Err(
                Error::precondition("the former store has not come that far")
                    .remedy("ask for an earlier point, or run `pgwake wait` for the new store"),
            );
        }
        let answer = Client::new(self.directory.clone())
            .ask_running::<Position>(&Request::Applied(position))
            .await;
        let stopped = || {
            Error::precondition("the store has not come that far, and pgwake is not running")
                .remedy(
                    "start it, or ask for an earlier point; `pgwake status` has apply's \
                 position",
                )
        };
        answer.ok_or_else(stopped)?.map(drop)
    }

    pub fn take(&self, scope: Scope) -> Result<Snapshot> {
        Snapshot::take(&self.reader, scope)?
            .filter(|store| store.checkpoint().position > Position::default())
            .ok_or_else(|| {
                Error::precondition("the first copy is not done").remedy("run `pgwake wait` first")
            })
    }
}

/// Refuses a state in which the store lacked rows that it has been filled with since.
fn check_was_whole(store: &Snapshot, view: &View) -> Result<()> {
    match store.attachment().past {
        past if past.includes(view) => Ok(()),
        Past::Since { lsn, .. } => {
            let whole = Position(lsn.0 + 1);
            let cause = format!("that is before the store was filled, at {whole}");
            Err(Error::not_found(cause).remedy("ask for a later point"))
        }
        Past::All | Past::None => Err(Error::precondition(
            "the store is being filled, and has no past yet",
        )
        .remedy("run `pgwake wait`, and ask for a point after that")),
    }
}

fn before_horizon(what: impl std::fmt::Display, store: &Snapshot) -> Error {
    let horizon = store.horizon();
    Error::not_found(format!(
        "{what} is before the horizon: xmin {} at {}, {}",
        horizon.xmin, horizon.position, horizon.time
    ))
    .remedy(
        "a longer --retain keeps more; `pgwake rebuild --to … --into DIR` goes back as far as \
         the journal",
    )
}

impl PointInTime {
    /// The caller has pinned the horizon.
    pub async fn open(&self, local: &LocalStore<'_>) -> Result<(Snapshot, View)> {
        let (store, view) = self.take(local, Scope::AllTables).await?;
        if self.as_of.is_some() || self.snapshot.is_some() {
            check_was_whole(&store, &view)?;
        }
        Ok((store, view))
    }

    /// Like `open`, but it also gives a state in which the store lacked rows.
    pub async fn take(&self, local: &LocalStore<'_>, scope: Scope) -> Result<(Snapshot, View)> {
        let open = async {
            match (self.as_of, &self.snapshot) {
                (Some(moment), _) => as_of(local, scope, moment).await,
                (_, Some(snapshot)) => seen_by(local, scope, snapshot).await,
                _ => local
                    .take(scope)
                    .map(|store| (View::At(store.checkpoint().position), store))
                    .map(|(view, store)| (store, view)),
            }
        };
        self.in_time(open).await
    }

    /// Waits until all that has committed is in the store, and returns its position; `None` if
    /// nothing runs.
    pub async fn shipped(&self, directory: &DataDir) -> Result<Option<Position>> {
        let wanted = if let Some(Moment::Position(position)) = self.as_of {
            Some(position)
        } else {
            None
        };
        self.in_time(async {
            Client::new(directory.clone())
                .ask_running(&Request::Applied(wanted))
                .await
                .transpose()
        })
        .await
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::time::timeout(self.timeout, work)
            .await
            .map_err(|_| {
                Error::unavailable(format!(
                    "the store has not come that far after {}",
                    humantime::format_duration(self.timeout)
                ))
                .remedy("see `pgwake status`, or raise --timeout")
            })?
    }
}

async fn as_of(local: &LocalStore<'_>, scope: Scope, moment: Moment) -> Result<(Snapshot, View)> {
    let position = match moment {
        Moment::Position(position) => position,
        Moment::Time(time) => position_after(local, time).await?,
    };
    if local.take(Scope::NoTable)?.checkpoint().position < position {
        local.reaches(Some(position)).await?;
    }
    let store = local.take(scope)?;
    if position < store.horizon().position {
        return Err(before_horizon(moment, &store));
    }
    Ok((store, View::At(position)))
}

/// The position that covers the commits up to `time`, by the source's clock.
async fn position_after(local: &LocalStore<'_>, time: Timestamp) -> Result<Position> {
    let (later, (journal, retained)) = (
        Moment::Time(Timestamp(time.0.saturating_add(1))),
        open_journal(local.directory)?,
    );
    if !retained.reaches_back_to(Moment::Time(time)) {
        return Err(if retained.has_first_copy {
            before_horizon(time, &local.take(Scope::NoTable)?)
        } else {
            retained.refuse(Moment::Time(time))
        });
    }
    let marked = local.take(Scope::NoTable)?.newest_mark()?.time;
    if journal.position_of(later)? >= retained.to && marked.minus(CLOCK_SKEW_MAX) < time {
        if time.minus(CLOCK_SKEW_MAX) > Timestamp::now() {
            return Err(Error::invalid_input(format!("{time} is in the future"))
                .remedy("a time without an offset is taken as UTC"));
        }
        // A stopped pipeline has all that it will get.
        local
            .reaches(None)
            .await
            .or_else(|error| if marked >= time { Ok(()) } else { Err(error) })?;
    }
    journal.look_again()?;
    journal.position_of(later)
}

/// A time from the source's clock may be a little ahead of ours.
const CLOCK_SKEW_MAX: Duration = Duration::from_secs(5);

async fn seen_by(
    local: &LocalStore<'_>,
    scope: Scope,
    snapshot: &XidSnapshot,
) -> Result<(Snapshot, View)> {
    // A mark taken after the snapshot is past every commit that it sees. Only capture can take one
    // on demand.
    while local.take(Scope::NoTable)?.newest_mark()?.xmin < snapshot.xmax {
        local.reaches(None).await?;
        if local.has_capture {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let store = local.take(scope)?;
    if snapshot.xmin < store.horizon().xmin
        || store
            .first_snapshot()?
            .is_some_and(|copy| !snapshot.includes(&copy))
    {
        return Err(before_horizon(format_args!("snapshot {snapshot}"), &store));
    }
    if snapshot.xmax > store.first_unsettled_xid()? {
        return Err(Error::invalid_input(format!(
            "snapshot {snapshot} has xids that the source has not reached"
        ))
        .remedy("take it on the server that pgwake follows"));
    }
    Ok((store, View::Snapshot(snapshot.clone())))
}
