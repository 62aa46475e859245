//! Which slices of a file one cache may have. A cache purges one name at a time.

use std::iter::Chain;
use std::num::NonZeroU32;
use std::ops::Range;
use std::vec;

use lbl5::digest::Digest;
use lbl5::transfer::Slicing;
use lbl5::url::Url;

use crate::generation::Generation;
use crate::rules::slicings_of;

/// An origin can state any length, and a purge must end.
const MAX_PURGED: u64 = 1 << 20;

/// A digest is searched for so many of a file's slices.
const MAX_SEARCHED: u64 = 1 << 17;

/// The search lets other tasks run after so many.
const SEARCHED_AT_ONCE: u64 = 1 << 10;

type Numbers = Chain<Range<u64>, vec::IntoIter<u64>>;

#[derive(Default)]
pub(super) struct StoredSlices {
    /// How the file is cut, and the numbers of the slices to purge.
    pub to_purge: Vec<(Slicing, Numbers)>,
    /// A rule slices the file, and nothing says how many slices there are, or they are too many.
    pub has_unknown_length: bool,
    /// The cache has cut the file by itself, and not in a way that can be found out.
    pub has_unknown_slicing: bool,
}

impl StoredSlices {
    pub async fn find(generation: &Generation, cache: usize, file: Url<'_>) -> Self {
        let digest = generation.farm.digest(cache);
        let lists = |key| digest.as_ref().is_some_and(|it| it.lookup(key).is_some());
        let mut slicings = Vec::from_iter(slicings_of(&generation.config, file));
        let mut found = Self::default();
        if lists(file.key()) && lists(Slicing::any_marker(file)) {
            let sizes = (10..=30).filter_map(|power| NonZeroU32::new(1 << power)).map(Slicing::new);
            let own =
                Vec::from_iter(sizes.chain(slicings.clone()).filter(|it| lists(it.marker(file))));
            found.has_unknown_slicing = own.is_empty();
            slicings.extend(own);
        }
        slicings.sort_by_key(|it| it.size());
        slicings.dedup();
        let len = generation.farm.size_of(file.key());
        for slicing in slicings {
            let count = len.map(|len| slicing.count(len));
            found.has_unknown_length |=
                count > Some(MAX_PURGED) || (count.is_none() && digest.is_none());
            // The first slice is always purged, since a digest is some seconds old.
            let known = 0..count.unwrap_or(1).clamp(1, MAX_PURGED);
            // The cache may have slices of a longer version too.
            let mut listed = Vec::new();
            if let Some(digest) = digest.as_ref().filter(|it| it.objects() > 0) {
                listed = search(digest, slicing, file, known.end).await;
            }
            let numbers = known.chain(listed);
            found.to_purge.push((slicing, numbers));
        }
        found
    }
}

async fn search(digest: &Digest, slicing: Slicing, file: Url<'_>, first: u64) -> Vec<u64> {
    let mut numbers = Vec::new();
    for index in first..MAX_SEARCHED {
        numbers.extend(digest.lookup(slicing.key(file, index)).map(|_| index));
        if index % SEARCHED_AT_ONCE == 0 {
            tokio::task::yield_now().await;
        }
    }
    numbers
}
