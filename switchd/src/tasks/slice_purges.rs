//! Which slices of a file one cache may have. A cache purges one name at a time.

use std::num::NonZeroU32;
use std::sync::Arc;

use lbl5::digest::Digest;
use lbl5::transfer::Slicing;
use lbl5::url::Url;

use crate::generation::Generation;
use crate::rules::slicings_of;

/// If a file's length is not known, a digest is searched for so many of its slices.
const MAX_SEARCHED: u64 = 1 << 17;

/// The search lets other tasks run after so many.
const SEARCHED_AT_ONCE: u64 = 1 << 10;

#[derive(Default)]
pub(super) struct StoredSlices {
    /// How the file is cut, and the numbers of the slices to purge.
    pub to_purge: Vec<(Slicing, Box<dyn Iterator<Item = u64> + Send>)>,
    /// A rule slices the file, and nothing says how many slices there are.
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
            let numbers: Box<dyn Iterator<Item = u64> + Send> = match (len, &digest) {
                // An origin can state any length, and the purge must end.
                (Some(len), _) if slicing.count(len) <= 8 * MAX_SEARCHED => {
                    Box::new(0..slicing.count(len))
                }
                (_, Some(digest)) => Box::new(search(digest, slicing, file).await.into_iter()),
                (_, None) => {
                    found.has_unknown_length = true;
                    Box::new(0..1)
                }
            };
            found.to_purge.push((slicing, numbers));
        }
        found
    }
}

/// The first slice is always among them, since a digest is some seconds old.
async fn search(digest: &Arc<Digest>, slicing: Slicing, file: Url<'_>) -> Vec<u64> {
    let mut numbers = vec![0];
    for index in 1..MAX_SEARCHED {
        numbers.extend(digest.lookup(slicing.key(file, index)).map(|_| index));
        if index % SEARCHED_AT_ONCE == 0 {
            tokio::task::yield_now().await;
        }
    }
    numbers
}
