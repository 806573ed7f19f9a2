//! The checks of Kafka, the store and the disk.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bytesize::ByteSize;

use super::Findings;
use crate::kafka;
use crate::replica::StoreConfig;
use crate::replica::{Snapshot, StoreSnapshot};
use crate::runtime::files;
use crate::types::{Context, Error, Result};

const FREE_BYTES_MIN: u64 = 256 << 20;

pub fn check_kafka(cluster: &kafka::KafkaConfig, findings: &mut Findings) {
    findings.judge(
        "kafka",
        cluster
            .check()
            .map(|()| format!("{} answers", cluster.brokers)),
    );
}

/// Checks the store, and warns of each stale table. `path` is the SQLite file, which is the store
/// or its index.
pub fn check_store(path: &Path, config: &StoreConfig, pipeline_id: &str, findings: &mut Findings) {
    if let Some((check, result)) = config.diagnose(pipeline_id) {
        findings.judge(check, result);
    }
    let Some(store) = findings.pass("store", Snapshot::open(path)).flatten() else {
        return;
    };
    let tables = || store.tables().filter(|table| !table.replaced);
    findings.ok(
        "store",
        format!(
            "{} tables, at {}",
            tables().count(),
            store.checkpoint().position
        ),
    );
    for (name, reason) in tables().filter_map(|table| Some((table.name(), table.stale_reason()?))) {
        findings.warn(
            "store",
            format!("{name} is stale: {reason}"),
            format!("see `pgwake status`, or run pgwake backfill '{name}'"),
        );
    }
}

/// Checks free space and permissions. `journal_room` is how much the journal may still grow.
pub fn check_disk(directory: &Path, journal_room: u64, findings: &mut Findings) {
    let Some(free) = findings.pass("disk", free_bytes(directory)) else {
        return;
    };
    let detail = format!("{} are free for {}", ByteSize(free), directory.display());
    if free < FREE_BYTES_MIN {
        findings.judge(
            "disk",
            Err(Error::precondition(format!("only {detail}"))
                .remedy("free disk space, or choose another --dir")),
        );
    } else if free < journal_room {
        let detail = format!(
            "{detail}, and the journal may grow by {}",
            ByteSize(journal_room)
        );
        findings.warn(
            "disk",
            detail,
            "free disk space, or lower --journal-max-size",
        );
    } else {
        findings.ok("disk", detail);
    }
    if directory
        .metadata()
        .is_ok_and(|found| found.permissions().mode() & 0o077 != 0)
    {
        let shown = directory.display();
        findings.warn(
            "disk",
            format!("other users can enter {shown}"),
            format!("run chmod 700 '{shown}'"),
        );
    }
}

/// The free space for the directory, or for the one in which it would be created.
fn free_bytes(directory: &Path) -> Result<u64> {
    let absolute = std::path::absolute(directory)?;
    let nearest = absolute
        .ancestors()
        .find(|path| path.exists())
        .unwrap_or(&absolute);
    rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK).map_err(|error| {
        Error::precondition(format!("cannot write in {}: {error}", nearest.display()))
            .remedy("run pgwake as its owner, or choose another --dir")
    })?;
    files::free_bytes(nearest).context(|| nearest.display())
}
