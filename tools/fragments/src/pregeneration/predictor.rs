//! Path-based prediction: the page that most often came after a visitor's last two, or failing
//! that after their last one.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::sync::Arc;

use http::Uri;
use lru::LruCache;

use crate::block::Tag;

const MAX_VISITORS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
const MAX_PATHS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MAX_SUCCESSORS: usize = 4;
const MAX_TARGET_LEN: usize = 256;

/// Counts halve at this total, so that they follow visitors' recent behaviour.
const MAX_COUNT: u32 = 256;

/// A path of two pages is trusted over the last page alone once it has been taken this often.
const MIN_FOR_LONGER_PATH: u32 = 8;

/// A guess must have been right twice, and one time in ten.
const MIN_COUNT: u32 = 2;
const MIN_SHARE: u32 = 10;

/// The hash of one page, or of two in a row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Path(u64);

#[derive(Default)]
struct Successors {
    /// The most frequent successor comes first.
    counts: Vec<(Arc<str>, u32)>,
    total: u32,
}

pub struct Predictor {
    /// Each visitor's last page, and last two.
    visitors: LruCache<Tag, [Path; 2]>,
    paths: LruCache<Path, Successors>,
    hasher: RandomState,
}

impl Predictor {
    pub fn new() -> Self {
        let visitors = LruCache::new(MAX_VISITORS);
        let paths = LruCache::new(MAX_PATHS);
        Self { visitors, paths, hasher: RandomState::new() }
    }

    /// Learns from a visitor's step to `target`, and guesses their next.
    pub fn step(&mut self, visitor: Tag, host: &[u8], target: &str) -> Option<Uri> {
        let before = self.visitors.get(&visitor).copied();
        let last = Path(self.hasher.hash_one((host, target)));
        // A reload is not a step, and could not be served a pre-generated page.
        if let Some(unchanged) = before.filter(|[page, _]| *page == last) {
            return self.guess(unchanged);
        }
        if target.len() <= MAX_TARGET_LEN {
            let target: Arc<str> = target.into();
            for path in before.into_iter().flatten() {
                self.paths.get_or_insert_mut(path, Successors::default).count(&target);
            }
        }
        let last_two = Path(self.hasher.hash_one((before.map(|[page, _]| page), last)));
        self.visitors.put(visitor, [last, last_two]);
        self.guess([last, last_two])
    }

    fn guess(&mut self, [last, last_two]: [Path; 2]) -> Option<Uri> {
        let is_known = self.paths.get(&last_two).is_some_and(|it| it.total >= MIN_FOR_LONGER_PATH);
        let Successors { counts, total } =
            self.paths.get(if is_known { &last_two } else { &last })?;
        let (next, count) = counts.first()?;
        (*count >= MIN_COUNT && count * MIN_SHARE >= *total).then(|| next.parse().ok())?
    }
}

impl Successors {
    /// When the list is full, a new target decrements the rarest one, and replaces it once that is
    /// down to 1.
    fn count(&mut self, target: &Arc<str>) {
        let is_full = self.counts.len() == MAX_SUCCESSORS;
        match self.counts.iter().position(|(known, _)| known == target) {
            Some(place) => self.counts[place].1 += 1,
            None if is_full && self.counts[MAX_SUCCESSORS - 1].1 > 1 => {
                self.counts[MAX_SUCCESSORS - 1].1 -= 1;
            }
            None => {
                self.counts.truncate(MAX_SUCCESSORS - 1);
                self.counts.push((target.clone(), 1));
            }
        }
        self.counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        self.total += 1;
        if self.total == MAX_COUNT {
            self.total /= 2;
            self.counts.iter_mut().for_each(|(_, count)| *count /= 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn walk(predictor: &mut Predictor, visitor: u64, targets: &str) -> Option<String> {
        let steps =
            targets.split(' ').map(|target| predictor.step(Tag(visitor), b"a.test", target));
        steps.collect::<Vec<_>>().pop()?.map(|uri| uri.to_string())
    }

    #[test]
    fn the_page_before_decides_once_its_path_is_known() {
        let mut predictor = Predictor::new();
        walk(&mut predictor, 0, "/a /hub /x");
        assert_eq!(walk(&mut predictor, 1, "/hub"), None);
        (2..22).for_each(|visitor| drop(walk(&mut predictor, visitor, "/a /hub /x")));
        (22..32).for_each(|visitor| drop(walk(&mut predictor, visitor, "/b /hub /y")));
        for (visitor, path, next) in
            [(50, "/a /hub", "/x"), (51, "/b /hub", "/y"), (52, "/c /hub", "/x")]
        {
            assert_eq!(walk(&mut predictor, visitor, path).unwrap(), next);
        }
    }

    #[test]
    fn a_favourite_is_found_among_many_and_gives_way_to_a_new_one() {
        let mut predictor = Predictor::new();
        let mut random = fastrand::Rng::with_seed(1);
        for (round, favourite) in [(0, "/old"), (1000, "/new")] {
            for visitor in round..round + 900 {
                let next =
                    if random.u8(..3) == 0 { favourite.into() } else { format!("/{visitor}") };
                walk(&mut predictor, visitor, &format!("/hub {next}"));
            }
            assert_eq!(walk(&mut predictor, round + 999, "/hub").unwrap(), favourite);
        }
    }
}
