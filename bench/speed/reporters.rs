//! The reports of caches that do not exist. The digests are built once, so that building them
//! takes nothing from a run.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use harness::{SwitchConfig, eventually, free_address, metric};
use l5_sim::load::SITE;
use lbl5::digest::{Digest, DigestBuilder, Holding};
use lbl5::icp::{MAX_DATAGRAM, Reporter, Workload};
use lbl5::url::{Key, Url};
use parking_lot::Mutex;

use crate::backend::{Body, CACHES};
use crate::background;

const LARGE_DIGEST_OBJECTS: u32 = 4_000_000;

/// A large digest takes about this many turns to send.
const TURNS_BETWEEN_DIGESTS: u32 = 10;

const BURST_PAUSE: Duration = Duration::from_millis(1);
const HALT_RECHECK: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub enum Reports {
    /// Every cache holds this many objects, and the farm as a whole holds as many numbered URLs.
    Steady(u32),
    /// One cache with a large digest. If `changing` is set, the digest is alternately changed and
    /// replaced.
    Large { changing: bool },
}

pub struct Reporters {
    pub addresses: Vec<SocketAddr>,
    admin: SocketAddr,
    /// A sender's thread ends when the sender is dropped.
    senders: Vec<Arc<Mutex<Sender>>>,
    /// What the first cache publishes, one after another.
    digests: Vec<Arc<Digest>>,
    published: usize,
    turns_since: u32,
}

struct Sender {
    socket: UdpSocket,
    switch: SocketAddr,
    reporter: Reporter,
    is_halted: bool,
}

impl Reporters {
    pub fn start(reports: Reports, config: &SwitchConfig) -> anyhow::Result<Self> {
        static STEADY: Mutex<BTreeMap<u32, Vec<Arc<Digest>>>> = Mutex::new(BTreeMap::new());
        static LARGE: LazyLock<[Arc<Digest>; 4]> = LazyLock::new(|| {
            let new_keys = |count| (0..count).map(numbered_key);
            [(0, 0), (0, 10_000), (1, 0), (1, 10_000)]
                .map(|(seed, count)| digest(seed, LARGE_DIGEST_OBJECTS, new_keys(count)))
        });
        let turns: Vec<Vec<Arc<Digest>>> = match reports {
            Reports::Steady(objects) => {
                let digests =
                    STEADY.lock().entry(objects).or_insert_with(|| farm_of(objects)).clone();
                digests.into_iter().map(|digest| vec![digest]).collect()
            }
            Reports::Large { changing: true } => vec![LARGE.to_vec()],
            Reports::Large { changing: false } => vec![LARGE[..1].to_vec()],
        };
        let mut addresses = Vec::new();
        let mut senders = Vec::new();
        for digests in &turns {
            let socket = UdpSocket::bind(free_address())?;
            let receiver = socket.try_clone()?;
            let mut reporter = Reporter::new(None, fastrand::u64(..));
            addresses.push(socket.local_addr()?);
            reporter.publish(digests[0].clone());
            let sender = Sender { socket, switch: config.icp, reporter, is_halted: false };
            let sender = Arc::new(Mutex::new(sender));
            let weak = Arc::downgrade(&sender);
            std::thread::spawn(move || report(&receiver, &weak));
            senders.push(sender);
        }
        let digests = turns[0].clone();
        Ok(Self { addresses, admin: config.admin, senders, digests, published: 1, turns_since: 0 })
    }

    pub fn await_digests(&self) {
        eventually("the digests came", || self.digests_taken() >= self.addresses.len());
    }

    /// Whether the first cache has yet to send both a change and a replacement.
    pub fn has_more_to_send(&self) -> bool {
        self.digests.len() > 1 && self.digests_taken() <= 2
    }

    /// A real cache encodes its digests on a host of its own, so here that is done before the turn.
    pub fn begin_turn(&mut self) {
        let has_taken_all = self.digests_taken() >= self.published;
        let sender = &mut *self.senders[0].lock();
        self.turns_since += 1;
        if self.digests.len() > 1 && self.turns_since >= TURNS_BETWEEN_DIGESTS && has_taken_all {
            sender.reporter.publish(self.digests[self.published % self.digests.len()].clone());
            sender.transmit();
            self.published += 1;
            self.turns_since = 0;
        }
        sender.is_halted = false;
    }

    /// Stops sending, so that the next contestant's turn is not disturbed.
    pub fn end_turn(&mut self) {
        self.senders[0].lock().is_halted = true;
    }

    fn digests_taken(&self) -> usize {
        metric(self.admin, "l5_cache_digest_updates_total") as usize
    }
}

impl Sender {
    /// Sends what is due, and says how long it is until more will be.
    fn transmit(&mut self) -> Option<Duration> {
        let now = Instant::now();
        while let Some(datagram) = self.reporter.poll_transmit(now) {
            self.socket.send_to(&datagram, self.switch).unwrap();
        }
        self.reporter.next_wakeup(now).map(|wakeup| wakeup - now)
    }
}

fn report(receiver: &UdpSocket, sender: &Weak<Mutex<Sender>>) {
    // A real cache has a host of its own. This one must at least yield to the load and the backend.
    background::use_idle_priority();
    receiver.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut datagram = [0; MAX_DATAGRAM];
    while let Some(sender) = sender.upgrade() {
        if sender.lock().is_halted {
            std::thread::sleep(HALT_RECHECK);
            continue;
        }
        // A socket's own timeout counts in whole ticks of the kernel, too coarse for a transfer's pace.
        let pause = sender.lock().transmit();
        pause.inspect(|&pause| std::thread::sleep(pause.min(BURST_PAUSE)));
        receiver.set_nonblocking(pause.is_some()).unwrap();
        while let Ok(len) = receiver.recv(&mut datagram) {
            let reporter = &mut sender.lock().reporter;
            let _ = reporter.handle_datagram(Instant::now(), &datagram[..len], Workload::default());
            receiver.set_nonblocking(true).unwrap();
        }
    }
}

fn numbered_key(number: u32) -> Key {
    let url = format!("http://{SITE}{}{number}", Body::KIB.path());
    Url::parse(url.as_bytes()).unwrap().key()
}

fn farm_of(objects: u32) -> Vec<Arc<Digest>> {
    (0..CACHES as u32)
        .map(|cache| {
            digest(cache.into(), objects, (cache..objects).step_by(CACHES).map(numbered_key))
        })
        .collect()
}

/// A digest of these keys, filled up to `objects` with random ones.
fn digest(seed: u64, objects: u32, keys: impl IntoIterator<Item = Key>) -> Arc<Digest> {
    let mut random = fastrand::Rng::with_seed(seed);
    let others = std::iter::repeat_with(|| Key::from_bytes(random.u128(..).to_be_bytes()));
    let keys = keys.into_iter().chain(others).take(objects as usize);
    let holdings: Vec<_> = keys
        .map(|key| Holding { key, requests: u32::from(key.to_bytes()[15] % 9 + 1).pow(2) })
        .collect();
    Arc::new(DigestBuilder::default().build(&holdings))
}
