//! Word that a page has changed: which URLs it means, and which validators it overrules.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use parking_lot::Mutex;
use percent_encoding::percent_decode;

const STAMPS: usize = 4096;

/// On any host: a path and query, a path with whatever query, or a prefix that ends in `*`.
/// Spellings of one path are taken alike, since a notice too many costs only a fetch.
pub struct Notice {
    target: Vec<u8>,
    is_prefix: bool,
}

impl Notice {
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

/// When each path was last said to have changed, by its hash. A validator may be too coarse to show
/// that, so none from before is used.
pub struct Notices {
    stamps: Mutex<Box<[Option<Instant>]>>,
    hasher: RandomState,
}

impl Notices {
    pub fn new() -> Self {
        Self { stamps: Mutex::new(vec![None; STAMPS].into()), hasher: RandomState::new() }
    }

    pub fn record(&self, now: Instant, notice: &Notice) {
        match notice.is_prefix {
            true => self.stamps.lock().fill(Some(now)),
            false => self.stamps.lock()[self.place(&notice.target)] = Some(now),
        }
    }

    pub fn has_any_since(&self, time: Instant, target: &[u8]) -> bool {
        let place = self.place(&Notice::new(target).target);
        self.stamps.lock()[place].is_some_and(|noticed| noticed >= time)
    }

    fn place(&self, target: &[u8]) -> usize {
        self.hasher.hash_one(target.split(|&byte| byte == b'?').next()) as usize % STAMPS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notice_covers_a_path_with_any_query_or_a_prefix_in_any_spelling() {
        let targets = ["/news", "/news?page=2", "/news/caf%C3%A9", "/newsletter"];
        for (notice, count) in [
            ("/news", 2),
            ("/news?page=2", 1),
            ("/news/*", 1),
            ("/news/caf%c3%a9", 1),
            ("/news/café", 1),
            ("/*", 4),
            ("/n", 0),
        ] {
            let covers = |target: &&str| Notice::new(notice.as_bytes()).covers(target.as_bytes());
            assert_eq!(targets.into_iter().filter(covers).count(), count, "{notice}");
        }
    }
}
