//! Examples for `--help`, and the manual page and completions that are made from it.

use std::path::Path;

use clap::Command;

use super::output::Output;
use crate::types::{Context, Result};

const OVERVIEW: &str = "\
Examples:
  pgwake demo
  pgwake doctor --source postgres://me@localhost/shop
  pgwake run --source postgres://me@localhost/shop --kafka localhost:9092
  pgwake query public.orders --where id=7

Exit status: 0 fine, 1 a check found something, 2 an error.";

/// Each starts with its command.
pub(super) const EXAMPLES: &[&str] = &[
    "run --source postgres://me@localhost/shop",
    "run --source postgres://me@localhost/shop --table orders --kafka localhost:9092 \
     --store none",
    "run --listen 127.0.0.1:9187",
    "run --resync --source postgres://me@upgraded/shop",
    "wait --timeout 10m",
    "query public.orders --where id=7",
    "query public.orders --as-of -5m",
    "inspect public.orders --where id=7",
    "filter --as-of 0/16B3748",
    "vacuum --dry-run",
    "vacuum public.orders --full",
    "verify",
    "verify public.orders --repair --rate 50000",
    "config",
    "config --json --unset listen",
    "backfill public.orders",
    "backfill public.orders --to feed --where id=7",
    "backfill --all --to store",
    "xid 745",
    "audit --from -1h --table public.orders",
    "audit --xid 745 --rows",
    "replay --from -10m --table public.orders",
    "replay --from 0/16B3748 --kafka localhost:9092 --topic-prefix again",
    "rebuild --to 2026-03-01T13:30:00Z --into before-deploy",
    "status --watch",
    "pause feed",
    "resume feed",
    "detach apply",
    "skip feed",
    "dead-letters --of feed",
    "dead-letters --resend",
    "dead-letters --discard 3 4 --yes",
    "tables",
    "tables --source postgres://me@localhost/shop --exclude public.audit_.*",
    "tables --remove public.sessions",
    "drop --yes",
    "demo --keep",
    "doctor",
    "doctor --source postgres://me@localhost/shop --kafka localhost:9092",
    "init --source postgres://me@localhost/shop",
    "console",
    "completions bash",
    "man --into /usr/local/share/man/man1",
];

pub fn with_examples(pgwake: Command) -> Command {
    pgwake.after_help(OVERVIEW).mut_subcommands(|command| {
        let own = EXAMPLES
            .iter()
            .filter(|example| example.split(' ').next() == Some(command.get_name()));
        let lines: String = own.map(|example| format!("\n  pgwake {example}")).collect();
        command.after_help(format!("Examples:{lines}"))
    })
}

pub fn completions(
    mut pgwake: Command,
    shell: clap_complete::Shell,
    out: &mut Output,
) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut pgwake, "pgwake", &mut script);
    out.bytes(&script)
}

pub fn man(pgwake: Command, into: Option<&Path>, out: &mut Output) -> Result<()> {
    if let Some(folder) = into {
        let written =
            std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(pgwake, folder));
        return written.context(|| format!("cannot write into {}", folder.display()));
    }
    let mut page = Vec::new();
    clap_mangen::Man::new(pgwake).render(&mut page)?;
    out.bytes(&page)
}
