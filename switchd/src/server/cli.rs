use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

use clap::Parser;
use l5_host::log;
use l5_host::service_manager::{State, notify};
use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tracing::{info, warn};

use super::Switch;
use crate::certificates::Certificates;
use crate::config::Config;

const SIGNALS: &str = "\
Signals:
  SIGHUP           reload the config; a bad file leaves the old one in force
  SIGUSR1          reopen the access log
  SIGUSR2          start the binary anew, and let it take over with no request lost
  SIGTERM, SIGINT  finish the requests in flight, and exit";

/// A content-aware HTTP switch for a farm of web caches
#[derive(Parser)]
#[command(name = "switchd", version, after_help = SIGNALS)]
pub struct Arguments {
    /// The TOML config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Check the config and exit
    #[arg(long)]
    check: bool,

    /// Write the id of the process that serves to this file
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,

    /// The old process passes this flag in an upgrade.
    #[arg(long, hide = true)]
    take_over: bool,
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    log::init(tracing::Level::INFO);
    let outcome = run(&arguments).inspect_err(|error| log::print(format_args!("switchd: {error}")));
    log::flush();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let config = Config::load(&arguments.config)?;
    if arguments.check {
        super::log_warnings(&config, &Certificates::new()?);
        if !config.certificate_flaws().is_empty() {
            return Err(format!(
                "{}: some clients would refuse a certificate",
                arguments.config.display()
            )
            .into());
        }
        writeln!(std::io::stdout(), "{} is valid: {config}", arguments.config.display())?;
        return Ok(());
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(serve(arguments, config))
}

async fn serve(arguments: &Arguments, config: Config) -> Result<(), Box<dyn Error>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut reload = signal(SignalKind::hangup())?;
    let mut reopen = signal(SignalKind::user_defined1())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;
    let mut switch = match arguments.take_over {
        true => Switch::take_over(config).await?,
        false => Switch::start(config).await?,
    };
    arguments.record_pid();
    notify(State::Ready);
    let successor = loop {
        tokio::select! {
            _ = terminate.recv() => break None,
            _ = interrupt.recv() => break None,
            _ = reload.recv() => {
                notify(State::Reloading);
                switch.reload(Config::load(&arguments.config)).await;
                notify(State::Ready);
            }
            _ = reopen.recv() => switch.reopen_log(),
            _ = hand_over.recv() => match switch.start_successor(arguments.successor()).await {
                Ok(successor) => break Some(successor),
                Err(error) => warn!("this process goes on, for no new one took over: {error}"),
            },
            members = switch.await_new_members() => switch.set_members(members).await,
        }
    };
    if let Some(successor) = &successor {
        // Signals that came during the upgrade were meant for whichever process serves.
        let streams = [&mut reload, &mut reopen, &mut terminate, &mut interrupt];
        for (stream, signal) in
            streams.into_iter().zip([Signal::HUP, Signal::USR1, Signal::TERM, Signal::INT])
        {
            if timeout(Duration::ZERO, stream.recv()).await.is_ok() {
                let _ = kill_process(Pid::from_child(successor), signal);
            }
        }
    }
    let ending = async {
        let Some(successor) = successor else {
            notify(State::Stopping);
            info!("finishing the requests in flight");
            return switch.drain().await;
        };
        notify(State::ReplacedBy(successor.id()));
        info!("process {} has taken over; finishing the requests in flight", successor.id());
        switch.retire().await;
    };
    tokio::select! {
        () = ending => {}
        _ = interrupt.recv() => warn!("interrupted: leaving at once"),
    }
    Ok(())
}

impl Arguments {
    /// The command uses the name that this process was started with, which may now be a newer file.
    fn successor(&self) -> Command {
        let mut command = Command::new(std::env::args_os().next().unwrap_or("switchd".into()));
        command.arg("--take-over").arg("--config").arg(&self.config);
        if let Some(path) = &self.pid_file {
            command.arg("--pid-file").arg(path);
        }
        command
    }

    fn record_pid(&self) {
        if let Some(path) = &self.pid_file
            && let Err(error) = std::fs::write(path, format!("{}\n", std::process::id()))
        {
            warn!("cannot write {}: {error}", path.display());
        }
    }
}
