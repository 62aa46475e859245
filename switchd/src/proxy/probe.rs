//! After a cache has cut a response, the switch asks a witness for the same URL by itself. The
//! client cannot be served again, but only a witness can show whether the cache is to blame.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use lbl5::failover::{FarmView, is_fair_test};
use lbl5::route::Dispatch;
use lbl5::url::Url;
use tokio::time::timeout;

use super::attempt::AtCache;
use super::plan::{Origin, Server};
use super::request::Request;
use crate::config;
use crate::farm::Evidence;
use crate::generation::Generation;
use crate::io::Buffer;
use crate::outcome::Fault;
use crate::upstream::{Addresses, Destination, Dial};

/// A witness that gets twice as far as the cut, and this much further, need not finish.
const MARGIN: u64 = 16 << 20;

struct Probe<D> {
    generation: Arc<Generation>,
    dialer: D,
    suspect: usize,
    sent: Instant,
    url: Vec<u8>,
    request: Buffer,
    server: Witness,
    /// `None` if the witness is the origin.
    witness: Option<(usize, Dispatch)>,
    enough_bytes: u64,
}

enum Witness {
    At(Addresses),
    InPool(config::Origin),
}

/// `cut_at` is how much of the body the cache had sent.
#[cold]
pub(super) fn start<D: Dial>(
    request: &Request<'_, D::Stream>,
    dialer: &D,
    cache: &AtCache<'_>,
    cut_at: u64,
) {
    let generation = request.context.generation;
    let Generation { config, farm, resolver, .. } = &**generation;
    let suspect = cache.choice.index;
    if !is_fair_test(request.head) || !farm.is_live(suspect) {
        return;
    }
    // One probe at a time for each cache bounds what the probes cost the origin.
    let Ok(permit) = farm.cache(suspect).probes.clone().try_acquire_owned() else { return };
    if !generation.spend_retry() {
        return;
    }
    let now = Instant::now();
    let key = cache.state.key;
    // A stored copy would not show whether the origin cuts this body.
    let mut excluded = request.attempts.borrow().excluded().union(farm.holders(now, key));
    excluded.insert(suspect);
    let witness = farm
        .route(now, request.wanted(key), &excluded)
        .map(|(choice, dispatch)| (choice.index, dispatch));
    let index = witness.as_ref().map(|(index, _)| *index);
    let named = |name| resolver.resolve_now(now, name).map(Witness::At);
    let server = match (index, &request.plan.origin) {
        (Some(index), _) => named(&config.caches[index].http),
        (None, Origin::Lone(Server::Known(addresses))) => Some(Witness::At(addresses.clone())),
        (None, Origin::Lone(server)) => server.name().and_then(named),
        (None, Origin::Pool(pool)) => pool.next_origin().cloned().map(Witness::InPool),
    };
    let Some(server) = server else { return };
    let mut url = Vec::new();
    request.plan.key_url().write_to(&mut url);
    let probe = Probe {
        generation: generation.clone(),
        dialer: dialer.clone(),
        suspect,
        sent: cache.state.sent,
        url,
        request: request.head_for(index),
        server,
        witness,
        enough_bytes: cut_at.saturating_mul(2).saturating_add(MARGIN),
    };
    tokio::task::spawn_local(async move {
        probe.run().await;
        drop(permit);
    });
}

impl<D: Dial> Probe<D> {
    async fn run(mut self) {
        let Generation { farm, purges, config, .. } = &*self.generation;
        let Some(url) = Url::parse_any_scheme(&self.url) else { return };
        let witness = self.witness.as_ref().map(|(index, _)| *index);
        let _read = witness.map(|index| {
            purges.begin_read(Instant::now(), url.key(), &farm.cache(index).purge_target)
        });
        let outcome = timeout(config.limits.cache_timeout, self.fetch()).await;
        let now = Instant::now();
        if let Ok(Ok(200..300)) = outcome {
            farm.retries.refund(1);
            self.witness.iter().for_each(|(index, it)| farm.note_served(now, *index, it));
            let evidence = Evidence { url, sent: self.sent, fault: Fault::Cut, witness };
            farm.blame(now, self.suspect, evidence);
        } else {
            self.witness.iter_mut().for_each(|(_, dispatch)| farm.note_failure(now, dispatch));
            farm.doubt_origins(now, url.key());
        }
    }

    /// The status, if the body came whole or far enough.
    async fn fetch(&self) -> Result<u16, Fault> {
        let Generation { config, resolver, .. } = &*self.generation;
        let destination = match &self.server {
            Witness::At(addresses) => Destination::plain(addresses.clone()),
            Witness::InPool(origin) => {
                Destination::of_origin(origin, resolver, Instant::now()).await?
            }
        };
        let upstream = self.dialer.dial(&destination, config.limits.connect_timeout).await?;
        let mut received = 0;
        let count = |data: &[u8]| {
            received += data.len() as u64;
            if received < self.enough_bytes {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        };
        Ok(upstream.download(&self.request, count).await?.status)
    }
}
