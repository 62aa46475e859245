//! What the metrics and the access log are told of a request.

use std::time::Instant;

use lbl5::http::ResponseHead;

use super::Session;
use super::exchange::{Attempt, Exchange, Peer};
use super::history::CacheAttempt;
use crate::access_log::{Entry, Outcome};
use crate::metrics::{Class, Source};

impl<C> Session<'_, C> {
    pub(super) fn begin_entry(&mut self, now: Instant) {
        if self.entry.is_none() && self.shared.config.access_log.is_some() {
            self.entry =
                Some(Box::new(Entry::new(self.shared.access_log.clone(), now, self.client.ip)));
        }
    }

    /// Calls `note` only if there is an access log.
    pub(super) fn log(&self, note: impl FnOnce(&mut Outcome)) {
        if let Some(entry) = &self.entry {
            note(&mut entry.outcome.borrow_mut());
        }
    }

    pub(super) fn record_own_answer(&self, status_line: &str, body_len: usize) {
        let status = status_line.get(..3).and_then(|code| code.parse().ok()).unwrap_or_default();
        self.shared.metrics.responses[Class::of(status)].inc();
        if let Some(entry) = &self.entry {
            entry.note_response(Instant::now(), status, Some(b"text/plain"));
            entry.bytes.set(body_len as u64);
        }
    }
}

impl<C> Exchange<'_, '_, C> {
    /// Gives the cache's word on whether it was a hit.
    pub(super) fn record_response(
        &self,
        now: Instant,
        response: &ResponseHead<'_>,
    ) -> Option<bool> {
        let Attempt { history, peer, sent, .. } = *self.attempt;
        let shared = self.shared;
        let mut was_hit = None;
        if let Peer::Cache(&CacheAttempt { choice, .. }) = peer {
            was_hit = shared.config.caches[choice.index].hit_mark.read(&response.fields);
            let counters = &shared.farm.cache(choice.index).counters;
            counters.count_mark(choice, was_hit);
            counters.first_byte.observe((now - sent).as_secs_f64());
        }
        let source = match (peer, was_hit) {
            (Peer::Origin, _) => Source::Origin,
            (_, Some(true)) => Source::Hit,
            (_, Some(false)) => Source::Miss,
            (_, None) => Source::Unmarked,
        };
        shared.metrics.first_byte[source].observe((now - history.received).as_secs_f64());
        shared.metrics.responses[Class::of(response.status)].inc();
        if let Some(entry) = self.entry {
            entry.note_response(now, response.status, response.fields.get("content-type"));
            entry.outcome.borrow_mut().hit = was_hit;
        }
        was_hit
    }
}
