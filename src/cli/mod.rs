//! The command line. Results go to standard output, logs and progress to standard error.

mod args;
mod audit;
mod backfill;
mod config;
mod confirm;
mod dead_letters;
mod doctor;
mod drop;
mod help;
mod init;
mod log;
mod output;
mod parse;
mod past;
mod replay;
mod rows;
mod skip;
mod stages;
mod status;
mod tables;
mod vacuum;
mod verify;
mod wait;
mod xid;

use std::process::ExitCode;

use args::{Arguments, Command};
use log::LogFormat;
use output::Output;
use tokio::signal::unix::{SignalKind, signal};

use crate::datadir::DataDir;
use crate::runtime::{Order, Shutdown};
use crate::settings::Chosen;
use crate::settings::Config;
use crate::supervisor;
use crate::types::{ErrorKind, Result};

pub fn main() -> ExitCode {
    let mut out = Output::new();
    let mut format = LogFormat::Text;
    let outcome = parse::parse().and_then(|(arguments, chosen)| {
        log::start(&arguments.log, arguments.log_format)?;
        format = arguments.log_format;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let outcome = runtime.block_on(execute(arguments, &chosen, &mut out));
        // A name look-up that hangs must not keep the process alive.
        runtime.shutdown_background();
        outcome
    });
    match outcome.and(out.flush()) {
        Err(error) if !out.is_closed() => {
            log::final_error(&error, format);
            exit_status(error.kind)
        }
        _ => ExitCode::from(u8::from(out.found_something)),
    }
}

/// Scripts and service units rely on 2 for every error; 1 means that a check found something.
fn exit_status(kind: ErrorKind) -> ExitCode {
    match kind {
        ErrorKind::Unavailable
        | ErrorKind::Busy
        | ErrorKind::Cancelled
        | ErrorKind::InvalidInput
        | ErrorKind::Refused
        | ErrorKind::TooLarge
        | ErrorKind::NotFound
        | ErrorKind::Precondition
        | ErrorKind::Corrupt(_)
        | ErrorKind::Diverged
        | ErrorKind::Fenced
        | ErrorKind::Io
        | ErrorKind::Internal => ExitCode::from(2),
    }
}

async fn execute(arguments: Arguments, chosen: &Chosen, out: &mut Output) -> Result<()> {
    let directory = DataDir(arguments.dir);
    match arguments.command {
        Command::Run(settings) => {
            chosen
                .warnings
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
            let shutdown = shutdown_on_signal()?;
            let config = Config::new(*settings, chosen)?;
            config::log_start(&directory, &config, chosen)?;
            supervisor::run(&directory, &config, &shutdown).await
        }
        Command::Config(config) => config::config(&directory, &config, chosen, out),
        Command::Wait(wait) => wait::wait(&directory, &wait, out).await,
        Command::Query(query) => {
            stages::warn_if_store_stands_still(&directory).await;
            rows::query(&directory, &query, out).await
        }
        Command::Inspect(inspect) => rows::inspect(&directory, &inspect, out),
        Command::Filter(filter) => rows::filter(&directory, filter, out).await,
        Command::Vacuum(vacuum) => vacuum::vacuum(directory, vacuum, out).await,
        Command::Verify(verify) => verify::verify(&directory, &verify, out).await,
        Command::Backfill(backfill) => backfill::backfill(&directory, backfill, out).await,
        Command::Xid(xid) => xid::xid(directory, &xid, out).await,
        Command::Audit(audit) => audit::audit(directory, &audit, out).await,
        Command::Replay(replay) => {
            blocking(|shutdown| replay::replay(&directory, *replay, out, shutdown))
        }
        Command::Rebuild(rebuild) => {
            blocking(|shutdown| replay::rebuild(&directory, rebuild, out, shutdown))
        }
        Command::Status(status) => status::status(&directory, &status, out).await,
        Command::Pause(it) => {
            stages::order(directory, it.stage, Order::Pause, it.output, out).await
        }
        Command::Resume(it) => stages::order(directory, it.stage, Order::Run, it.output, out).await,
        Command::Detach(it) => {
            stages::order(directory, it.stage, Order::Detach, it.output, out).await
        }
        Command::Skip(skip) => skip::skip(&directory, &skip, out).await,
        Command::DeadLetters(it) => dead_letters::dead_letters(&directory, &it, out).await,
        Command::Tables(tables) => tables::tables(&directory, &tables, out).await,
        Command::Drop(drop) => drop::drop(&directory, &drop, out).await,
        Command::Demo { keep } => crate::demo::demo(keep, &shutdown_on_signal()?).await,
        Command::Doctor(doctor) => doctor::doctor(&directory, *doctor, out).await,
        Command::Init(init) => init::init(&init, arguments.config.as_deref(), out),
        Command::Console => status::console(directory, out).await,
        Command::Completions { shell } => help::completions(parse::bare_command(), shell, out),
        Command::Man { into } => help::man(parse::bare_command(), into.as_deref(), out),
    }
}

/// Runs a command that never awaits, while another thread listens for signals.
fn blocking(command: impl FnOnce(&Shutdown) -> Result<()>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let shutdown = {
        let _inside = runtime.enter();
        shutdown_on_signal()?
    };
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    command(&shutdown)
}

fn shutdown_on_signal() -> Result<Shutdown> {
    let shutdown = Shutdown::default();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, shutdown) = (signal(kind)?, shutdown.clone());
        tokio::spawn(async move {
            signals.recv().await;
            shutdown.request();
            // A write to a full pipe notices no shutdown.
            signals.recv().await;
            std::process::exit(2);
        });
    }
    Ok(shutdown)
}
