//! After a cache has cut a response, the switch asks a witness for the same URL by itself. The
//! client cannot be served again, but only a witness can show whether the cache is to blame.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use lbl5::failover::is_fair_test;
use lbl5::route::Dispatch;
use lbl5::url::Url;
use tokio::time::timeout;

use super::Session;
use super::connect::Place;
use super::exchange::Attempt;
use super::history::CacheAttempt;
use crate::farm::Evidence;
use crate::io::{Buffer, Transport};
use crate::shared::Shared;
use crate::upstream::{Addresses, Fault};

/// A witness that gets twice as far as the cut, and this much further, need not finish.
const MARGIN: u64 = 16 << 20;

struct Probe {
    shared: Arc<Shared>,
    suspect: usize,
    sent: Instant,
    url: Vec<u8>,
    request: Buffer,
    addresses: Addresses,
    /// `None` if it is the origin.
    witness: Option<(usize, Dispatch)>,
    enough_bytes: u64,
}

impl<C: Transport> Session<'_, C> {
    /// `cut_at` is how much of the body the cache had sent.
    pub(super) fn probe(&self, attempt: &Attempt<'_, '_>, cache: &CacheAttempt<'_>, cut_at: u64) {
        let shared = self.shared;
        let suspect = cache.choice.index;
        if !is_fair_test(attempt.head) || !shared.farm.is_live(suspect) {
            return;
        }
        // One at a time for each cache bounds what the probes cost the origin.
        let Ok(turn) = shared.farm.cache(suspect).probes.clone().try_acquire_owned() else {
            return;
        };
        if !shared.spend_retry() {
            return;
        }
        // A stored copy would not show whether the origin cuts this body.
        let now = Instant::now();
        let mut excluded = attempt.history.excluded.union(shared.farm.holders(now, cache.key));
        excluded.insert(suspect);
        let witness = shared.farm.route(now, cache.key, &excluded);
        let witness = witness.map(|(choice, dispatch)| (choice.index, dispatch));
        let index = witness.as_ref().map(|(index, _)| *index);
        let addresses = match (index, &attempt.plan.origin) {
            (Some(index), _) => shared.resolver.resolve_now(now, &shared.config.caches[index].http),
            (None, Place::Named(origin)) => shared.resolver.resolve_now(now, origin),
            (None, Place::Known(addresses)) => Some(addresses.clone()),
        };
        let Some(addresses) = addresses else { return };
        let mut url = Vec::new();
        attempt.plan.url.write_to(&mut url);
        let probe = Probe {
            shared: shared.clone(),
            suspect,
            sent: cache.sent,
            url,
            request: self.request_head(attempt.head, attempt.plan, index),
            addresses,
            witness,
            enough_bytes: cut_at.saturating_mul(2).saturating_add(MARGIN),
        };
        tokio::task::spawn_local(async move {
            probe.run().await;
            drop(turn);
        });
    }
}

impl Probe {
    async fn run(mut self) {
        let Shared { farm, purges, config, .. } = &*self.shared;
        let Some(url) = Url::parse(&self.url) else { return };
        let witness = self.witness.as_ref().map(|(index, _)| *index);
        let _read = witness
            .map(|index| purges.begin_read(Instant::now(), url.key(), &farm.cache(index).account));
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
        let connect_timeout = self.shared.config.limits.connect_timeout;
        let upstream = self.shared.dialer.dial(&self.addresses, None, connect_timeout).await?;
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
