//! An ordinary SQL connection to the source.
//!
//! No statement waits in a lock queue for more than a moment. It gives up, which releases the locks
//! that it already has, and is sent again after a pause. Otherwise the application would queue
//! behind it, or deadlock with it. Inside a snapshot every statement is followed by a rollback to a
//! savepoint, because even a catalog query keeps its locks until its transaction ends.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::types::{FromSqlOwned, ToSql};
use tokio_postgres::{Client, Config, Row, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::endpoint::{Socket, Source};
use super::errors::{standby, timed_out, tls_failed};
use super::session;
use super::tls::Encryption;
use crate::types::{Error, Result, quote_literal};

/// The pause between two tries for a lock. Together they are one wait, not retries of a failure: it
/// does not grow, since a busy table may be free only for moments, and a snapshot may be held
/// meanwhile.
pub(super) const LOCK_PAUSE: Duration = Duration::from_millis(100);
const UNLOCK: &str = "ROLLBACK TO unlocked";

/// A connection on which every wait is bounded. Dropping it ends its transaction.
pub struct Sql {
    client: Client,
    connection: AbortHandle,
    pub(super) timeout: Duration,
    /// As `server_version_num`: 150018 is 15.18.
    pub version: i32,
    snapshot: Mutex<Option<OpenSnapshot>>,
    pub(super) snapshot_timeout: Duration,
    /// The server can notice during a statement that we have gone. One on Windows cannot.
    pub(super) watches_client: bool,
    /// What `COPY` is to give its values in.
    copy_encoding: &'static str,
}

/// A repeatable-read transaction that is open on this connection.
#[derive(Clone, Copy)]
struct OpenSnapshot {
    began: Instant,
    /// For how long one statement is sent again while a lock is in its way.
    lock_wait_max: Duration,
}

/// How one `COPY` ended. The connection and its snapshot are sound after each of these.
pub(super) enum Copied {
    Lines(Vec<u8>),
    /// It took too long or gave too many bytes, and its rows are thrown away.
    Overrun,
    /// The table is no longer as the snapshot describes it.
    Changed,
    Locked,
}

type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

fn is_lock_refusal(error: &tokio_postgres::Error) -> bool {
    let refusals = [
        SqlState::LOCK_NOT_AVAILABLE,
        SqlState::T_R_DEADLOCK_DETECTED,
    ];
    error.code().is_some_and(|code| refusals.contains(code))
}

fn names_what_is_gone(error: &tokio_postgres::Error) -> bool {
    let codes = [
        SqlState::UNDEFINED_TABLE,
        SqlState::UNDEFINED_COLUMN,
        SqlState::INVALID_SCHEMA_NAME,
    ];
    error.code().is_some_and(|code| codes.contains(code))
}

/// The time limit can strike while the last row is being sent. The server then ends the copy as if
/// it had succeeded, and only the next statement shows that the transaction has failed.
fn has_run_out_of_time(error: &tokio_postgres::Error) -> bool {
    let codes = [
        SqlState::QUERY_CANCELED,
        SqlState::IN_FAILED_SQL_TRANSACTION,
    ];
    error.code().is_some_and(|code| codes.contains(code))
}

fn last_value(messages: &[SimpleQueryMessage]) -> Option<&str> {
    messages.iter().rev().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten(),
        _ => None,
    })
}

impl Sql {
    /// Connects to the first host that is a primary: only there do marks and the slot live.
    pub async fn connect(source: &Source) -> Result<Self> {
        source
            .connect(async |endpoint, socket| {
                let mut config = Config::new();
                config
                    .user(&source.user)
                    .dbname(&source.database)
                    .options(source.options());
                config
                    .application_name(source.application_name())
                    .channel_binding(source.channel_binding);
                config.ssl_mode(match endpoint.encryption {
                    Encryption::Off => SslMode::Disable,
                    Encryption::IfOffered => SslMode::Prefer,
                    Encryption::Required => SslMode::Require,
                });
                if let Some(password) = &endpoint.password {
                    config.password(password);
                }
                let mut tls = MakeRustlsConnect::new((*source.tls.config).clone());
                let tls =
                    MakeTlsConnect::<Box<dyn Socket>>::make_tls_connect(&mut tls, &endpoint.host);
                let (client, connection) =
                    config.connect_raw(socket, tls.map_err(tls_failed)?).await?;
                let mut sql = Self {
                    client,
                    connection: tokio::spawn(connection).abort_handle(),
                    timeout: source.timeout,
                    version: 0,
                    snapshot: Mutex::default(),
                    snapshot_timeout: source.snapshot_timeout,
                    watches_client: false,
                    copy_encoding: "UTF8",
                };
                sql.execute(&session::for_sql(source.timeout)).await?;
                sql.watches_client = sql.execute(session::WATCH_CLIENT).await.is_ok();
                sql.version = sql
                    .value("SELECT current_setting('server_version_num')::int", &[])
                    .await?;
                let is_unconverted = format!("SELECT {}", session::IS_UNCONVERTED);
                if sql.value(&is_unconverted, &[]).await? {
                    sql.copy_encoding = "SQL_ASCII";
                }
                if sql.value("SELECT pg_is_in_recovery()", &[]).await? {
                    return Err(standby());
                }
                Ok(sql)
            })
            .await
    }

    /// The connection that was `kept`, or else a new one. The caller puts it back unless it fails.
    pub async fn reuse(kept: &mut Option<Self>, source: &Source) -> Result<Self> {
        match kept.take() {
            Some(sql) => Ok(sql),
            None => Self::connect(source).await,
        }
    }

    /// Bounds the wait for an answer, since a connection can be cut with no sign of it.
    async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Result<T> {
        tokio::time::timeout(limit, work)
            .await
            .map_err(|_| timed_out(limit))
    }

    pub(super) fn lock_wait_max(&self) -> Duration {
        self.snapshot
            .lock()
            .map_or(self.timeout, |open| open.lock_wait_max)
    }

    /// Sends a statement until no lock is in its way. One that fails has had no effect.
    async fn send<T, F>(&self, limit: Duration, statement: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        let started = Instant::now();
        loop {
            let outcome = self.within(limit, statement()).await?;
            if self.snapshot_age().is_some() {
                self.once(UNLOCK).await?;
            }
            match outcome {
                Err(error)
                    if is_lock_refusal(&error) && started.elapsed() < self.lock_wait_max() =>
                {
                    tokio::time::sleep(LOCK_PAUSE).await;
                }
                outcome => return Ok(outcome?),
            }
        }
    }

    /// Runs statements with no second try, as a part of a transaction must be. Returns the last
    /// value.
    pub(super) async fn once(&self, statements: &str) -> Result<Option<String>> {
        let messages = self
            .within(self.timeout, self.client.simple_query(statements))
            .await??;
        Ok(last_value(&messages).map(String::from))
    }

    pub async fn execute(&self, statements: &str) -> Result<()> {
        self.send(self.timeout, || self.client.batch_execute(statements))
            .await
    }

    pub async fn rows(&self, query: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.send(self.timeout, || self.client.query(query, parameters))
            .await
    }

    /// Runs a query with one setting changed for it alone.
    async fn rows_with(
        &self,
        setting: &str,
        limit: Duration,
        query: &str,
        parameters: Parameters<'_>,
    ) -> Result<Vec<Row>> {
        // Inside a snapshot, the rollback to the savepoint takes the setting back.
        let is_inside = self.snapshot_age().is_some();
        let opening = format!(
            "{} SET LOCAL {setting}",
            if is_inside { "" } else { "BEGIN;" }
        );
        self.send(limit, || async {
            self.client.batch_execute(&opening).await?;
            let rows = self.client.query(query, parameters).await;
            if !is_inside {
                self.client.batch_execute("ROLLBACK").await?;
            }
            rows
        })
        .await
    }

    /// Runs a query about every table, without nested loops. The catalogs' statistics lag behind a
    /// burst of DDL, and a nested loop over them then takes quadratic time.
    pub async fn rows_without_loops(
        &self,
        query: &str,
        parameters: Parameters<'_>,
    ) -> Result<Vec<Row>> {
        self.rows_with("enable_nestloop = off", self.timeout, query, parameters)
            .await
    }

    /// Runs a query that may rightly take much longer than the connection's timeout.
    pub async fn slow_row(&self, query: &str, parameters: Parameters<'_>) -> Result<Row> {
        let limit = self.timeout * 60;
        let setting = format!("statement_timeout = {}", session::millis(limit));
        let row = self
            .rows_with(&setting, limit, query, parameters)
            .await?
            .pop();
        row.ok_or_else(|| Error::internal("the source answered a query with no row"))
    }

    pub async fn row(&self, query: &str, parameters: Parameters<'_>) -> Result<Row> {
        self.send(self.timeout, || self.client.query_one(query, parameters))
            .await
    }

    pub async fn value<T: FromSqlOwned>(
        &self,
        query: &str,
        parameters: Parameters<'_>,
    ) -> Result<T> {
        Ok(self.row(query, parameters).await?.try_get(0)?)
    }

    /// Opens a read-only transaction under a new snapshot. A statement in it is `Busy` once a lock
    /// has been in its way for `lock_wait_max`.
    pub async fn begin_snapshot(&self, lock_wait_max: Duration) -> Result<()> {
        self.begin("", lock_wait_max).await.map(drop)
    }

    /// The same under an exported snapshot. Returns a name for it that lasts as long as this
    /// transaction, so that the exporter need not stay.
    pub async fn begin_at_snapshot(
        &self,
        exported: &str,
        lock_wait_max: Duration,
    ) -> Result<String> {
        let import = format!(
            "SET TRANSACTION SNAPSHOT {}; SELECT pg_export_snapshot();",
            quote_literal(exported)
        );
        Ok(self
            .begin(&import, lock_wait_max)
            .await?
            .unwrap_or_default())
    }

    async fn begin(&self, import: &str, lock_wait_max: Duration) -> Result<Option<String>> {
        self.end_snapshot().await?;
        let statements =
            format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {import} SAVEPOINT unlocked");
        let attempt = || async {
            let begun = self.client.simple_query(&statements).await;
            if begun.is_err() {
                self.client.batch_execute("ROLLBACK").await?;
            }
            begun
        };
        let messages = self.send(self.timeout, attempt).await?;
        *self.snapshot.lock() = Some(OpenSnapshot {
            began: Instant::now(),
            lock_wait_max,
        });
        Ok(last_value(&messages).map(String::from))
    }

    /// Lets go of the snapshot, which holds the source's own vacuum back.
    pub async fn end_snapshot(&self) -> Result<()> {
        if self.snapshot.lock().take().is_some() {
            self.once("ROLLBACK").await?;
        }
        Ok(())
    }

    pub(super) fn snapshot_age(&self) -> Option<Duration> {
        self.snapshot.lock().map(|open| open.began.elapsed())
    }

    /// Copies a query's rows into memory, inside a snapshot. The server ends it after `limit`.
    ///
    /// The query `check` says whether the table is unchanged. It runs while the copy's locks are
    /// still held. It is sent, with the rollback that releases them, before the first row is read,
    /// so the server never waits for us in between.
    pub(super) async fn copy(
        &self,
        query: &str,
        check: &str,
        limit: Duration,
        bytes_max: usize,
    ) -> Result<Copied> {
        let opening = session::for_copy(limit);
        let closing = format!("SET LOCAL search_path = pg_catalog; {check}; {UNLOCK}");
        let statement = format!(
            "COPY ({query}) TO STDOUT (ENCODING '{}')",
            self.copy_encoding
        );
        let copy = async {
            self.client.batch_execute(&opening).await?;
            let mut rows = std::pin::pin!(self.client.copy_out(&statement).await?);
            let gather = async {
                let mut lines = Some(Vec::new());
                while let Some(line) = rows.next().await.transpose()? {
                    lines.take_if(|lines| lines.len() + line.len() > bytes_max);
                    lines
                        .iter_mut()
                        .for_each(|lines| lines.extend_from_slice(&line));
                }
                Ok::<_, tokio_postgres::Error>(lines)
            };
            let (checked, lines) = tokio::join!(self.client.simple_query(&closing), gather);
            let lines = lines?;
            Ok::<_, tokio_postgres::Error>(match last_value(&checked?) {
                Some("t") => lines.map_or(Copied::Overrun, Copied::Lines),
                _ => Copied::Changed,
            })
        };
        let error = match self.within(limit + self.timeout, copy).await? {
            Ok(copied) => return Ok(copied),
            Err(error) => error,
        };
        self.once(UNLOCK).await?;
        if is_lock_refusal(&error) {
            Ok(Copied::Locked)
        } else if names_what_is_gone(&error) {
            Ok(Copied::Changed)
        } else if has_run_out_of_time(&error) {
            Ok(Copied::Overrun)
        } else {
            Err(error.into())
        }
    }
}

impl Drop for Sql {
    fn drop(&mut self) {
        // Left alone, the task would wait for the answer to a query that has timed out.
        self.connection.abort();
    }
}
