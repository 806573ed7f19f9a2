//! The socket over which commands ask the running process: one JSON line each way.

use std::fs::{File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::datadir::DataDir;
use crate::runtime::files;
use crate::types::{Context, Error, Result};

const SOCKET: &str = "control.sock";
/// A socket's path must fit `sun_path`, which is 104 bytes on some systems.
const PATH_BYTES_MAX: usize = 100;
const LINE_BYTES_MAX: u64 = 16 << 20;

/// Reaches a socket in a deep directory through a descriptor of that directory.
fn with_socket_path<T>(
    directory: &DataDir,
    act: impl FnOnce(&Path) -> std::io::Result<T>,
) -> std::io::Result<T> {
    let path = directory.path().join(SOCKET);
    if path.as_os_str().len() <= PATH_BYTES_MAX {
        return act(&path);
    }
    let handle = File::open(directory.path())?;
    act(Path::new(&format!(
        "/proc/self/fd/{}/{SOCKET}",
        handle.as_raw_fd()
    )))
}

/// The caller holds the run lock, so any socket that is there is a dead process's.
pub fn listen(directory: &DataDir) -> Result<UnixListener> {
    let path = directory.path().join(SOCKET);
    files::remove(&path)?;
    let listener =
        with_socket_path(directory, |path| UnixListener::bind(path)).context(|| path.display())?;
    std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

pub fn remove_socket(directory: &DataDir) -> Result<()> {
    files::remove(&directory.path().join(SOCKET))
}

/// One end of a connection, which carries one request and its answer.
pub struct Connection(BufReader<UnixStream>);

impl Connection {
    pub fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    /// `None` if no process is listening.
    pub fn open(directory: &DataDir) -> Option<Self> {
        let stream = with_socket_path(directory, |path| {
            std::os::unix::net::UnixStream::connect(path)
        })
        .ok()?;
        stream.set_nonblocking(true).ok()?;
        UnixStream::from_std(stream).ok().map(Self::new)
    }

    /// Says whether the other side was still there.
    pub async fn send(&mut self, message: &impl Serialize) -> bool {
        let Ok(mut line) = serde_json::to_vec(message) else {
            return false;
        };
        line.push(b'\n');
        self.0.write_all(&line).await.is_ok()
    }

    /// `None` once the other side has gone.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Option<Result<T>> {
        let mut line = Vec::new();
        (&mut self.0)
            .take(LINE_BYTES_MAX)
            .read_until(b'\n', &mut line)
            .await
            .ok()?;
        line.ends_with(b"\n").then(|| {
            serde_json::from_slice(&line).map_err(|error| {
                Error::precondition(format!(
                    "the command and the running pgwake do not understand each other: {error}"
                ))
                .remedy("use the same version of pgwake for both")
            })
        })
    }
}
