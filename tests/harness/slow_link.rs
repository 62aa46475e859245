//! A cache and its gateway, and between them a link that counts, slows, loses and spoils bytes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use crate::{Cache, LinkGateway, free_address};

/// Relays TCP. It has no packets, so it counts no TCP or IP headers and has no slow start.
pub struct SlowLink {
    pub address: SocketAddr,
    listener: Arc<TcpListener>,
    state: Arc<State>,
}

#[derive(Clone, Copy, Default)]
pub struct Shape {
    /// Each way, for all connections together.
    pub bits_a_second: Option<u32>,
    pub one_way_delay: Duration,
}

#[derive(Default)]
struct State {
    shape: Shape,
    bytes: [AtomicUsize; 2],
    connections: AtomicUsize,
    /// When each direction has sent what it was given.
    free_at: [Mutex<Option<Instant>>; 2],
    is_partitioned: AtomicBool,
    loses_next: AtomicBool,
    spoils: Mutex<Option<(Vec<u8>, Vec<u8>)>>,
    sockets: Mutex<Vec<Weak<TcpStream>>>,
}

const OUT: usize = 0;
const BACK: usize = 1;

impl SlowLink {
    pub fn to(far_end: SocketAddr, shape: Shape) -> Self {
        let listener = Arc::new(TcpListener::bind(free_address()).unwrap());
        let state = Arc::new(State { shape, ..State::default() });
        let link = Self { address: listener.local_addr().unwrap(), listener, state };
        let listener = link.listener.clone();
        let state = link.state.clone();
        thread::spawn(move || {
            for near in listener.incoming().map_while(Result::ok) {
                let Ok(far) = TcpStream::connect(far_end) else { continue };
                let near = Arc::new(near);
                let far = Arc::new(far);
                state.connections.fetch_add(1, SeqCst);
                state.sockets.lock().unwrap().extend([&near, &far].map(Arc::downgrade));
                for (direction, from, to) in [(OUT, near.clone(), far.clone()), (BACK, far, near)] {
                    let state = state.clone();
                    thread::spawn(move || state.carry(direction, &from, &to));
                }
            }
        });
        link
    }

    /// In both directions.
    pub fn bytes(&self) -> usize {
        self.state.bytes[OUT].load(SeqCst) + self.bytes_back()
    }

    /// From the far end.
    pub fn bytes_back(&self) -> usize {
        self.state.bytes[BACK].load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    /// While it lasts nothing passes, and nothing is closed.
    pub fn partition(&self, is_partitioned: bool) {
        self.state.is_partitioned.store(is_partitioned, SeqCst);
    }

    /// The next bytes from the far end vanish, and their connection with them.
    pub fn lose_next_answer(&self) {
        self.state.loses_next.store(true, SeqCst);
    }

    /// Replaces the text wherever it comes from the far end in one piece.
    pub fn spoil(&self, text: &[u8], replacement: &[u8]) {
        *self.state.spoils.lock().unwrap() = Some((text.into(), replacement.into()));
    }

    pub fn cut_connections(&self) {
        for socket in self.state.sockets.lock().unwrap().drain(..).filter_map(|it| it.upgrade()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for SlowLink {
    fn drop(&mut self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
        self.partition(false);
        self.cut_connections();
    }
}

impl State {
    fn carry(&self, direction: usize, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let (sender, in_flight) = mpsc::sync_channel::<(Instant, Vec<u8>)>(256);
        thread::scope(|scope| {
            scope.spawn(move || {
                for (arrival, data) in in_flight {
                    thread::sleep(arrival.saturating_duration_since(Instant::now()));
                    while self.is_partitioned.load(SeqCst) {
                        thread::sleep(Duration::from_millis(5));
                    }
                    if to.write_all(&data).is_err() {
                        break;
                    }
                }
                to.shutdown(Shutdown::Both)
            });
            // The handshake.
            thread::sleep(self.shape.one_way_delay * if direction == OUT { 2 } else { 0 });
            let mut buffer =
                vec![0; if self.shape.bits_a_second.is_some() { 1460 } else { 65_536 }];
            while let Ok(len @ 1..) = from.read(&mut buffer) {
                let data = &mut buffer[..len];
                if direction == BACK && !self.interfere(data) {
                    break;
                }
                self.bytes[direction].fetch_add(len, SeqCst);
                let arrival = self.departure(direction, len) + self.shape.one_way_delay;
                if sender.send((arrival, data.to_vec())).is_err() {
                    break;
                }
            }
            drop(sender);
        });
        Ok(())
    }

    /// False if the data is lost.
    fn interfere(&self, data: &mut [u8]) -> bool {
        if let Some((text, replacement)) = &*self.spoils.lock().unwrap()
            && let Some(at) = data.windows(text.len()).position(|window| window == text)
        {
            data[at..at + text.len()].copy_from_slice(replacement);
        }
        !self.loses_next.swap(false, SeqCst)
    }

    fn departure(&self, direction: usize, len: usize) -> Instant {
        let now = Instant::now();
        let Some(rate) = self.shape.bits_a_second else { return now };
        let mut free_at = self.free_at[direction].lock().unwrap();
        let start = free_at.map_or(now, |free_at| free_at.max(now));
        *free_at.insert(start + Duration::from_secs(8 * len as u64) / rate)
    }
}

/// A cache at one end of a link, and a gateway at the other.
pub struct Branch {
    pub cache: Cache,
    pub link: SlowLink,
    pub gateway: LinkGateway,
}

impl Branch {
    pub fn start(origin: SocketAddr, cache_flags: &str, gateway_flags: &str) -> Self {
        Self::shaped(Shape::default(), origin, cache_flags, gateway_flags)
    }

    pub fn shaped(
        shape: Shape,
        origin: SocketAddr,
        cache_flags: &str,
        gateway_flags: &str,
    ) -> Self {
        let gateway = LinkGateway::start(&format!("--origin {origin} {gateway_flags}"));
        let link = SlowLink::to(gateway.address, shape);
        let cache = Cache::before(link.address, &format!("--via-gateway {cache_flags}"));
        Self { cache, link, gateway }
    }
}
