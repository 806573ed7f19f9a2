//! Looks for the needs of destinations that run in other processes.

use std::convert::Infallible;
use std::time::Duration;

use tracing::debug;

use super::context::Context;
use crate::journal::NeedReceiver;
use crate::runtime::blocking;

const INTERVAL: Duration = Duration::from_secs(1);

/// Posts them on the journal's board, until it is dropped.
pub async fn receive<S>(context: &Context<S>) -> Infallible {
    let Some(topic) = &context.journal_topic else {
        return std::future::pending().await;
    };
    let connect = || NeedReceiver::new(topic.clone(), &context.binding.id);
    let mut kept = None;
    loop {
        let mut receiver = kept.take().unwrap_or_else(connect);
        let journal = context.journal.clone();
        let received = blocking(move || receiver.receive(journal.fills()).map(|()| receiver));
        // Capture itself reports a broker that is away.
        kept = (received.await)
            .inspect_err(|error| debug!("cannot look for other stages' needs: {}", error.cause))
            .ok();
        tokio::time::sleep(INTERVAL).await;
    }
}
