//! When each tag was last invalidated, so that work begun before an invalidation is not cached
//! after it.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::block::Tag;

pub const MAX_TAGS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

/// A point in time, measured as the number of invalidations so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Epoch(u64);

pub struct History {
    now: Epoch,
    latest: LruCache<Tag, Epoch>,
    /// Any tag may have been invalidated up to this epoch.
    forgotten: Epoch,
}

impl Default for History {
    fn default() -> Self {
        Self { now: Epoch(0), latest: LruCache::new(MAX_TAGS), forgotten: Epoch(0) }
    }
}

impl History {
    pub fn now(&self) -> Epoch {
        self.now
    }

    pub fn note(&mut self, tag: Tag) {
        self.now.0 += 1;
        if tag == Tag::EVERYTHING {
            self.latest.clear();
            self.forgotten = self.now;
        } else if let Some((_, then)) = self.latest.push(tag, self.now).filter(|it| it.0 != tag) {
            self.forgotten = then;
        }
    }

    /// Whether none of the tags was invalidated after `since`. A yes is always right. A no can be
    /// wrong only once [`MAX_TAGS`] other tags have been noted.
    pub fn is_untouched(&self, tags: &[Tag], since: Epoch) -> bool {
        self.forgotten <= since
            && tags.iter().all(|tag| self.latest.peek(tag).is_none_or(|then| *then <= since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_tags_do_not_touch_one_until_it_would_be_forgotten() {
        let mut history = History::default();
        let [quiet, changed] = ["a", "b"].map(Tag::name);
        let before = history.now();
        history.note(changed);
        let after = history.now();
        (1..MAX_TAGS.get()).for_each(|other| history.note(Tag::dependency(other)));
        assert!(
            history.is_untouched(&[quiet], before) && !history.is_untouched(&[changed], before)
        );
        history.note(Tag::dependency("one too many"));
        assert!(
            history.is_untouched(&[changed], after) && !history.is_untouched(&[changed], before)
        );
    }
}
