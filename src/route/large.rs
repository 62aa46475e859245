//! Routing by bytes: large files, ranges of them, and their slices.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::estimate::Millis;
use super::policy::{Observer, Offer, Offers, home, keep};
use super::popularity::Trip;
use super::{CacheSet, Candidate, Choice, Criterion, Dispatch, Reason, Router};
use crate::url::Key;

/// A miss of up to this size costs what the router has learned. A larger one costs more in proportion.
pub(super) const USUAL_SIZE: u64 = 256 << 10;

/// No crowd repays a second copy of a file of this size.
pub const LARGE_SIZE: u64 = 4 << 20;

/// A holder that has been silent for so long may have hung, and no longer binds a request.
const HUNG: Millis = 2000.0;

/// A slice that is to be fetched.
#[derive(Clone, Copy, Debug)]
pub struct Slice {
    /// The cache key of the whole file.
    pub file: Key,
    /// The slice's own cache key.
    pub key: Key,
    /// Its number in the file.
    pub index: u64,
}

impl Router {
    /// As [`Self::choose`], for a request that has a `Range`. Many such requests may be one client's
    /// one download, so they stay with a holder, and do not make the object hot.
    pub fn choose_for_range(
        &self,
        now: Instant,
        key: Key,
        farm: &[Candidate],
        excluded: &CacheSet,
    ) -> Option<Choice> {
        self.choose_observed(now, key, true, farm, excluded, &mut |_, _| {})
    }

    /// A cache that has the slice, or else the one whose turn it is. The slices are dealt among the
    /// `members`, live or not, so that a cache which is away for a time moves only its own.
    pub fn choose_slice(
        &self,
        now: Instant,
        slice: Slice,
        farm: &[Candidate],
        members: &CacheSet,
        excluded: &CacheSet,
    ) -> Option<Choice> {
        let mut offers = Offers::new();
        self.collect_offers(self.uptime(now), slice.key, farm, &mut offers);
        keep(&mut offers, |offer| members.contains(offer.index));
        offers.sort_by(|a, b| b.member.score(slice.file).compare(&a.member.score(slice.file)));
        let turn = whose_turn(slice, &offers)?;
        keep(&mut offers, |offer| farm[offer.index].live && !excluded.contains(offer.index));
        if offers.iter().any(|offer| offer.rank().is_some()) {
            keep(&mut offers, |offer| offer.rank().is_some());
        }
        let offer = offers
            .iter()
            .find(|offer| offer.index == turn)
            .or_else(|| home(slice.key, offers.iter()))?;
        Some(Choice {
            index: offer.index,
            reason: match (offer.listed, offer.placed) {
                (Some(_), _) => Reason::Digest,
                (None, true) => Reason::Placed,
                (None, false) => Reason::Turn,
            },
            expects_hit: offer.rank().is_some(),
            listed: offer.has_digest.then_some(offer.listed.is_some()),
            trip: Trip { is_bulk: true, ..Trip::default() },
        })
    }

    /// Notes that the cache has begun to send `body` bytes. `total` is the whole object's length,
    /// unless the request is for a slice.
    #[inline]
    pub fn note_body(&self, dispatch: &mut Dispatch, body: u64, total: Option<u64>) {
        if body > USUAL_SIZE {
            dispatch.set_sending(body);
        }
        if let Some(total) = total.filter(|&total| total > USUAL_SIZE) {
            self.sizes.note(dispatch.key, total);
        }
    }

    /// Notes the size of a file that is fetched in slices.
    pub fn note_size(&self, file: Key, size: u64) {
        self.sizes.note(file, size);
    }

    /// The largest size that a large or sliced file is remembered to have had.
    pub fn size_of(&self, file: Key) -> Option<u64> {
        self.sizes.get(file)
    }
}

/// `offers` are in the file's own order. Where their weights differ, steps of the golden ratio give
/// each its share, and still spread neighbouring slices.
fn whose_turn(slice: Slice, offers: &[Offer<'_>]) -> Option<usize> {
    const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    let weight = |offer: &Offer<'_>| offer.member.weight.load(Relaxed);
    let first = offers.first()?;
    if offers.iter().all(|offer| weight(offer) == weight(first)) {
        return Some(offers[(slice.index % offers.len() as u64) as usize].index);
    }
    // The first slice is at the file's home, and the weights have chosen that.
    let position = slice.index.wrapping_mul(GOLDEN_STEP) as f64 / u64::MAX as f64;
    let mut left = position * offers.iter().map(|it| f64::from_bits(weight(it))).sum::<f64>();
    let is_reached = |offer: &&Offer<'_>| {
        left -= f64::from_bits(weight(offer));
        left < 0.0
    };
    Some(offers.iter().find(is_reached).unwrap_or(first).index)
}

pub(super) fn is_large(size: Option<u64>) -> bool {
    size >= Some(LARGE_SIZE)
}

/// Keeps only the holders, if there are any, and says whether there were.
#[cold]
pub(super) fn keep_holders(
    now: Duration,
    offers: &mut Offers<'_>,
    observe: &mut impl Observer,
) -> bool {
    let holds = |offer: &Offer<'_>| offer.rank().is_some() && offer.member.silence(now) < HUNG;
    let is_held = offers.iter().any(holds);
    if is_held {
        observe(Criterion::Size, offers);
        keep(offers, holds);
    }
    is_held
}

/// Of the holders of a whole file, those that have the fewest bytes to send are the least busy.
#[cold]
pub(super) fn keep_least_busy(offers: &mut Offers<'_>, observe: &mut impl Observer) {
    observe(Criterion::Sending, offers);
    let least = offers
        .iter()
        .min_by_key(|offer| offer.member.sending.load(Relaxed))
        .map(|offer| offer.index);
    let sending = |offer: &Offer<'_>| offer.member.sending.load(Relaxed);
    let limit = offers.iter().map(sending).min().unwrap_or_default();
    // The counts may change meanwhile, and one offer must stay.
    keep(offers, |offer| Some(offer.index) == least || sending(offer) <= limit);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::digest::{DigestBuilder, Holding};
    use crate::route::RouterSettings;
    use crate::url::tests::numbered_key;

    const MIB: u64 = 1 << 20;

    fn farm(router: &Router, names: &str) -> Vec<Candidate> {
        names.split(' ').map(|name| Candidate::new(router.add_member(name, 1.0))).collect()
    }

    fn holding(cache: &mut Candidate, keys: impl Iterator<Item = Key>) {
        let holdings: Vec<_> = keys.map(|key| Holding { key, requests: 1 }).collect();
        cache.digest = Some(Arc::new(DigestBuilder::new(16).build(&holdings)));
    }

    /// How many caches a crowd is sent to, when none of its requests has been answered.
    fn copies(size: u64, has_range: bool) -> usize {
        let now = Instant::now();
        let router = Router::new(now, RouterSettings::default());
        let farm = farm(&router, "a b c d");
        let key = numbered_key(0);
        let mut used = CacheSet::default();
        let mut send = |_| {
            let choice = match has_range {
                true => router.choose_for_range(now, key, &farm, &CacheSet::default()),
                false => router.choose(now, key, &farm, &CacheSet::default()),
            };
            let choice = choice.unwrap();
            used.insert(choice.index);
            let mut dispatch = router.dispatch(now, key, &farm[choice.index].member, choice);
            router.note_body(&mut dispatch, size, Some(size));
            dispatch
        };
        let _in_flight: Vec<_> = (0..500).map(&mut send).collect();
        used.count()
    }

    #[test]
    fn a_crowd_copies_a_small_object_but_neither_a_large_one_nor_ranges() {
        assert_eq!([copies(1000, false), copies(4 * MIB, false), copies(1000, true)], [4, 1, 1]);
    }

    #[test]
    fn the_holders_of_a_large_file_share_its_bytes() {
        let now = Instant::now();
        let router = Router::new(now, RouterSettings::default());
        let mut farm = farm(&router, "a b c d");
        let key = numbered_key(0);
        farm[..2].iter_mut().for_each(|cache| holding(cache, [key].into_iter()));
        let send = |_| {
            let choice = router.choose(now, key, &farm, &CacheSet::default()).unwrap();
            let mut dispatch = router.dispatch(now, key, &farm[choice.index].member, choice);
            router.note_body(&mut dispatch, 50 * MIB, Some(50 * MIB));
            dispatch
        };
        let in_flight: Vec<_> = (0..6).map(send).collect();
        let sending = || Vec::from_iter(farm.iter().map(|cache| cache.member.sending() / MIB));
        assert_eq!(sending(), [150, 150, 0, 0]);
        drop(in_flight);
        assert_eq!(sending(), [0; 4]);
    }

    #[test]
    fn slices_are_dealt_in_turn_and_stay_where_a_digest_has_them() {
        let now = Instant::now();
        let router = Router::new(now, RouterSettings::default());
        let mut farm = farm(&router, "a b c d e");
        let slice = |index: u32| Slice {
            file: numbered_key(0),
            key: numbered_key(index + 1),
            index: index.into(),
        };
        let deal = |farm: &[Candidate], members: usize| {
            let choose = |index| {
                router.choose_slice(
                    now,
                    slice(index),
                    farm,
                    &(0..members).collect(),
                    &CacheSet::default(),
                )
            };
            Vec::from_iter((0..40).map(|index| choose(index).unwrap().index))
        };
        let first = deal(&farm, 4);
        assert!(first.windows(4).all(|run| run.iter().copied().collect::<CacheSet>().count() == 4));

        farm[0].live = false;
        assert!(
            deal(&farm, 4)
                .iter()
                .zip(&first)
                .all(|(now, before)| (now == before) == (*before != 0))
        );
        farm[0].live = true;
        assert_ne!(deal(&farm, 5), first);
        for (index, cache) in farm.iter_mut().enumerate() {
            holding(
                cache,
                (0..40).filter(|&it| first[it as usize] == index).map(|it| slice(it).key),
            );
        }
        assert_eq!(deal(&farm, 5), first);

        farm.iter_mut().for_each(|cache| cache.digest = None);
        farm[0].member.set_weight(3.0);
        let share = deal(&farm, 2).into_iter().filter(|&cache| cache == 0).count();
        assert!((29..=31).contains(&share), "{share}");
    }
}
