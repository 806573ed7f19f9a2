//! The replication connection, built on pgwire-replication's framing. That
//! crate's own client speaks protocol 1 only, which never carries an abort.

use std::any::Any;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use pgwire_replication::protocol::framing::{self, BackendMessage, MessageReader};
use pgwire_replication::protocol::messages::auth;
use pgwire_replication::protocol::{self, ErrorFields, ReplicationCopyData};
use postgres_protocol::authentication::{md5_hash, sasl};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio_postgres::config::ChannelBinding;
use tracing::warn;

use super::coalescing::ReadCoalescing;
use super::endpoint::{Endpoint, Socket, Source};
use super::errors::{
    Phase, broken, from_io, from_server, from_wire, missing_password, standby, tls_failed,
};
use super::session;
use super::tls::{self, Encryption};
use crate::types::{Error, Position, Result, Timestamp};

const PROTOCOL_3_0: i32 = 3 << 16;
const READ_BUFFER_BYTES: usize = 256 << 10;

/// A walsender connection that takes commands. `start` turns it into a stream.
pub struct Replication {
    inbound: Inbound,
    outbound: Outbound,
    /// The server process on the other end.
    pub pid: i32,
}

/// The reading half of the connection.
pub struct Inbound {
    socket: BufReader<ReadHalf<Box<dyn Socket>>>,
    messages: MessageReader,
    pub coalescing: ReadCoalescing,
}

/// The writing half, which a task of its own can use while the reader waits.
pub struct Outbound(WriteHalf<Box<dyn Socket>>);

fn unexpected(what: &str) -> Error {
    Error::precondition(format!("the server sent an unexpected {what}"))
        .remedy("connect to Postgres itself, not to a pooler")
}

impl Replication {
    pub async fn connect(source: &Source) -> Result<Self> {
        source
            .connect(async |endpoint, socket| {
                let coalescing = (&*socket as &dyn Any)
                    .downcast_ref()
                    .map_or(Ok(ReadCoalescing::USUAL), ReadCoalescing::arrange)
                    .map_err(broken)?;
                let (socket, binding) = encrypt(source, endpoint, socket).await?;
                let (read, write) = tokio::io::split(socket);
                let socket = BufReader::with_capacity(READ_BUFFER_BYTES, read);
                let inbound = Inbound {
                    coalescing,
                    socket,
                    messages: MessageReader::with_capacity(READ_BUFFER_BYTES),
                };
                let mut connection = Self {
                    inbound,
                    outbound: Outbound(write),
                    pid: 0,
                };
                connection.start_up(source, endpoint, binding).await?;
                let settings = session::for_replication(source.timeout);
                let settings = format!("{settings}; SELECT pg_catalog.pg_is_in_recovery()");
                let in_recovery = connection.query(&settings).await?;
                if in_recovery.first().is_some_and(|value| value == "t") {
                    return Err(standby());
                }
                Ok(connection)
            })
            .await
    }

    async fn start_up(
        &mut self,
        source: &Source,
        endpoint: &Endpoint,
        binding: Option<Vec<u8>>,
    ) -> Result<()> {
        let parameters = [
            ("user", &*source.user),
            ("database", &source.database),
            ("replication", "database"),
            ("client_encoding", "UTF8"),
            ("application_name", source.application_name()),
            ("options", source.options()),
        ];
        framing::write_startup_message(&mut self.outbound.0, PROTOCOL_3_0, &parameters).await?;
        let password = || {
            endpoint
                .password
                .as_deref()
                .map(str::as_bytes)
                .ok_or_else(missing_password)
        };
        let binding = binding.filter(|_| source.channel_binding != ChannelBinding::Disable);
        let must_bind = source.channel_binding == ChannelBinding::Require;
        let message = self.inbound.message(Phase::Command).await?;
        let (method, data) = protocol::parse_auth_request(&message.payload)?;
        let offers_binding =
            memchr::memmem::find(data, sasl::SCRAM_SHA_256_PLUS.as_bytes()).is_some();
        if must_bind && !(method == auth::SASL && offers_binding && binding.is_some()) {
            return Err(Error::precondition("the server cannot do channel binding")
                .remedy("use TLS and a SCRAM password"));
        }
        match (method, data.first_chunk()) {
            (auth::OK, _) => {}
            (auth::CLEARTEXT_PASSWORD, _) => {
                self.outbound
                    .password(&[password()?, b"\0"].concat())
                    .await?
            }
            (auth::MD5_PASSWORD, Some(salt)) => {
                let hash = md5_hash(source.user.as_bytes(), password()?, *salt) + "\0";
                self.outbound.password(hash.as_bytes()).await?;
            }
            (auth::SASL, _) => self.scram(password()?, binding, offers_binding).await?,
            _ => {
                return Err(unexpected("way to authenticate")
                    .remedy("use scram-sha-256, md5 or cert in pg_hba.conf"));
            }
        }
        loop {
            let mut message = self.inbound.message(Phase::Command).await?;
            match message.tag {
                b'K' => self.pid = message.payload.try_get_i32().unwrap_or_default(),
                b'Z' => return Ok(()),
                _ => {}
            }
        }
    }

    async fn scram(
        &mut self,
        password: &[u8],
        binding: Option<Vec<u8>>,
        offered: bool,
    ) -> Result<()> {
        let (mechanism, binding) = match binding {
            Some(hash) if offered => (
                sasl::SCRAM_SHA_256_PLUS,
                sasl::ChannelBinding::tls_server_end_point(hash),
            ),
            Some(_) => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
            None => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
        };
        let mut scram = sasl::ScramSha256::new(password, binding);
        let mut first = BytesMut::new();
        frontend::sasl_initial_response(mechanism, scram.message(), &mut first)?;
        self.outbound.0.write_all(&first).await.map_err(broken)?;
        self.outbound.0.flush().await.map_err(broken)?;
        scram.update(&self.challenge(auth::SASL_CONTINUE).await?)?;
        self.outbound.password(scram.message()).await?;
        Ok(scram.finish(&self.challenge(auth::SASL_FINAL).await?)?)
    }

    async fn challenge(&mut self, expected: i32) -> Result<Vec<u8>> {
        match protocol::parse_auth_request(&self.inbound.message(Phase::Command).await?.payload)? {
            (step, data) if step == expected => Ok(data.into()),
            _ => Err(unexpected("SCRAM step")),
        }
    }

    /// Runs a command and returns its last row, with NULL as the empty string.
    pub async fn query(&mut self, command: &str) -> Result<Vec<String>> {
        framing::write_query(&mut self.outbound.0, command).await?;
        let mut row = Vec::new();
        loop {
            let message = self.inbound.message(Phase::Command).await?;
            match message.tag {
                b'D' => row = data_row(&message.payload).ok_or_else(|| unexpected("row"))?,
                // Ready for the next command, or the start of the stream.
                b'Z' | b'W' => return Ok(row),
                _ => {}
            }
        }
    }

    /// Has the server end the next command if we go away while it waits. The server starts the
    /// timer for that only in an SQL statement, and keeps it going through a command that follows
    /// at once.
    pub(super) async fn watch_client(&mut self) -> Result<()> {
        self.query(session::WATCH_CLIENT).await?;
        self.query("SELECT").await.map(drop)
    }

    /// Runs START_REPLICATION, and returns the two halves of the stream.
    pub async fn start(mut self, command: &str) -> Result<(Inbound, Outbound)> {
        self.query(command).await?;
        Ok((self.inbound, self.outbound))
    }
}

fn data_row(mut bytes: &[u8]) -> Option<Vec<String>> {
    let columns = bytes.try_get_u16().ok()?;
    let mut column = || {
        let length = bytes.try_get_i32().ok()?.max(0) as usize;
        Some(String::from_utf8_lossy(bytes.split_off(..length)?).into_owned())
    };
    (0..columns).map(|_| column()).collect()
}

/// Returns the socket to go on with, and the data for channel binding if it is encrypted.
async fn encrypt(
    source: &Source,
    endpoint: &Endpoint,
    mut socket: Box<dyn Socket>,
) -> Result<(Box<dyn Socket>, Option<Vec<u8>>)> {
    if endpoint.encryption == Encryption::Off {
        return Ok((socket, None));
    }
    framing::write_ssl_request(&mut socket).await?;
    if socket.read_u8().await.map_err(broken)? != b'S' {
        return match endpoint.encryption {
            Encryption::Required => Err(tls_failed("the server does not support TLS")),
            _ => Ok((socket, None)),
        };
    }
    let name = endpoint.host.clone().try_into().map_err(tls_failed)?;
    let connector = tokio_rustls::TlsConnector::from(source.tls.config.clone());
    let socket = connector
        .connect(name, socket)
        .await
        .map_err(|error| from_io(&error))?;
    let certificate = socket
        .get_ref()
        .1
        .peer_certificates()
        .and_then(<[_]>::first);
    let binding = certificate.and_then(|certificate| tls::channel_binding(certificate));
    Ok((Box::new(socket), binding))
}

/// Whether a notice says that changes were skipped. Postgres 18 skips those from before a
/// publication existed, with a warning; earlier versions raise an error. The warning is recognized
/// by the function that raised it, so in any language.
fn warns_of_skipped_changes(notice: &[u8]) -> bool {
    notice
        .split(|byte| *byte == 0)
        .any(|field| field == b"RLoadPublications")
}

impl Inbound {
    /// The next message that is no error or notice. Safe to cancel: the message reader keeps what
    /// it has read.
    async fn message(&mut self, phase: Phase) -> Result<BackendMessage> {
        loop {
            let message = self.messages.read(&mut self.socket).await;
            let message = message.map_err(|error| from_wire(error, phase))?;
            if !matches!(message.tag, b'E' | b'N') {
                return Ok(message);
            }
            let fields = ErrorFields::parse(&message.payload);
            let text = fields.message.unwrap_or_default();
            if message.is_error() {
                return Err(from_server(
                    &fields.code.unwrap_or_default(),
                    &text,
                    fields.detail.as_deref(),
                    phase,
                ));
            }
            if warns_of_skipped_changes(&message.payload) {
                let cause = "the publication does not exist at this point of the WAL";
                return Err(
                    phase.error(format!("{cause}, so the source would skip changes: {text}"))
                );
            }
            if fields.severity.as_deref() == Some("WARNING") {
                warn!("the source warns: {text}");
            }
        }
    }

    /// The next message of the stream. Safe to cancel.
    pub async fn next(&mut self) -> Result<ReplicationCopyData> {
        loop {
            let message = self.message(Phase::Streaming).await?;
            match message.tag {
                b'd' => return Ok(protocol::parse_copy_data(message.payload)?),
                b'c' | b'C' => return Err(Error::unavailable("the source ended the stream")),
                _ => {}
            }
        }
    }

    /// Waits until there is something to read, and says how much. Safe to cancel.
    pub async fn fill(&mut self) -> Result<usize> {
        match self.socket.fill_buf().await.map_err(broken)?.len() {
            0 => Err(Error::unavailable("the source closed the connection")),
            bytes => Ok(bytes),
        }
    }

    pub fn is_drained(&self) -> bool {
        self.socket.buffer().is_empty()
    }

    /// Reads on until the server has acted on `Outbound::close`, so that the slot is free
    /// afterwards.
    pub async fn linger(mut self, timeout: Duration) {
        let _ = tokio::time::timeout(
            timeout,
            tokio::io::copy_buf(&mut self.socket, &mut tokio::io::sink()),
        )
        .await;
    }
}

impl Outbound {
    async fn password(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(framing::write_password_message(&mut self.0, bytes).await?)
    }

    /// Lets the source forget everything before `durable`.
    pub async fn confirm(&mut self, durable: Position, ask_for_reply: bool) -> Result<()> {
        let position = pgwire_replication::Lsn(durable.0);
        let status = protocol::encode_standby_status_update(
            position,
            Timestamp::now().to_postgres(),
            ask_for_reply,
        );
        Ok(framing::write_copy_data(&mut self.0, &status).await?)
    }

    /// Says what has arrived, and confirms nothing. A server that is shutting down waits for the
    /// flushed position if there is one, and otherwise for this.
    pub async fn report(&mut self, received: Position, ask_for_reply: bool) -> Result<()> {
        let now = Timestamp::now().to_postgres();
        let mut status =
            protocol::encode_standby_status_update(pgwire_replication::Lsn(0), now, ask_for_reply);
        // The first of the three positions, after the message's tag.
        status[1..9].copy_from_slice(&received.0.to_be_bytes());
        Ok(framing::write_copy_data(&mut self.0, &status).await?)
    }

    pub async fn close(mut self) -> Result<()> {
        let mut terminate = BytesMut::new();
        frontend::terminate(&mut terminate);
        self.0.write_all(&terminate).await.map_err(broken)?;
        self.0.flush().await.map_err(broken)
    }
}
