//! The `l5` command. Each large subcommand is a crate of its own.

mod up;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

/// Tools for lbl5, the content-aware HTTP switch
#[derive(Parser)]
#[command(name = "l5", version)]
enum Command {
    Up(up::Options),
    Cache(Box<l5_cache::Options>),
    Agent(Box<l5_agent::Options>),
    Replay(l5_replay::Options),
    Rules(l5_rules::Options),
    Sim(l5_sim::Options),
}

fn main() -> ExitCode {
    let command = Command::parse();
    switchd::init_logging(if matches!(command, Command::Up(_)) {
        Level::WARN
    } else {
        Level::INFO
    });
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // A name look-up may still be blocking a thread.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "l5: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Up(options) => up::run(options, stop_signal()?).await,
        Command::Cache(options) => {
            let stop = stop_signal()?;
            l5_cache::Cache::bind(*options).await?.run(stop).await
        }
        Command::Agent(options) => l5_agent::run(*options, stop_signal()?).await,
        Command::Rules(options) => l5_rules::run(options, stop_signal()?).await,
        Command::Replay(options) => l5_replay::run(options).await,
        Command::Sim(options) => l5_sim::run(options),
    }
}

/// Ends at SIGTERM or SIGINT.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
