//! The command line. Results go to standard output, logs and progress to standard error.

mod args;
mod audit;
mod backfill;
mod broker;
mod doctor;
mod drop;
mod help;
mod init;
mod log;
mod output;
mod past;
mod replay;
mod rows;
mod run;
mod settings;
mod source;
mod status;
mod store;
mod vacuum;
mod values;
mod verify;
mod wait;
mod xid;

use std::process::ExitCode;

use args::{Arguments, Command, LogFormat};
use output::Output;
use tokio::signal::unix::{SignalKind, signal};

use crate::pipeline::{Directory, Settings};
use crate::runtime::Shutdown;
use crate::types::Result;

pub fn main() -> ExitCode {
    let (mut out, mut format) = (Output::new(), LogFormat::Text);
    let outcome = settings::read().and_then(|(arguments, settings)| {
        log::start(&arguments.log, arguments.log_format)?;
        format = arguments.log_format;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let outcome = runtime.block_on(execute(arguments, settings, &mut out));
        // A name look-up that hangs must not keep the process alive.
        runtime.shutdown_background();
        outcome
    });
    match outcome.and(out.flush()) {
        Err(error) if !out.is_closed() => {
            log::last_words(&error, format);
            ExitCode::from(2)
        }
        _ => ExitCode::from(u8::from(out.found_something)),
    }
}

async fn execute(arguments: Arguments, settings: Settings, out: &mut Output) -> Result<()> {
    let directory = Directory(arguments.dir);
    match arguments.command {
        Command::Run(run) => run::run(&directory, *run, settings, &stop_on_signal()?).await,
        Command::Wait(wait) => wait::wait(&directory, &wait, out).await,
        Command::Query(query) => rows::query(&directory, &query, out).await,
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
        Command::Drop(drop) => drop::drop(&directory, &drop, out).await,
        Command::Demo { keep } => crate::demo::demo(keep, &stop_on_signal()?).await,
        Command::Doctor(doctor) => doctor::doctor(&directory, *doctor, out).await,
        Command::Init(init) => init::init(&init, arguments.config.as_deref(), out),
        Command::Console => status::console(directory, out).await,
        Command::Completions { shell } => help::completions(settings::bare_command(), shell, out),
        Command::Man { into } => help::man(settings::bare_command(), into.as_deref(), out),
    }
}

/// Runs a command that never awaits, while another thread listens for signals.
fn blocking(command: impl FnOnce(&Shutdown) -> Result<()>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let shutdown = {
        let _inside = runtime.enter();
        stop_on_signal()?
    };
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    command(&shutdown)
}

fn stop_on_signal() -> Result<Shutdown> {
    let shutdown = Shutdown::default();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, shutdown) = (signal(kind)?, shutdown.clone());
        tokio::spawn(async move {
            signals.recv().await;
            shutdown.request();
            // A write to a full pipe notices no stop.
            signals.recv().await;
            std::process::exit(2);
        });
    }
    Ok(shutdown)
}
