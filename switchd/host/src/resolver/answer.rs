//! What is known of one name, and when to ask again. It has no I/O and no clock.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::system::{Failure, Found};
use super::{Addresses, MAX_LIFETIME, Unresolved};

/// A TTL of zero would otherwise mean a look-up for every request.
pub const MIN_LIFETIME: Duration = Duration::from_secs(1);
const LIFETIME_OF_FAILURE: Duration = Duration::from_secs(2);

/// Clients go on using an address for a while after a CDN has moved the name.
const HISTORY_TIME: Duration = Duration::from_secs(600);
const MAX_HISTORY: usize = 64;

#[derive(Clone, Copy)]
pub struct Policy {
    pub max_lifetime: Duration,
    pub max_addresses: usize,
    /// How long after the last good answer a name that is said not to exist keeps its addresses.
    pub outlasts_denial_by: Duration,
}

#[derive(Clone)]
pub struct Lookup {
    pub began: Instant,
    /// It closes when the look-up ends.
    pub done: watch::Receiver<()>,
}

pub struct Answer {
    /// The last good ones.
    addresses: Arc<[SocketAddr]>,
    /// When the last look-up ended, whatever came of it.
    updated: Instant,
    renew_at: Instant,
    expires: Instant,
    is_failing: bool,
    /// Every address that the name has lately had, and when it last did. Newest first.
    history: Vec<(SocketAddr, Instant)>,
    pub lookup: Option<Lookup>,
}

impl Answer {
    pub fn unknown(now: Instant) -> Self {
        Self {
            addresses: Arc::default(),
            updated: now,
            renew_at: now,
            expires: now,
            is_failing: false,
            history: Vec::new(),
            lookup: None,
        }
    }

    pub fn last_known(&self) -> Result<Addresses, Unresolved> {
        Addresses::of(&self.addresses)
    }

    /// `None` if it is worth waiting for a look-up. That is not so while the name servers fail.
    pub fn usable(&self, now: Instant) -> Option<Result<Addresses, Unresolved>> {
        let stands_in = self.is_failing && !self.addresses.is_empty();
        (now < self.expires || stands_in).then(|| self.last_known())
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.lookup.is_none() && (now >= self.renew_at || self.expires == self.updated)
    }

    pub fn is_in_use(&self, now: Instant) -> bool {
        self.lookup.is_some() || now < self.expires + MAX_LIFETIME
    }

    pub fn has_had(&self, now: Instant, address: SocketAddr) -> bool {
        self.history.iter().any(|&(seen, when)| seen == address && now < when + HISTORY_TIME)
    }

    pub fn renew_early(&mut self, now: Instant) {
        self.renew_at = self.renew_at.min(now.max(self.updated + MIN_LIFETIME));
    }

    pub fn update(
        &mut self,
        now: Instant,
        port: u16,
        outcome: Result<Found<Vec<IpAddr>>, Failure>,
        policy: Policy,
    ) {
        self.is_failing = outcome.is_err();
        let lifetime = match outcome {
            Ok(Found { value, ttl }) => {
                let ips = value.into_iter().take(policy.max_addresses);
                self.addresses = ips.map(|ip| SocketAddr::new(ip, port)).collect();
                self.history.retain(|(address, _)| !self.addresses.contains(address));
                self.history.splice(..0, self.addresses.iter().map(|&address| (address, now)));
                self.history.truncate(MAX_HISTORY);
                ttl.max(MIN_LIFETIME)
            }
            Err(failure) => {
                let age = self.history.first().map(|&(_, when)| now - when);
                if failure == Failure::Denied && age >= Some(policy.outlasts_denial_by) {
                    self.addresses = Arc::default();
                }
                LIFETIME_OF_FAILURE
            }
        };
        let lifetime = lifetime.min(policy.max_lifetime);
        self.updated = now;
        self.expires = now + lifetime;
        // A name in steady use is renewed just before it expires, so that no request waits.
        self.renew_at = self.expires - lifetime / 10;
        self.lookup = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const POLICY: Policy =
        Policy { max_lifetime: MAX_LIFETIME, max_addresses: 2, outlasts_denial_by: HISTORY_TIME };

    fn address(last_byte: u8) -> SocketAddr {
        ([192, 0, 2, last_byte], 80).into()
    }

    fn found(last_byte: u8, ttl: u32) -> Result<Found<Vec<IpAddr>>, Failure> {
        Ok(Found { value: vec![address(last_byte).ip()], ttl: ttl * SECOND })
    }

    #[test]
    fn an_answer_lasts_for_its_ttl_within_bounds() {
        let now = Instant::now();
        for (ttl, lifetime) in [(0, 1), (7, 7), (3600, 30)] {
            let mut answer = Answer::unknown(now);
            answer.update(now, 80, found(1, ttl), POLICY);
            let first_unusable = (0..).find(|&age| answer.usable(now + age * SECOND).is_none());
            assert_eq!(first_unusable, Some(lifetime));
        }
    }

    #[test]
    fn the_last_good_answer_outlasts_an_outage_and_for_a_time_a_denial() {
        let now = Instant::now();
        let mut answer = Answer::unknown(now);
        answer.update(now, 80, found(1, 1), POLICY);
        for (age, failure, is_kept) in [
            (5, Failure::Denied, true),
            (86_400, Failure::NoAnswer, true),
            (86_400, Failure::Denied, false),
        ] {
            let then = now + age * SECOND;
            answer.update(then, 80, Err(failure), POLICY);
            assert_eq!(answer.usable(then).unwrap().is_ok(), is_kept, "after {age} s");
        }
    }

    #[test]
    fn a_name_is_remembered_at_the_addresses_that_it_has_left() {
        let now = Instant::now();
        let later = now + HISTORY_TIME;
        let mut answer = Answer::unknown(now);
        answer.update(now, 80, found(1, 30), POLICY);
        answer.update(later, 80, found(2, 30), POLICY);
        for (when, last_byte, expected) in
            [(now, 1, true), (now, 3, false), (later, 1, false), (later, 2, true)]
        {
            assert_eq!(answer.has_had(when, address(last_byte)), expected, "{last_byte}");
        }
    }
}
