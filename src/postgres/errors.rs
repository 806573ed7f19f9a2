//! Gives each error from the source its kind, and a remedy where there is a known one.

use std::error::Error as _;
use std::fmt::Display;
use std::time::Duration;

use pgwire_replication::PgWireError;

use crate::types::{Error, ErrorKind};

const PASSWORD_REMEDY: &str = "give the role's password in the URL, in PGPASSWORD or in ~/.pgpass";
const ROLE_REMEDY: &str =
    "check the role's name and that pg_hba.conf admits it from this host, with this sslmode";
const ENCODING_REMEDY: &str = "\
    that value has no form in UTF-8: correct it on the source. If the stream has come to it, \
    then drop the slot with pg_drop_replication_slot, and start with `pgwake run --resync`";
const STREAM_REMEDY: &str = "\
    if it stays, drop the slot with pg_drop_replication_slot, and start with `pgwake run --resync`";

/// What a connection was doing, which decides what an error with no rule of its own means.
#[derive(Clone, Copy)]
pub enum Phase {
    /// The server refused a command, for a reason that the operator must look into.
    Command,
    /// The stream failed. The same WAL would fail in the same way at each start, so the slot
    /// cannot continue the journal.
    Streaming,
}

impl Phase {
    pub fn error(self, cause: String) -> Error {
        match self {
            Self::Command => Error::precondition(cause),
            Self::Streaming => Error::diverged(cause).remedy(STREAM_REMEDY),
        }
    }
}

/// The connection could not be made, or was lost.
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

/// Retryable, since a standby may be promoted.
pub fn standby() -> Error {
    Error::unavailable("the server is a standby").remedy("connect to the primary")
}

pub fn missing_password() -> Error {
    Error::precondition("the server asks for a password").remedy(PASSWORD_REMEDY)
}

pub fn tls_failed(cause: impl Display) -> Error {
    Error::precondition(format!("TLS failed: {cause}")).remedy(
        "check sslmode, that sslrootcert signs the server's certificate, \
         and that the host is named in it",
    )
}

/// An I/O error is a lost connection, unless rustls raised it.
pub fn from_io(error: &std::io::Error) -> Error {
    match error.get_ref() {
        Some(inner) if inner.is::<rustls::Error>() => tls_failed(inner),
        _ => broken(error),
    }
}

/// Classifies an ErrorResponse by its SQLSTATE. The message is in the server's language, and is
/// only passed on.
pub fn from_server(code: &str, message: &str, detail: Option<&str>, phase: Phase) -> Error {
    use ErrorKind::{InvalidInput, Precondition, Unavailable};
    let cause = detail.map_or(message.into(), |detail| format!("{message} ({detail})"));
    let (kind, remedy) = match code {
        // invalid_password, invalid_authorization_specification, invalid_catalog_name
        "28P01" => (Precondition, PASSWORD_REMEDY),
        "28000" => (Precondition, ROLE_REMEDY),
        "3D000" => (Precondition, "check the database name in the source URL"),
        // insufficient_privilege
        "42501" => (
            Precondition,
            "grant the role that right, or follow other tables with --table",
        ),
        // configuration_limit_exceeded
        "53400" => (
            Precondition,
            "drop a slot that is no longer used, or raise max_replication_slots",
        ),
        // character_not_in_repertoire, untranslatable_character
        "22021" | "22P05" => (InvalidInput, ENCODING_REMEDY),
        // object_in_use, too_many_connections
        "55006" => (Unavailable, "stop the other consumer of that slot"),
        "53300" => (Unavailable, "raise max_connections or max_wal_senders"),
        // lock_not_available, deadlock_detected
        "55P03" | "40P01" => {
            return Error::busy("another transaction holds a lock that pgwake needs")
                .remedy("find it in pg_locks, and try again once it has ended");
        }
        // idle_in_transaction_session_timeout
        "25P03" => return Error::unavailable(cause),
        // database_dropped
        "57P04" => return phase.error(cause),
        // Connection trouble, lost races, lack of resources, and shutdowns.
        _ if matches!(code.get(..2), Some("08" | "40" | "53" | "57")) => {
            return Error::unavailable(cause);
        }
        _ => return phase.error(format!("{cause} [SQLSTATE {code}]")),
    };
    Error::new(kind, cause).remedy(remedy)
}

pub fn from_wire(error: PgWireError, phase: Phase) -> Error {
    match error {
        PgWireError::Io(io) => from_io(&io),
        other => phase.error(other.to_string()),
    }
}

impl From<PgWireError> for Error {
    fn from(error: PgWireError) -> Self {
        from_wire(error, Phase::Command)
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(server) = error.as_db_error() {
            let code = server.code().code();
            return from_server(code, server.message(), server.detail(), Phase::Command);
        }
        let Some(source) = error.source() else {
            return broken(error);
        };
        if let Some(io) = source.downcast_ref() {
            return from_io(io);
        }
        // The crate keeps its error kinds private, and the source of these two is a plain string.
        // So only here is text read, and only to choose a remedy: all three have the same kind.
        if source.to_string() == "password missing" {
            missing_password()
        } else if error.to_string().contains("TLS") {
            tls_failed(source)
        } else {
            Self::precondition(format!("{error}: {source}"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sqlstate_and_the_phase_decide_the_kind() {
        use ErrorKind::{Busy, Diverged, InvalidInput, Precondition, Unavailable};
        for (code, in_command, in_stream) in [
            ("55P03", Busy, Busy),
            ("40P01", Busy, Busy),
            ("40001", Unavailable, Unavailable),
            ("57P01", Unavailable, Unavailable),
            ("53300", Unavailable, Unavailable),
            ("53400", Precondition, Precondition),
            ("42501", Precondition, Precondition),
            ("22021", InvalidInput, InvalidInput),
            ("57P04", Precondition, Diverged),
            ("42704", Precondition, Diverged),
            ("", Precondition, Diverged),
        ] {
            let kind = |phase| from_server(code, "it failed", None, phase).kind;
            assert_eq!(kind(Phase::Command), in_command, "{code}");
            assert_eq!(kind(Phase::Streaming), in_stream, "{code}");
        }
    }
}
