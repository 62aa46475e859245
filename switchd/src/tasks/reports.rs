//! Drives one [`Monitor`] for each reporting cache, over one UDP socket.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use l5_host::log::Throttle;
use lbl5::endpoint::Endpoint;
use lbl5::icp::{Event, MAX_DATAGRAM, Monitor, Rejection};
use tokio::net::UdpSocket;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::config;
use crate::generation::{Current, Generation};
use crate::io::Watchdog;
use crate::sys;
use crate::telemetry::Limit;

/// How long to sleep when no cache reports. A new config ends it.
const IDLE_SLEEP: Duration = Duration::from_secs(3600);

pub struct ReportPoller {
    socket: UdpSocket,
    local: SocketAddr,
    current: Current,
    generation: Arc<Generation>,
    peers: Vec<Peer>,
    seeds: fastrand::Rng,
    log: Throttle,
}

struct Peer {
    index: usize,
    icp: Endpoint,
    /// `None` until the reporter's name resolves.
    address: Option<SocketAddr>,
    monitor: Monitor,
    /// This switch's requests at the cache when it was last polled.
    ours_at_poll: u32,
    /// Whether the cache's last digest was too large. That is logged once, and not for each digest.
    is_too_large: bool,
}

impl ReportPoller {
    pub fn new(socket: std::net::UdpSocket, mut current: Current) -> io::Result<Self> {
        let generation = current.borrow_and_update().clone();
        Ok(Self {
            local: socket.local_addr()?,
            socket: UdpSocket::from_std(socket)?,
            current,
            generation,
            peers: Vec::new(),
            seeds: fastrand::Rng::with_seed(sys::random()?),
            log: Throttle::default(),
        })
    }

    pub async fn run(mut self) {
        // One byte more than any real datagram, so that a longer one is cut and fails its length.
        let mut datagram = [0; MAX_DATAGRAM + 1];
        // Sends never wait, and would fail until the runtime has seen the socket.
        let _ = self.socket.writable().await;
        self.follow_config();
        let timer = pin!(sleep(IDLE_SLEEP));
        let mut timer = Watchdog(timer);
        loop {
            let wakeup = self.peers.iter().map(|peer| peer.monitor.next_wakeup()).min();
            let wakeup = wakeup.unwrap_or_else(|| Instant::now() + IDLE_SLEEP);
            tokio::select! {
                Ok((len, source)) = self.socket.recv_from(&mut datagram) => self.receive(&datagram[..len], source),
                Ok(()) = self.current.changed() => self.follow_config(),
                () = poll_fn(|cx| timer.poll_until(cx, wakeup)) => self.drive_those_due(Instant::now()),
            }
        }
    }

    /// A cache that stays keeps its monitor, and so is not asked for its digest again.
    fn follow_config(&mut self) {
        let former =
            std::mem::replace(&mut self.generation, self.current.borrow_and_update().clone());
        let Generation { config, farm, .. } = &*self.generation;
        let stays = |peer: Peer| {
            Some(Peer { index: farm.position(former.farm.cache(peer.index))?, ..peer })
        };
        self.peers = self
            .peers
            .drain(..)
            .filter(|_| former.config.monitor == config.monitor)
            .filter_map(stays)
            .collect();
        for (index, cache) in config.caches.iter().enumerate() {
            if let config::Reports::LbL5 { icp } = &cache.reports
                && self.peers.iter().all(|peer| peer.index != index)
            {
                let monitor =
                    Monitor::new(Instant::now(), config.monitor.clone(), self.seeds.u64(..));
                self.peers.push(Peer {
                    index,
                    icp: icp.clone(),
                    address: None,
                    monitor,
                    ours_at_poll: 0,
                    is_too_large: false,
                });
            }
        }
    }

    fn drive_those_due(&mut self, now: Instant) {
        for position in 0..self.peers.len() {
            if self.peers[position].monitor.next_wakeup() <= now {
                self.locate(now, position);
                self.drive(now, position);
            }
        }
    }

    fn locate(&mut self, now: Instant, position: usize) {
        let peer = &mut self.peers[position];
        let Some(addresses) = self.generation.resolver.resolve_now(now, &peer.icp) else { return };
        peer.address = sys::reachable(self.local, &addresses);
        if peer.address.is_none() && self.log.allows() {
            warn!(
                "{} cannot be reached from {}; set `listen` under [icp] to its family",
                peer.icp, self.local
            );
        }
    }

    fn receive(&mut self, datagram: &[u8], source: SocketAddr) {
        let now = Instant::now();
        let source = sys::canonical(source);
        let position = self.peers.iter().position(|peer| peer.address == Some(source));
        let outcome = position.ok_or(Rejection::UnknownSource).and_then(|position| {
            self.peers[position].monitor.handle_datagram(now, datagram)?;
            self.drive(now, position);
            Ok(())
        });
        if let Err(rejection) = outcome {
            self.generation.metrics.icp_rejections[rejection].inc();
            if !matches!(rejection, Rejection::Replayed | Rejection::Stale) && self.log.allows() {
                warn!("dropped an ICP datagram from {source}: {rejection}");
            }
        }
    }

    fn drive(&mut self, now: Instant, position: usize) {
        let peer = &mut self.peers[position];
        peer.apply_events(&self.generation);
        while let Some(datagram) = peer.monitor.poll_transmit(now) {
            peer.ours_at_poll = self.generation.farm.member(peer.index).in_flight();
            let Some(address) = peer.address else { continue };
            // A datagram that cannot be sent counts as lost, which the protocol bears.
            let _ = self.socket.try_send_to(&datagram, sys::as_seen_from(self.local, address));
        }
        peer.apply_events(&self.generation);
    }
}

impl Peer {
    fn apply_events(&mut self, Generation { farm, metrics, .. }: &Generation) {
        let member = farm.member(self.index);
        let name = member.name();
        while let Some(event) = self.monitor.poll_event() {
            match event {
                Event::Answered { workload, rtt } => {
                    member.set_rtt(rtt);
                    // The cache counted at some moment between the poll and its answer.
                    member.set_workload(
                        workload.in_flight,
                        self.ours_at_poll.max(member.in_flight()),
                    );
                    if farm.change(self.index, |state| state.workload.replace(workload)).is_none() {
                        info!("cache {name} is reporting");
                    }
                }
                Event::Silent => {
                    member.set_workload(0, 0);
                    farm.change(self.index, |state| state.has_no_digest_to_give = true);
                    if farm.change(self.index, |state| state.workload.take()).is_some() {
                        warn!("cache {name} has stopped reporting; routing without its digest");
                    } else {
                        warn!(
                            "cache {name} does not answer on {}; check that it runs, that its --switch is \
                             this switch's ICP address, and that both have the same key",
                            self.icp
                        );
                    }
                }
                Event::Restarted => {
                    farm.note_restart(self.index);
                    info!("cache {name} has restarted; its digest is dropped");
                }
                Event::Digest(digest) => {
                    self.is_too_large = false;
                    farm.change(self.index, |state| state.set_digest(Some(digest)));
                    farm.cache(self.index).counters.digest_updates.inc();
                }
                Event::DigestTooLarge => {
                    farm.change(self.index, |state| {
                        (state.digest, state.has_no_digest_to_give) = (None, true)
                    });
                    metrics.limits[Limit::DigestSize].inc();
                    if !std::mem::replace(&mut self.is_too_large, true) {
                        warn!(
                            "cache {name} has a digest past `digest_size` under [limits]; routing without it"
                        );
                    }
                }
                _ => {}
            }
        }
    }
}
