//! The `l5` command. Each large subcommand is a crate of its own.

mod admin;
mod decode;
mod manual;
mod up;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::Parser;
use l5_host::log;
use l5_host::service_manager::{State, notify};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

/// Tools for lbl5, the content-aware HTTP switch
#[derive(Parser)]
#[command(name = "l5", version)]
enum Command {
    Up(up::Options),
    Status(admin::status::Options),
    Explain(admin::explain::Options),
    Drain(admin::drain::Options),
    Purge(admin::purge::Options),
    Cache(Box<l5_cache::Options>),
    Gateway(Box<l5_gateway::Options>),
    Agent(Box<l5_agent::Options>),
    Replay(l5_replay::Options),
    Rules(l5_rules::Options),
    Sim(l5_sim::Options),
    Decode(decode::Options),
    Completions(manual::Completions),
    Man(manual::ManPages),
}

fn main() -> ExitCode {
    let command = Command::parse();
    log::init(if matches!(command, Command::Up(_)) { Level::WARN } else { Level::INFO });
    let only_prints = matches!(
        command,
        Command::Status(_) | Command::Explain(_) | Command::Decode(_) | Command::Completions(_)
    );
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // A digest may still be building on another thread.
        runtime.shutdown_background();
        outcome
    });
    let code = match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of the output has stopped early, as `head` does.
        Err(error)
            if only_prints
                && error
                    .downcast_ref()
                    .is_some_and(|it: &io::Error| it.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            log::print(format_args!("l5: {error:#}"));
            ExitCode::FAILURE
        }
    };
    log::flush();
    code
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Up(options) => up::run(options, stop_signal()?).await,
        Command::Cache(options) => {
            let stop = stop_signal()?;
            let cache = l5_cache::Cache::bind(*options).await?;
            notify(State::Ready);
            cache.run(stop).await
        }
        Command::Gateway(options) => {
            let stop = stop_signal()?;
            let gateway = l5_gateway::Gateway::bind(*options).await?;
            notify(State::Ready);
            gateway.run(stop).await
        }
        Command::Agent(options) => l5_agent::run(*options, stop_signal()?).await,
        Command::Rules(options) => l5_rules::run(options, stop_signal()?).await,
        Command::Replay(options) => l5_replay::run(options).await,
        Command::Sim(options) => l5_sim::run(options),
        Command::Status(options) => admin::status::run(options).await,
        Command::Explain(options) => admin::explain::run(options).await,
        Command::Drain(options) => admin::drain::run(options).await,
        Command::Purge(options) => admin::purge::run(options).await,
        Command::Decode(options) => decode::run(options),
        Command::Completions(completions) => completions.print(),
        Command::Man(pages) => pages.write(),
    }
}

/// A future that completes at SIGTERM or SIGINT.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
