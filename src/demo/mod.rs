//! `pgwake demo`: the real pipeline on a throwaway Postgres, driven by the commands that a user
//! would type.

mod postgres;
mod story;
mod terminal;

use crate::runtime::Shutdown;
use crate::types::{Context, Error, Result};

/// Runs the demo. With `keep`, it goes on until a shutdown; without, a shutdown is a failure.
pub async fn demo(keep: bool, shutdown: &Shutdown) -> Result<()> {
    // Dropped in reverse order, whatever happens: pgwake, then Postgres, then their files.
    let home = tempfile::Builder::new()
        .prefix("pgwake-demo-")
        .tempdir()
        .context(|| "cannot create a directory")?;
    let postgres = postgres::Postgres::start(home.path())?;
    tokio::select! {
        outcome = story::tell(home.path(), &postgres, keep) => outcome,
        () = shutdown.requested(), if keep => Ok(()),
        () = shutdown.requested(), if !keep => Err(Error::precondition("the demo was interrupted")),
    }
}
