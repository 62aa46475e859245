//! Varnish cannot list its objects, so they are learned from its shared log, through varnishlog.

pub mod records;

use std::io::BufReader;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::Mutex;

use self::records::Records;
use crate::tail::{Lines, contains};
use crate::{Agent, workload};

const TAGS: &str = "Begin,End,Link,ReqURL,Hit,BereqURL,TTL,Storage,FetchError,ExpKill,ExpBan";

/// The time for the live reader to attach, so that its records overlap with those read from the
/// past.
const ATTACH_TIME: Duration = Duration::from_millis(300);
const REATTACH_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// varnishd's -n, if it has one
    #[arg(long, value_name = "DIR")]
    instance: Option<String>,
}

/// The live varnishlog process, which is stopped when this is dropped.
pub struct Reader(Mutex<Option<Child>>);

impl Drop for Reader {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Reader {
    fn stop(&self) {
        if let Some(mut child) = self.0.lock().take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

pub fn start(agent: &Arc<Agent>, options: Options) -> anyhow::Result<Arc<Reader>> {
    let found = Command::new("varnishlog").arg("-V").output();
    found.context("cannot run varnishlog; run the agent where Varnish is installed")?;
    agent.inventory.lock().forgets_expired = true;
    let reader = Arc::new(Reader(Mutex::new(None)));
    let weak = Arc::downgrade(&reader);
    let log_options = options.clone();
    let (past_is_read, ready) = mpsc::sync_channel(1);
    agent.spawn("shared-log", move |agent| {
        while weak.strong_count() > 0 {
            if let Err(error) = log_options.follow(agent, &weak, &past_is_read) {
                let problem = "Varnish's log cannot be read, so nothing is reported until it can; check that Varnish runs, \
                               that --instance is its -n, and that the agent is in the group `varnish`";
                agent.warn_once(problem, error.to_string().as_bytes());
            }
            // Varnish has stopped, and its objects with it.
            agent.inventory.lock().keep_only(Vec::new());
            std::thread::sleep(REATTACH_INTERVAL);
        }
    })?;
    ready.recv()?;
    let remedy = "check that Varnish runs";
    workload::keep_polling(agent, remedy, move || options.in_flight())?;
    Ok(reader)
}

impl Options {
    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(self.instance.iter().flat_map(|instance| ["-n", instance]))
            .args(["-t", "0"])
            .stdin(Stdio::null());
        command
    }

    /// varnishlog's errors share a pipe with its records, so that their order is kept.
    fn varnishlog(
        &self,
        flags: &[&str],
    ) -> std::io::Result<(Child, BufReader<std::io::PipeReader>)> {
        let (output, input) = std::io::pipe()?;
        let mut command = self.command("varnishlog");
        command.args(flags).args([
            "-g",
            "raw",
            "-i",
            TAGS,
            "-I",
            "ReqHeader,BereqHeader:(?i)^(host|l5-key):",
        ]);
        Ok((command.stdout(input.try_clone()?).stderr(input).spawn()?, BufReader::new(output)))
    }

    /// Returns when the running Varnish stops.
    fn follow(
        &self,
        agent: &Agent,
        reader: &Weak<Reader>,
        past_is_read: &SyncSender<()>,
    ) -> std::io::Result<()> {
        let stop = || reader.upgrade().into_iter().for_each(|reader| reader.stop());
        let Some(owner) = reader.upgrade() else { return Ok(()) };
        owner.stop();
        let (live, mut live_output) = self.varnishlog(&[])?;
        *owner.0.lock() = Some(live);
        drop(owner);
        std::thread::sleep(ATTACH_TIME);

        let mut records = Records::default();
        let (mut past, mut past_output) = self.varnishlog(&["-d"])?;
        Lines::default().read(&mut past_output, |line| records.read(agent, line));
        if !past.wait()?.success() {
            return Err(std::io::Error::other("varnishlog -d failed"));
        }
        let _ = past_is_read.try_send(());
        Lines::default().read(&mut live_output, |line| match line.strip_prefix(b"Log ") {
            Some(message) if contains(message, b"overrun") => {
                agent.warn_once("Varnish logs faster than the agent reads, so changes are missed; raise vsl_space", line);
            }
            Some(message) if contains(message, b"abandoned") => stop(),
            _ => records.read(agent, line),
        });
        Ok(())
    }

    fn in_flight(&self) -> anyhow::Result<u32> {
        let output =
            self.command("varnishstat").args(["-1", "-I", "MEMPOOL.req*.live"]).output()?;
        ensure!(output.status.success(), "{:?}", String::from_utf8_lossy(&output.stderr).trim());
        let counts = String::from_utf8_lossy(&output.stdout).into_owned();
        Ok(counts
            .lines()
            .filter_map(|line| line.split_whitespace().nth(1)?.parse().ok())
            .fold(0, u32::saturating_add))
    }
}
