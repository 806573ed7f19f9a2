//! `pgwake demo`: the real pipeline on a throwaway Postgres, driven by the commands that a user would type.

mod postgres;
mod story;
mod terminal;

use crate::base::{Context, Fault, Result, Stop};

pub async fn demo(stop: &Stop) -> Result<()> {
    // Dropped in reverse order, whatever happens: pgwake, then Postgres, then their files.
    let home =
        tempfile::Builder::new().prefix("pgwake-demo-").tempdir().context(|| "cannot create a directory")?;
    let postgres = postgres::Postgres::start(home.path())?;
    tokio::select! {
        told = story::tell(home.path(), &postgres) => told,
        () = stop.requested() => Err(Fault::halt("the demo was interrupted")),
    }
}
