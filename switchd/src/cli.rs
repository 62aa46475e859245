use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use crate::{Config, Switch};

/// A content-aware HTTP switch for a farm of web caches.
///
/// SIGTERM or SIGINT lets the requests in flight finish, and then exits.
#[derive(Parser)]
#[command(name = "switchd", version)]
struct Arguments {
    /// The TOML config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Check the config and exit
    #[arg(long)]
    check: bool,
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    init_logging(tracing::Level::INFO);
    match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "switchd: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Sends the log to standard error. A reader that has gone away stops nothing.
pub fn init_logging(level: tracing::Level) {
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    logger.with_writer(std::io::stderr).log_internal_errors(false).init();
}

fn run(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let config = Config::load(&arguments.config)?;
    if arguments.check {
        writeln!(std::io::stdout(), "{} is valid: {config}", arguments.config.display())?;
        return Ok(());
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(config));
    // A name look-up may still be blocking a thread.
    runtime.shutdown_background();
    outcome
}

async fn serve(config: Config) -> Result<(), Box<dyn Error>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let switch = Switch::start(config).await?;
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => warn!("SIGHUP ignored: restart to apply a new config"),
        }
    }
    info!("finishing the requests in flight");
    tokio::select! {
        () = switch.drain() => {}
        _ = interrupt.recv() => warn!("interrupted: leaving at once"),
    }
    Ok(())
}
