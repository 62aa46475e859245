//! One rule's count of each client's requests, over all workers.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};

/// Clients are counted in slots by hash, which bounds the table. Two share a slot only by chance.
const SLOTS: u64 = 1 << 20;

/// One subscriber has a whole /64.
const IPV6_HOST_BITS: u32 = 64;

pub(super) struct RateLimit {
    limiter: DefaultKeyedRateLimiter<u64>,
    hasher: std::hash::RandomState,
}

impl RateLimit {
    /// `None` if the interval is zero, which limits nothing.
    pub fn new(interval: Duration, burst: NonZeroU32) -> Option<Self> {
        let quota = Quota::with_period(interval)?.allow_burst(burst);
        Some(Self { limiter: RateLimiter::keyed(quota), hasher: Default::default() })
    }

    /// Counts a request, or says how long its client must wait.
    pub fn count(&self, client: IpAddr) -> Result<(), Duration> {
        let hash = match client {
            IpAddr::V4(address) => self.hasher.hash_one(address),
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> IPV6_HOST_BITS),
        };
        let outcome = self.limiter.check_key(&(hash % SLOTS));
        outcome.map_err(|refusal| refusal.wait_time_from(self.limiter.clock().now()))
    }

    pub fn forget_quiet_clients(&self) {
        self.limiter.retain_recent();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_network_counts_as_one_client() {
        let limit = RateLimit::new(Duration::from_secs(3600), NonZeroU32::MIN).unwrap();
        let passes =
            ["2001:db8::1", "2001:db8::2"].map(|ip| limit.count(ip.parse().unwrap()).is_ok());
        assert_eq!(passes, [true, false]);
    }
}
