//! Asks caches by plain ICP whether they hold a URL. Each worker has its own socket, so that an
//! answer comes back to the thread that waits for it.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use foldhash::HashMap;
use lbl5::icp::{Opcode, Packet, Rejection};
use lbl5::route::CacheSet;
use lbl5::url::Url;
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tracing::warn;

use crate::config::Reports;
use crate::generation::Generation;
use crate::sys;
use crate::telemetry::Limit;

/// A cache that has missed so many deadlines in a row is still asked, but not waited for.
const MAX_MISSED_QUERIES: u32 = 20;
const MAX_ANSWER_LEN: usize = 16 * 1024;

pub struct IcpQueries {
    socket: UdpSocket,
    local: SocketAddr,
    next_number: Cell<u32>,
    open: RefCell<HashMap<u32, Query>>,
}

struct Query {
    /// The caches that have yet to answer.
    asked: Vec<Asked>,
    holder: oneshot::Sender<usize>,
}

struct Asked {
    index: usize,
    address: SocketAddr,
    awaited: bool,
}

/// Closes a query however its request ends.
struct Open<'a>(&'a IcpQueries, u32);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.open.borrow_mut().remove(&self.1);
    }
}

impl IcpQueries {
    pub fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        let socket = UdpSocket::from_std(socket)?;
        let local = socket.local_addr()?;
        let next_number = Cell::new(sys::random()? as u32);
        Ok(Self { socket, local, next_number, open: RefCell::default() })
    }

    /// The first cache to say that it has the URL, if one does in time.
    pub async fn find_holder(
        &self,
        generation: &Generation,
        now: Instant,
        url: Url<'_>,
        excluded: &CacheSet,
    ) -> Option<usize> {
        let number = self.next_number.replace(self.next_number.get().wrapping_add(1));
        let datagram = Packet::query(number, url)?;
        let mut asked = Vec::new();
        for (index, cache) in generation.config.caches.iter().enumerate() {
            if let Reports::IcpQuery { icp } = &cache.reports
                && generation.farm.takes_requests(index)
                && !excluded.contains(index)
                && let Some(address) = generation
                    .resolver
                    .resolve_now(now, icp)
                    .and_then(|found| sys::reachable(self.local, &found))
                && self
                    .socket
                    .send_to(&datagram, sys::as_seen_from(self.local, address))
                    .await
                    .is_ok()
            {
                asked.push(Asked {
                    index,
                    address,
                    awaited: generation.farm.cache(index).missed_queries.load(Relaxed)
                        < MAX_MISSED_QUERIES,
                });
            }
        }
        let any_awaited = asked.iter().any(|asked| asked.awaited);
        let (holder, answer) = oneshot::channel();
        any_awaited.then_some(())?;
        self.open.borrow_mut().insert(number, Query { asked, holder });
        let _open = Open(self, number);
        let outcome = tokio::time::timeout(generation.config.query_timeout, answer).await;
        if outcome.is_err() {
            self.note_deadline(generation, number);
        }
        outcome.ok()?.ok()
    }

    pub async fn receive(&self, current: impl Fn() -> Arc<Generation>) {
        let mut datagram = vec![0; MAX_ANSWER_LEN];
        loop {
            let Ok((len, source)) = self.socket.recv_from(&mut datagram).await else { continue };
            let generation = current();
            if let Err(rejection) =
                self.handle_answer(&generation, &datagram[..len], sys::canonical(source))
            {
                generation.metrics.icp_rejections[rejection].inc();
            }
        }
    }

    fn handle_answer(
        &self,
        generation: &Generation,
        datagram: &[u8],
        source: SocketAddr,
    ) -> Result<(), Rejection> {
        let is_source = |reports: &Reports| match reports {
            Reports::IcpQuery { icp } => generation
                .resolver
                .resolve_now(Instant::now(), icp)
                .is_some_and(|found| found.contains(&source)),
            _ => false,
        };
        let index = generation
            .config
            .caches
            .iter()
            .position(|cache| is_source(&cache.reports))
            .ok_or(Rejection::UnknownSource)?;
        let Packet { opcode, request_number, .. } = Packet::parse(datagram)?;
        generation.farm.cache(index).missed_queries.store(0, Relaxed);
        if opcode == Opcode::Denied && generation.warnings.queries.allows() {
            warn!(
                "cache {} denies ICP queries; let the switch in by `icp_access`",
                generation.config.caches[index].name
            );
        }
        // Once one cache has said yes, the others' answers are late and of no concern.
        let mut open = self.open.borrow_mut();
        let Some(query) = open.get_mut(&request_number) else { return Ok(()) };
        // The config that the request is under may have the cache at another position.
        let Asked { index, .. } = query
            .asked
            .extract_if(.., |asked| asked.address == source)
            .next()
            .ok_or(Rejection::Replayed)?;
        if (opcode == Opcode::Hit || !query.asked.iter().any(|asked| asked.awaited))
            && let Some(query) = open.remove(&request_number).filter(|_| opcode == Opcode::Hit)
        {
            let _ = query.holder.send(index);
        }
        Ok(())
    }

    fn note_deadline(&self, generation: &Generation, number: u32) {
        generation.metrics.limits[Limit::QueryTimeout].inc();
        let open = self.open.borrow();
        for &Asked { index, address, .. } in open.get(&number).iter().flat_map(|query| &query.asked)
        {
            let missed = generation.farm.cache(index).missed_queries.fetch_add(1, Relaxed);
            if missed == MAX_MISSED_QUERIES - 1 && generation.warnings.queries.allows() {
                warn!(
                    "cache {} does not answer ICP queries on {address}; check its `icp_port`, and that its \
                     `udp_incoming_address` is not the switch's own, from which Squid drops everything",
                    generation.config.caches[index].name
                );
            }
        }
    }
}
