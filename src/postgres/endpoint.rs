//! Where the source is, who we are there, and the order in which to try to reach it.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::ChannelBinding;

use super::conninfo::ConnInfo;
use super::errors::{broken, timed_out};
use super::passfile;
use super::tls::{Encryption, Tls};
use crate::types::{Context, Error, Result};

/// The default of `--snapshot-timeout`.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(4 * 3600);

/// A TCP or Unix socket, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Any {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Any> Socket for T {}

/// All that is needed to connect to the source. It holds no connection.
#[derive(Clone)]
pub struct Source {
    info: ConnInfo,
    pub user: String,
    pub database: String,
    pub(super) tls: Tls,
    pub(super) channel_binding: ChannelBinding,
    connect_timeout: Duration,
    /// Silence for this long means that the connection is dead.
    pub timeout: Duration,
    /// No snapshot is held for longer.
    pub snapshot_timeout: Duration,
}

/// One way to reach the source.
pub(super) struct Endpoint {
    /// A name for TLS, or the directory of a Unix socket.
    pub host: String,
    address: String,
    port: u16,
    pub encryption: Encryption,
    pub password: Option<String>,
}

fn default_host() -> &'static str {
    if Path::new("/var/run/postgresql").is_dir() {
        "/var/run/postgresql"
    } else {
        "/tmp"
    }
}

impl Source {
    /// Fills what `info` leaves out from the `PG*` variables.
    pub fn new(info: ConnInfo, timeout: Duration) -> Result<Self> {
        Self::isolated(
            info.with_environment(|name| std::env::var(name).ok())?,
            timeout,
        )
    }

    /// Like `new`, but ignores the `PG*` variables.
    pub fn isolated(info: ConnInfo, timeout: Duration) -> Result<Self> {
        let user = info
            .get("user")
            .map(String::from)
            .or_else(|| std::env::var("USER").ok())
            .ok_or_else(|| {
                Error::invalid_input("the source names no user")
                    .remedy("write postgres://USER@host/database")
            })?;
        let invalid =
            |keyword: &str| Error::invalid_input(format!("the source's {keyword} is not valid"));
        let connect_seconds = info
            .get("connect_timeout")
            .map_or(Ok(10), str::parse::<u32>);
        Ok(Self {
            database: info.get("dbname").unwrap_or(&user).into(),
            user,
            tls: Tls::new(&info)?,
            channel_binding: match info.get("channel_binding") {
                Some("disable") => ChannelBinding::Disable,
                Some("prefer") | None => ChannelBinding::Prefer,
                Some("require") => ChannelBinding::Require,
                Some(_) => {
                    return Err(invalid("channel_binding").remedy("use disable, prefer or require"));
                }
            },
            connect_timeout: match connect_seconds {
                Ok(0) => timeout,
                Ok(seconds) => Duration::from_secs(seconds.into()),
                Err(_) => return Err(invalid("connect_timeout").remedy("give a number of seconds")),
            },
            timeout,
            snapshot_timeout: SNAPSHOT_TIMEOUT,
            info,
        })
    }

    /// The connection string without its password.
    pub fn describe(&self) -> String {
        self.info.to_string()
    }

    pub(super) fn application_name(&self) -> &str {
        self.info.get("application_name").unwrap_or("pgwake")
    }

    pub(super) fn options(&self) -> &str {
        self.info.get("options").unwrap_or_default()
    }

    /// Runs `open` on each host and each `sslmode` attempt, until one succeeds.
    pub(super) async fn connect<T>(
        &self,
        open: impl AsyncFn(&Endpoint, Box<dyn Socket>) -> Result<T>,
    ) -> Result<T> {
        let mut reported: Option<Error> = None;
        for endpoint in self.endpoints()? {
            let attempt = async { open(&endpoint, endpoint.dial().await?).await };
            let outcome = tokio::time::timeout(self.connect_timeout, attempt).await;
            let outcome = outcome.unwrap_or_else(|_| Err(timed_out(self.connect_timeout)));
            let Endpoint { host, port, .. } = &endpoint;
            match outcome.context(|| format!("cannot connect to {host}:{port} as {}", self.user)) {
                Ok(connection) => return Ok(connection),
                // One host that may come back is reason to keep trying.
                Err(error)
                    if reported.as_ref().is_none_or(|reported| {
                        error.is_retryable() && !reported.is_retryable()
                    }) =>
                {
                    reported = Some(error);
                }
                Err(_) => {}
            }
        }
        Err(reported.unwrap_or_else(|| Error::invalid_input("the source names no host")))
    }

    fn endpoints(&self) -> Result<Vec<Endpoint>> {
        let list = |keyword| {
            self.info
                .get(keyword)
                .unwrap_or_default()
                .split(',')
                .collect::<Vec<&str>>()
        };
        let hosts = list("host");
        let addresses = list("hostaddr");
        let ports = list("port");
        let mut endpoints = Vec::new();
        for index in 0..hosts.len().max(addresses.len()) {
            let given = |list: &[&str]| {
                list.get(index)
                    .filter(|item| !item.is_empty())
                    .map(|item| item.to_string())
            };
            let host = given(&hosts)
                .or(given(&addresses))
                .unwrap_or_else(|| default_host().into());
            let address = given(&addresses).unwrap_or_else(|| host.clone());
            let port = match ports.get(index).unwrap_or(&ports[0]) {
                &"" => 5432,
                port => port
                    .parse()
                    .map_err(|_| Error::invalid_input("PGPORT is not a port number"))?,
            };
            let password = self.password(&host, port);
            let attempts = if address.starts_with('/') {
                &[Encryption::Off]
            } else {
                self.tls.attempts
            };
            endpoints.extend(attempts.iter().map(|&encryption| Endpoint {
                host: host.clone(),
                address: address.clone(),
                port,
                encryption,
                password: password.clone(),
            }));
        }
        Ok(endpoints)
    }

    fn password(&self, host: &str, port: u16) -> Option<String> {
        self.info.get("password").map(String::from).or_else(|| {
            let default = || Some(std::env::home_dir()?.join(".pgpass"));
            let path = self
                .info
                .get("passfile")
                .map(PathBuf::from)
                .or_else(default)?;
            let host = if host == default_host() {
                "localhost"
            } else {
                host
            };
            passfile::look_up(&path, [host, &port.to_string(), &self.database, &self.user])
        })
    }
}

impl Endpoint {
    async fn dial(&self) -> Result<Box<dyn Socket>> {
        if self.address.starts_with('/') {
            let path = format!("{}/.s.PGSQL.{}", self.address, self.port);
            return Ok(Box::new(UnixStream::connect(path).await.map_err(broken)?));
        }
        let socket = TcpStream::connect((&*self.address, self.port))
            .await
            .map_err(broken)?;
        socket.set_nodelay(true).map_err(broken)?;
        // A slot's creation may rightly be silent for hours, so only this tells that the other host
        // is gone.
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(30))
            .with_interval(Duration::from_secs(5));
        SockRef::from(&socket)
            .set_tcp_keepalive(&probes)
            .map_err(broken)?;
        Ok(Box::new(socket))
    }
}
