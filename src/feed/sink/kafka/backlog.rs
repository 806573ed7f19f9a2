//! Tells those who wait for the feed that it has more to send than the journal has.

use tokio::sync::watch;

/// Whether the feed has such work. It is set before the progress at which that arose is published.
#[derive(Clone, Default)]
pub struct Backlog(watch::Sender<bool>);

impl Backlog {
    pub(super) fn set(&self, has_work: bool) {
        (self.0).send_if_modified(|had_work| std::mem::replace(had_work, has_work) != has_work);
    }

    /// Resolves once it has none, which may be at once.
    pub async fn cleared(&self) {
        // The channel cannot close, since `self` is a sender.
        _ = self.0.subscribe().wait_for(|has_work| !has_work).await;
    }
}
