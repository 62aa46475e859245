//! The reports of caches that do not exist. The digests are built once, so that building them
//! takes nothing from a run.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, LazyLock};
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

/// A large digest takes about as long to send.
const TIME_BETWEEN_DIGESTS: Duration = Duration::from_secs(1);

const BURST_PAUSE: Duration = Duration::from_millis(1);
const HALT_RECHECK: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub enum Reports {
    /// Every cache holds so many objects. Among them, the farm holds as many numbered URLs.
    Steady(u32),
    /// One cache with a large digest. If that is `changing`, it is by turns changed and replaced.
    Large { changing: bool },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// The first digest is sent, and polls are answered.
    Steady,
    /// Any others are sent too.
    Changing,
    /// Nothing is sent, so that another contestant's turn is its own.
    Halted,
}

pub struct Reporters {
    pub addresses: Vec<SocketAddr>,
    admin: SocketAddr,
    changing: bool,
    /// The threads end when they have the only handles.
    pace: Arc<Mutex<Pace>>,
}

impl Reporters {
    pub fn start(reports: Reports, config: &SwitchConfig) -> anyhow::Result<Self> {
        static STEADY: Mutex<BTreeMap<u32, Vec<Arc<Digest>>>> = Mutex::new(BTreeMap::new());
        static LARGE: LazyLock<[Arc<Digest>; 4]> = LazyLock::new(|| {
            let newcomers = |count| (0..count).map(numbered_key);
            [(0, 0), (0, 10_000), (1, 0), (1, 10_000)]
                .map(|(seed, count)| digest(seed, LARGE_DIGEST_OBJECTS, newcomers(count)))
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
        let switch = config.icp;
        let mut reporters = Self {
            addresses: Vec::new(),
            admin: config.admin,
            changing: turns[0].len() > 1,
            pace: Arc::new(Pace::Steady.into()),
        };
        for digests in turns {
            let (socket, pace) =
                (UdpSocket::bind(free_address())?, Arc::downgrade(&reporters.pace));
            reporters.addresses.push(socket.local_addr()?);
            std::thread::spawn(move || {
                report(&socket, switch, &digests, || Some(*pace.upgrade()?.lock()))
            });
        }
        Ok(reporters)
    }

    pub fn await_digests(&self) {
        eventually("the digests came", || self.digests_taken() >= self.addresses.len());
    }

    /// Whether it is yet to send both a change and a replacement.
    pub fn has_more_to_show(&self) -> bool {
        self.changing && self.digests_taken() <= 2
    }

    fn digests_taken(&self) -> usize {
        metric(self.admin, "l5_cache_digest_updates_total") as usize
    }

    pub fn set_pace(&self, pace: Pace) {
        *self.pace.lock() = pace;
    }
}

/// Runs until `pace` gives `None`.
fn report(
    socket: &UdpSocket,
    switch: SocketAddr,
    digests: &[Arc<Digest>],
    pace: impl Fn() -> Option<Pace>,
) {
    // A real cache has a host of its own. This one must at least yield to the load and the backend.
    background::give_way();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let (mut reporter, mut datagram) = (Reporter::new(None, fastrand::u64(..)), [0; MAX_DATAGRAM]);
    let (mut turns, mut next_turn) = (digests.iter().cycle(), Instant::now());
    reporter.publish(turns.next().unwrap().clone());
    while let Some(pace) = pace() {
        let now = Instant::now();
        if pace == Pace::Halted {
            std::thread::sleep(HALT_RECHECK);
            next_turn += now.elapsed();
            continue;
        }
        if pace == Pace::Changing && digests.len() > 1 && now >= next_turn {
            reporter.publish(turns.next().unwrap().clone());
            next_turn = now + TIME_BETWEEN_DIGESTS;
        }
        while let Some(datagram) = reporter.poll_transmit(now) {
            socket.send_to(&datagram, switch).unwrap();
        }
        // A socket's own timeout counts in whole ticks of the kernel, too coarse for a transfer's pace.
        let wakeup = reporter.next_wakeup(now);
        wakeup.inspect(|wakeup| std::thread::sleep((*wakeup - now).min(BURST_PAUSE)));
        socket.set_nonblocking(wakeup.is_some()).unwrap();
        while let Ok(len) = socket.recv(&mut datagram) {
            let _ = reporter.handle_datagram(Instant::now(), &datagram[..len], Workload::default());
            socket.set_nonblocking(true).unwrap();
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

/// Of these keys, and of random ones to make up the number.
fn digest(seed: u64, objects: u32, keys: impl IntoIterator<Item = Key>) -> Arc<Digest> {
    let mut random = fastrand::Rng::with_seed(seed);
    let others = std::iter::repeat_with(|| Key::from_bytes(random.u128(..).to_be_bytes()));
    let keys = keys.into_iter().chain(others).take(objects as usize);
    let holdings: Vec<_> = keys
        .map(|key| Holding { key, requests: u32::from(key.to_bytes()[15] % 9 + 1).pow(2) })
        .collect();
    Arc::new(DigestBuilder::default().build(&holdings))
}
