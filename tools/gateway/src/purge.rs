//! Purges at the gateway: which URLs a purge covers, and which validators it overrules.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use parking_lot::Mutex;
use percent_encoding::percent_decode;

const SLOTS: usize = 4096;

/// Matches, on any host, a path and query, a path with any query, or a prefix that ends in `*`.
/// Percent-encoding is ignored, since a needless match costs only a fetch.
pub struct PurgePattern {
    target: Vec<u8>,
    is_prefix: bool,
}

impl PurgePattern {
    pub fn new(target: &[u8]) -> Self {
        let prefix = target.strip_suffix(b"*");
        Self {
            target: percent_decode(prefix.unwrap_or(target)).collect(),
            is_prefix: prefix.is_some(),
        }
    }

    pub fn covers(&self, target: &[u8]) -> bool {
        let mut rest = percent_decode(target);
        self.target.iter().all(|&byte| rest.next() == Some(byte))
            && (self.is_prefix || matches!(rest.next(), None | Some(b'?')))
    }
}

/// When each path was last purged, by its hash. A validator may be too coarse to show a change, so
/// validators from before a purge are not used.
pub struct PurgeTimes {
    times: Mutex<Box<[Option<Instant>]>>,
    hasher: RandomState,
}

impl PurgeTimes {
    pub fn new() -> Self {
        Self { times: Mutex::new(vec![None; SLOTS].into()), hasher: RandomState::new() }
    }

    pub fn record(&self, now: Instant, pattern: &PurgePattern) {
        match pattern.is_prefix {
            true => self.times.lock().fill(Some(now)),
            false => self.times.lock()[self.slot(&pattern.target)] = Some(now),
        }
    }

    pub fn has_any_since(&self, time: Instant, target: &[u8]) -> bool {
        let slot = self.slot(&PurgePattern::new(target).target);
        self.times.lock()[slot].is_some_and(|purged| purged >= time)
    }

    fn slot(&self, target: &[u8]) -> usize {
        self.hasher.hash_one(target.split(|&byte| byte == b'?').next()) as usize % SLOTS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notice_covers_a_path_with_any_query_or_a_prefix_in_any_spelling() {
        let targets = ["/news", "/news?page=2", "/news/caf%C3%A9", "/newsletter"];
        for (pattern, count) in [
            ("/news", 2),
            ("/news?page=2", 1),
            ("/news/*", 1),
            ("/news/caf%c3%a9", 1),
            ("/news/café", 1),
            ("/*", 4),
            ("/n", 0),
        ] {
            let covers =
                |target: &&str| PurgePattern::new(pattern.as_bytes()).covers(target.as_bytes());
            assert_eq!(targets.into_iter().filter(covers).count(), count, "{pattern}");
        }
    }
}
