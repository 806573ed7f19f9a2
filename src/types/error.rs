//! The one error type. Its kind decides what happens next; its text is only for people.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A result with pgwake's error.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, with which object, and what the operator can do about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: ErrorKind,
    pub cause: String,
    pub remedy: Option<String>,
}

/// The class of an error. Retry, exit status and HTTP status are each one match on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    /// A server is away, or an attempt lost a race. The same work may succeed later.
    Unavailable,
    /// Another's lock, or a stage that is behind, is in the way: a reason to wait, not a failure.
    Busy,
    /// The work was given up because of a shutdown, or in favour of other work.
    Cancelled,
    /// A flag, a setting, a request or a value from the source cannot be taken as it is.
    InvalidInput,
    /// One change, record or document cannot be taken, though others can.
    Refused,
    /// The same, for its size.
    TooLarge,
    /// The table, xid or position that was asked for is not there, or no longer.
    NotFound,
    /// The operator must first change something: a right, a server's setting, the version in use.
    Precondition,
    /// What pgwake stored does not read back.
    Corrupt(Component),
    /// A server's history is not the one that pgwake has followed or written.
    Diverged,
    /// Another process has taken this one's place.
    Fenced,
    /// A local file, pipe or socket failed.
    Io,
    /// A bug in pgwake.
    Internal,
}

/// A part of what pgwake stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Component {
    Journal,
    Clog,
    Store,
    /// The manifest, a checkpoint, or another small record in a file or in Kafka.
    Metadata,
}

impl ErrorKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unavailable => "unavailable",
            Self::Busy => "busy",
            Self::Cancelled => "cancelled",
            Self::InvalidInput => "invalid_input",
            Self::Refused => "refused",
            Self::TooLarge => "too_large",
            Self::NotFound => "not_found",
            Self::Precondition => "precondition",
            Self::Corrupt(_) => "corrupt",
            Self::Diverged => "diverged",
            Self::Fenced => "fenced",
            Self::Io => "io",
            Self::Internal => "internal",
        }
    }

    /// Whether the cause is known to pass by itself. Anything else halts: a retry would hide it.
    pub fn is_retryable(self) -> bool {
        match self {
            Self::Unavailable | Self::Busy => true,
            Self::Cancelled
            | Self::InvalidInput
            | Self::Refused
            | Self::TooLarge
            | Self::NotFound
            | Self::Precondition
            | Self::Corrupt(_)
            | Self::Diverged
            | Self::Fenced
            | Self::Io
            | Self::Internal => false,
        }
    }
}

impl Error {
    pub fn new(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self {
            kind,
            cause: cause.into(),
            remedy: None,
        }
    }

    pub fn unavailable(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, cause)
    }

    pub fn busy(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Busy, cause)
    }

    pub fn cancelled(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Cancelled, cause)
    }

    pub fn invalid_input(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidInput, cause)
    }

    pub fn refused(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Refused, cause)
    }

    pub fn too_large(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::TooLarge, cause)
    }

    pub fn not_found(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, cause)
    }

    pub fn precondition(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Precondition, cause)
    }

    pub fn diverged(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Diverged, cause)
    }

    pub fn fenced(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Fenced, cause)
    }

    pub fn internal(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Internal, cause)
    }

    pub fn corrupt(component: Component, cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Corrupt(component), cause)
    }

    pub fn remedy(self, remedy: impl Into<String>) -> Self {
        Self {
            remedy: Some(remedy.into()),
            ..self
        }
    }

    /// The same text under another kind, for a caller that knows what the failure means.
    pub fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    pub fn is_retryable(&self) -> bool {
        self.kind.is_retryable()
    }

    pub fn is_busy(&self) -> bool {
        self.kind == ErrorKind::Busy
    }

    pub fn is_refusal(&self) -> bool {
        matches!(self.kind, ErrorKind::Refused | ErrorKind::TooLarge)
    }

    pub fn is_cancelled(&self) -> bool {
        self.kind == ErrorKind::Cancelled
    }

    /// Refuses stored data whose format is newer than this build reads.
    pub fn check_version(what: impl fmt::Display, found: u32, known: u32) -> Result<()> {
        if found <= known {
            return Ok(());
        }
        let cause =
            format!("{what} has format version {found}, and this pgwake reads up to {known}");
        Err(Self::precondition(cause).remedy("use the newer pgwake that wrote it"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        match &self.remedy {
            Some(remedy) => write!(f, "\n  remedy: {remedy}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(failure: std::io::Error) -> Self {
        use std::io::ErrorKind::{PermissionDenied, QuotaExceeded, StorageFull};
        let error = Self::new(ErrorKind::Io, failure.to_string());
        match failure.kind() {
            StorageFull | QuotaExceeded => error.remedy("free disk space and start pgwake again"),
            PermissionDenied => error.remedy("run pgwake as the user who owns it"),
            _ => error,
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::invalid_input(format!("malformed JSON: {error}"))
    }
}

/// Names the object or the step that a failure belongs to. The kind and the remedy stay.
pub trait Context<T> {
    fn context<S: fmt::Display>(self, what: impl FnOnce() -> S) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context<S: fmt::Display>(self, what: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|error| {
            let error = error.into();
            Error {
                cause: format!("{}: {}", what(), error.cause),
                ..error
            }
        })
    }
}
