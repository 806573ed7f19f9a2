//! Sorts the source's errors into those to retry and those with a remedy.

use std::error::Error as _;
use std::fmt::Display;
use std::time::Duration;

use pgwire_replication::PgWireError;

use crate::types::Error;

const PASSWORD_REMEDY: &str = "give the role's password in the URL, in PGPASSWORD or in ~/.pgpass";

pub fn broken(cause: impl Display) -> Error {
    Error::unavailable(cause.to_string())
        .remedy("check that Postgres is running and reachable at that host and port")
}

pub fn timed_out(after: Duration) -> Error {
    broken(format!(
        "no answer for {}",
        humantime::format_duration(after)
    ))
}

pub fn missing_password() -> Error {
    Error::halt("the server asks for a password").remedy(PASSWORD_REMEDY)
}

pub fn tls_failed(cause: impl Display) -> Error {
    Error::halt(format!("TLS failed: {cause}")).remedy(
        "check sslmode, that sslrootcert signs the server's certificate, and that the host is named in it",
    )
}

/// An I/O error during the handshake is a refusal only if rustls raised it.
pub fn from_io(error: &std::io::Error) -> Error {
    match error.get_ref() {
        Some(inner) if inner.is::<rustls::Error>() => tls_failed(inner),
        _ => broken(error),
    }
}

pub fn from_server(code: &str, message: &str, detail: Option<&str>) -> Error {
    let cause = detail.map_or(message.into(), |detail| format!("{message} ({detail})"));
    let remedy = match code {
        "28P01" => PASSWORD_REMEDY,
        "28000" => {
            "check the role's name and that pg_hba.conf admits it from this host, with this sslmode"
        }
        "3D000" => "check the database name in the source URL",
        "42501" => "grant the role that right, or follow other tables with --table",
        "53400" => "drop a slot that is no longer used, or raise max_replication_slots",
        "22021" | "22P05" => {
            "that value has no form in UTF-8: correct it on the source. If the stream has come to it, \
             then drop the slot with pg_drop_replication_slot, and start with `pgwake run --resync`"
        }
        "55006" => return Error::unavailable(cause).remedy("stop the other consumer of that slot"),
        "55P03" | "40P01" => {
            return Error::busy("another transaction holds a lock that pgwake needs")
                .remedy("find it in pg_locks, and try again once it has ended");
        }
        "53300" => {
            return Error::unavailable(cause).remedy("raise max_connections or max_wal_senders");
        }
        // The server ended a transaction in which we had been silent for too long.
        "25P03" => return Error::unavailable(cause),
        "57P04" => return Error::halt(cause),
        // Connection trouble, lost races, lack of resources, and shutdowns.
        _ if ["08", "40", "53", "57"]
            .iter()
            .any(|class| code.starts_with(class)) =>
        {
            return Error::unavailable(cause);
        }
        _ => return Error::halt(format!("{cause} [SQLSTATE {code}]")),
    };
    Error::halt(cause).remedy(remedy)
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(server) = error.as_db_error() {
            return from_server(server.code().code(), server.message(), server.detail());
        }
        // The crate keeps its error kinds private, so two of them are told by their text.
        match error.source() {
            Some(source) if source.to_string() == "password missing" => missing_password(),
            Some(source) => match source.downcast_ref() {
                Some(io) => from_io(io),
                None if error.to_string().contains("TLS") => tls_failed(source),
                None => Self::halt(format!("{error}: {source}")),
            },
            None => broken(error),
        }
    }
}

impl From<PgWireError> for Error {
    fn from(error: PgWireError) -> Self {
        match error {
            PgWireError::Io(io) => from_io(&io),
            other => Self::halt(other.to_string()),
        }
    }
}
