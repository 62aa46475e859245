use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::net::TcpStream;

use super::Upstream;

/// One worker's idle upstream connections. The newest is taken first, so spare ones age and close.
pub struct Pool {
    idle: RefCell<HashMap<SocketAddr, Vec<(TcpStream, Instant)>>>,
    len: Cell<usize>,
    capacity: usize,
    lifetime: Duration,
}

impl Pool {
    pub fn new(capacity: usize, lifetime: Duration) -> Self {
        Self { idle: RefCell::default(), len: Cell::new(0), capacity, lifetime }
    }

    pub fn take(&self, now: Instant, addresses: &[SocketAddr]) -> Option<Upstream> {
        let mut idle = self.idle.borrow_mut();
        addresses.iter().find_map(|&address| {
            let streams = idle.get_mut(&address)?;
            while let Some((stream, _)) = streams.pop_if(|(_, since)| now < *since + self.lifetime)
            {
                self.len.update(|len| len - 1);
                if is_quiet(&stream) {
                    return Some(Upstream { stream, address, reused: true });
                }
            }
            None
        })
    }

    pub fn put(&self, now: Instant, upstream: Upstream) {
        if self.len.get() < self.capacity {
            self.len.update(|len| len + 1);
            self.idle
                .borrow_mut()
                .entry(upstream.address)
                .or_default()
                .push((upstream.stream, now));
        }
    }

    /// Closes the connections that are too old or that their peer has closed. Counts the old.
    pub fn sweep(&self, now: Instant) -> usize {
        let (mut idle, mut expired) = (self.idle.borrow_mut(), 0);
        idle.retain(|_, streams| {
            expired += streams.extract_if(.., |(_, since)| now >= *since + self.lifetime).count();
            streams.retain(|(stream, _)| is_quiet(stream));
            !streams.is_empty()
        });
        self.len.set(idle.values().map(Vec::len).sum());
        expired
    }

    pub fn clear(&self) {
        self.idle.take();
        self.len.set(0);
    }
}

/// Whether the peer has neither closed nor spoken out of turn. Unless the runtime has seen one of
/// those, this makes no system call.
fn is_quiet(stream: &TcpStream) -> bool {
    stream.try_read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
}
