use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_host::log::Throttle;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tracing::warn;

/// The writer's thread may hold as much again.
const MAX_BACKLOG: usize = 8 << 20;

/// The writer polls, so that a line costs a worker no system call.
const PAUSE: Duration = Duration::from_millis(20);

/// A file that has been replaced is given up when its reader has taken nothing for this long.
const STUCK_READER_TIMEOUT: Duration = Duration::from_secs(1);
const FULL_PIPE_PAUSE: Duration = Duration::from_millis(1);

/// A pipe keeps a write of this size in one piece, whoever else writes to it.
const WHOLE_WRITE: usize = 4096;

/// The writer's thread ends when this is dropped and the backlog is written.
pub(super) struct Writer(Arc<Backlog>);

struct Backlog {
    lines: Mutex<Lines>,
    dropped: IntCounter,
    log: Throttle,
}

#[derive(Default)]
struct Lines {
    waiting: Vec<u8>,
    writing: bool,
    closed: bool,
}

impl Writer {
    pub fn start(file: impl Write + Send + 'static, dropped: IntCounter) -> io::Result<Self> {
        let backlog =
            Arc::new(Backlog { lines: Mutex::default(), dropped, log: Throttle::default() });
        let own = backlog.clone();
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || own.keep_writing(file))?;
        Ok(Self(backlog))
    }

    pub fn add(&self, line: &[u8]) {
        let waiting = &mut self.0.lines.lock().waiting;
        match waiting.len() + line.len() <= MAX_BACKLOG {
            true => waiting.extend_from_slice(line),
            false => self.0.dropped.inc(),
        }
    }

    pub fn is_idle(&self) -> bool {
        let lines = self.0.lines.lock();
        lines.waiting.is_empty() && !lines.writing
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.lines.lock().closed = true;
    }
}

impl Backlog {
    fn keep_writing(&self, mut file: impl Write) {
        // Between batches this holds the rest of a line that a failed write has cut.
        let mut batch = Vec::new();
        loop {
            let mut lines = self.lines.lock();
            let is_cut = !batch.is_empty();
            let is_last = lines.closed;
            batch.append(&mut lines.waiting);
            lines.writing = !batch.is_empty();
            drop(lines);
            if let Err((written, error)) = self.write_lines(&mut file, &batch) {
                self.keep_only_the_cut_line(&mut batch, written, is_cut);
                if self.log.allows() {
                    warn!("lines of the access log are being dropped: {error}");
                }
            } else {
                batch.clear();
            }
            self.lines.lock().writing = false;
            if is_last {
                return;
            }
            std::thread::sleep(PAUSE);
        }
    }

    fn keep_only_the_cut_line(&self, batch: &mut Vec<u8>, written: usize, began_cut: bool) {
        let is_cut = written.checked_sub(1).map_or(began_cut, |last| batch[last] != b'\n');
        batch.drain(..written);
        let kept = memchr::memchr(b'\n', batch).filter(|_| is_cut).map_or(0, |end| end + 1);
        self.dropped.inc_by(memchr::memchr_iter(b'\n', &batch[kept..]).count() as u64);
        batch.truncate(kept);
    }

    /// An error comes with the number of bytes that were written.
    fn write_lines(&self, file: &mut impl Write, lines: &[u8]) -> Result<(), (usize, io::Error)> {
        let mut written = 0;
        let mut last_moved = Instant::now();
        while let rest @ [_, ..] = &lines[written..] {
            let last_break =
                rest.get(..WHOLE_WRITE).and_then(|start| memchr::memrchr(b'\n', start));
            match file.write(last_break.map_or(rest, |end| &rest[..=end])) {
                Ok(0) => return Err((written, ErrorKind::WriteZero.into())),
                Ok(len) => (written, last_moved) = (written + len, Instant::now()),
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && !(self.lines.lock().closed
                            && last_moved.elapsed() > STUCK_READER_TIMEOUT) =>
                {
                    std::thread::sleep(FULL_PIPE_PAUSE);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err((written, error)),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What it holds, and the room that is left.
    #[derive(Clone, Default)]
    struct Disk(Arc<Mutex<(Vec<u8>, usize)>>);

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let (content, room) = &mut *self.0.lock();
            let len = bytes.len().min(*room);
            *room -= len;
            content.write(&bytes[..len])
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_disk_that_fills_and_is_cleared_has_only_whole_lines() {
        let disk = Disk::default();
        let dropped = IntCounter::new("dropped", "lines").unwrap();
        let writer = Writer::start(disk.clone(), dropped.clone()).unwrap();
        for (room, lines) in [(6, "one\ntwo\nthree\n"), (0, "four\n"), (99, "five\n")] {
            disk.0.lock().1 = room;
            writer.add(lines.as_bytes());
            while !writer.is_idle() {
                std::thread::yield_now();
            }
        }
        assert_eq!((&*disk.0.lock().0, dropped.get()), (&b"one\ntwo\nfive\n"[..], 2));
    }
}
