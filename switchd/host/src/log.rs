//! The log on standard error. A thread of its own writes it, so a reader that has stopped costs
//! lines and never time.

use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// The name and help of the metric for [`dropped_lines`].
pub const DROPPED_METRIC: (&str, &str) =
    ("l5_log_dropped_total", "Lines that standard error could not take.");

const MAX_WAITING_LINES: usize = 1024;
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(1);
const QUIET_TIME: Duration = Duration::from_secs(10);

static QUEUE: OnceLock<SyncSender<Vec<u8>>> = OnceLock::new();
static UNWRITTEN: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Starts the log. Call [`flush`] before the process exits.
pub fn init(level: Level) {
    let (sender, lines) = sync_channel(MAX_WAITING_LINES);
    if std::thread::Builder::new().name("log".into()).spawn(|| keep_writing(lines)).is_ok() {
        let _ = QUEUE.set(sender);
    }
    // A failed look-up is reported by whoever asked for it, and with a throttle.
    let targets = Targets::new().with_default(level).with_target("hickory", LevelFilter::OFF);
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    logger.with_writer(|| Line).log_internal_errors(false).finish().with(targets).init();
}

/// Logs a line as it is, with no time or level.
pub fn print(line: impl std::fmt::Display) {
    enqueue(format!("{line}\n").into());
}

/// Gives the lines that are waiting a moment to be written.
pub fn flush() {
    let deadline = Instant::now() + PATIENCE_AT_EXIT;
    while UNWRITTEN.load(Relaxed) > 0 && Instant::now() < deadline {
        std::thread::sleep(PAUSE);
    }
}

/// How many lines standard error could not take.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// The logger hands over each line in one write.
struct Line;

impl io::Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        enqueue(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn enqueue(line: Vec<u8>) {
    UNWRITTEN.fetch_add(1, Relaxed);
    if QUEUE.get().is_none_or(|queue| queue.try_send(line).is_err()) {
        UNWRITTEN.fetch_sub(1, Relaxed);
        DROPPED.fetch_add(1, Relaxed);
    }
}

fn keep_writing(lines: Receiver<Vec<u8>>) {
    let mut reported = 0;
    for line in lines {
        if write(&line).is_err() {
            DROPPED.fetch_add(1, Relaxed);
        } else if dropped_lines() > reported {
            let lost = dropped_lines() - reported;
            reported += lost;
            tracing::warn!("lines of this log that standard error could not take: {lost}");
        }
        UNWRITTEN.fetch_sub(1, Relaxed);
    }
}

/// Takes no lock on standard error, since a write that never ends would hold it for good.
fn write(mut line: &[u8]) -> io::Result<()> {
    while !line.is_empty() {
        match rustix::io::write(io::stderr(), line).map_err(io::Error::from) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(len) => line = &line[len..],
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Keeps one kind of message, which traffic can cause, from flooding the log.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// Whether the message may be logged now.
    pub fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let allowed = last.is_none_or(|last| last.elapsed() >= QUIET_TIME);
        if allowed {
            *last = Some(Instant::now());
        }
        allowed
    }
}
