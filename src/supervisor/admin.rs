//! Starts what watches a run from outside: the control socket, HTTP, and `--until`.

use std::sync::Arc;

use tokio::sync::mpsc;
use tracing::info;

use super::threads::Supervisor;
use crate::admin::{self, ControlServer, DropRequest, HealthProbe, HttpServer};
use crate::backfill::BackfillRequest;
use crate::datadir::Manifest;
use crate::settings::{Config, Until};
use crate::state::{Pipeline, Readers, Vacuums};
use crate::types::{Result, Stage};

/// The parts of the admin side that exist before the stages do.
pub struct Admin {
    /// Bound early, so that a port that is taken is refused before anything is created.
    pub http: Option<HttpServer>,
    pub drop_requests: mpsc::Sender<DropRequest>,
}

impl Admin {
    pub fn start(
        self,
        supervisor: &mut Supervisor,
        config: &Config,
        manifest: &Manifest,
        pipeline: &Pipeline,
        vacuums: &Arc<Vacuums>,
    ) -> Result<()> {
        let (health, probe) =
            HealthProbe::new(config.source.clone(), manifest.binding.slot.clone());
        supervisor.spawn_service(probe);
        let control = ControlServer {
            pipeline: pipeline.clone(),
            vacuums: vacuums.clone(),
            health: health.clone(),
            console_url: self
                .http
                .as_ref()
                .map(HttpServer::console_url)
                .transpose()?,
            drop_requests: self.drop_requests,
        };
        supervisor.spawn_service(control.serve(admin::listen(&pipeline.state.directory)?));
        if let Some(http) = self.http {
            let retain = config.settings.vacuum.limits().retain;
            let stall_after = config.settings.stall_after;
            supervisor.spawn_service(http.serve(&pipeline.state, health, retain, stall_after));
        }
        if let Some(until) = config.settings.until {
            supervisor.spawn_goal(reach(until, pipeline.clone()));
        }
        Ok(())
    }
}

/// Waits until every stage has done all that lies before `until`.
async fn reach(until: Until, pipeline: Pipeline) -> Result<()> {
    let journal = &pipeline.state.journal;
    match until {
        Until::Now => {
            pipeline
                .carry_out(BackfillRequest::Settle(None), None, Readers::All)
                .await?;
        }
        Until::Position(position) => {
            // The request flushes the source's WAL. Capture may stop short of the mark itself.
            let captured = async {
                tokio::select! {
                    _ = pipeline.marks.request_mark() => pipeline.captured(position).await,
                    () = pipeline.captured(position) => {}
                }
            };
            pipeline
                .needing(Readers::All, &[Stage::Capture], captured)
                .await?;
            pipeline.read_up_to(journal.tail(), Readers::All).await?;
        }
    }
    info!("reached {}", journal.tail().position);
    Ok(())
}
