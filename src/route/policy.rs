//! The four ways to choose among the caches that could take a request.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use smallvec::SmallVec;

use super::estimate::Millis;
use super::popularity::Popularity;
use super::{Criterion, Member, Reason};
use crate::digest::Rank;
use crate::url::Key;

/// Costs closer than this share of a miss count as equal.
const TIE_SHARE: f32 = 0.25;

/// Each past request to another site predicts this many that a near copy would save.
const SAVED_PER_FAR_TRIP: f32 = 2.0;

/// The paper does not give a value for its threshold.
const THESIS_THRESHOLD: Millis = 20.0;

/// Round trips closer than this differ only by noise.
const SAME_DISTANCE: Millis = 1.0;

/// Caches whose round trips differ by at most this are at one site. A busy host adds a few
/// milliseconds.
const SAME_SITE: Millis = 5.0;

/// A way to choose a cache. The config takes the variant's name in kebab case.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Policy {
    /// The cache that should answer soonest, by learned costs, with ties settled by the hash.
    #[default]
    LbL5,
    /// The paper's four steps as written, for comparison.
    Thesis,
    /// Weighted rendezvous hashing alone.
    Hash,
    /// The nearest cache.
    Local,
}

/// A cache that could take the request.
#[derive(Clone, Copy)]
pub(super) struct Offer<'a> {
    pub index: usize,
    pub member: &'a Member,
    /// The round trip is read once, so that one decision sees one value.
    pub rtt: Millis,
    /// `wait` and `fetch` are the two parts of the cost, which the policy fills in.
    pub wait: Millis,
    pub fetch: Millis,
    pub has_digest: bool,
    /// The object's rank in the cache's digest.
    pub listed: Option<Rank>,
    /// Whether this switch lately sent the object to the cache.
    pub placed: bool,
}

impl Offer<'_> {
    pub fn rank(&self) -> Option<Rank> {
        self.listed.or(self.placed.then_some(Rank::LOWEST))
    }

    fn cost(&self) -> Millis {
        self.wait + self.fetch
    }

    /// Whether the cache is at a farther site than one that is `rtt` away.
    pub fn is_beyond(&self, rtt: Millis) -> bool {
        is_beyond(self.rtt, rtt)
    }
}

/// What is known of a request, apart from the caches.
#[derive(Clone, Copy)]
pub(super) struct RequestContext<'a> {
    pub key: Key,
    /// The time since the router started.
    pub now: Duration,
    pub heat: f32,
    pub popularity: &'a Popularity,
    /// What a miss costs, over the whole farm.
    pub miss: Millis,
    /// How many times as much a second copy costs, for its size.
    pub weight: f32,
}

pub(super) type Offers<'a> = SmallVec<[Offer<'a>; 16]>;
pub(super) type Chosen<'a> = Option<(Offer<'a>, Reason)>;

/// A callback that is given each test, and the offers that are about to take it.
pub(super) trait Observer: FnMut(Criterion, &[Offer<'_>]) {}
impl<F: FnMut(Criterion, &[Offer<'_>])> Observer for F {}

impl Policy {
    /// Removes the losers from `offers` as it goes.
    pub(super) fn choose<'a>(
        self,
        context: RequestContext<'_>,
        offers: &mut Offers<'a>,
        observe: &mut impl Observer,
    ) -> Chosen<'a> {
        let reason = match self {
            Self::LbL5 => return choose_soonest(context, offers, observe),
            Self::Thesis => return choose_by_thesis(context, offers, observe),
            Self::Hash => Reason::Home,
            Self::Local => {
                observe(Criterion::Distance, offers);
                keep_within(SAME_DISTANCE, offers, |offer| offer.rtt);
                Reason::Nearest
            }
        };
        observe(Criterion::Hash, offers);
        Some((*home(context.key, offers.iter())?, reason))
    }
}

fn choose_soonest<'a>(
    RequestContext { key, now, heat, popularity, miss, weight }: RequestContext<'_>,
    offers: &mut Offers<'a>,
    observe: &mut impl Observer,
) -> Chosen<'a> {
    let nearest_holder = least_rtt(offers.iter().filter(|offer| offer.rank().is_some()));
    let is_held = nearest_holder.is_finite();
    let new_object_home = if is_held { None } else { home(key, offers.iter()).copied() };
    let price_of_a_copy = |&Offer { member, rtt, .. }: &Offer<'_>| {
        // A cache's own miss cost counts only beyond twice the farm's, because smaller differences
        // are mostly the luck of which objects it fetched. A hot object repays a second copy
        // sooner.
        let fetch = weight * miss.max(member.miss.get() - miss) / heat;
        if !(is_held && is_beyond(nearest_holder, rtt)) {
            return fetch;
        }
        (fetch - (nearest_holder - rtt) * SAVED_PER_FAR_TRIP * popularity.far_trips(key)).max(0.0)
    };
    let offered = offers.len();
    for offer in offers.iter_mut() {
        offer.wait = offer.member.wait(now, offer.rtt);
        offer.fetch = if offer.rank().is_some() { 0.0 } else { price_of_a_copy(offer) };
    }
    observe(Criterion::Cost, offers);
    keep_within(TIE_SHARE * miss / heat, offers, Offer::cost);
    // The margin above allows for noise, but distance is real, so the nearest site wins. The
    // exception is a new object that no digest would list: other sites can find it only at its
    // home.
    let nearest = least_rtt(offers.iter());
    if is_held || offers.iter().find(|offer| offer.rtt == nearest)?.has_digest {
        observe(Criterion::Distance, offers);
        keep(offers, |offer| !offer.is_beyond(nearest));
    }
    if let Some(home) = new_object_home
        && (offers.len() == offered || offers.iter().any(|offer| offer.index == home.index))
    {
        observe(Criterion::Hash, offers);
        return Some((home, Reason::Home));
    }
    let top_rank = offers.iter().map(Offer::rank).max()?;
    observe(Criterion::Rank, offers);
    keep(offers, |offer| offer.rank() == top_rank);
    observe(Criterion::Hash, offers);
    let chosen = home(key, offers.iter())?;
    let reason = match (chosen.listed, chosen.placed) {
        (Some(_), _) => Reason::Digest,
        (None, true) => Reason::Placed,
        (None, false) => Reason::Cheaper,
    };
    Some((*chosen, reason))
}

/// The paper's policy uses only the caches' reports. It knows nothing of placements or homes.
fn choose_by_thesis<'a>(
    context: RequestContext<'_>,
    offers: &mut Offers<'a>,
    observe: &mut impl Observer,
) -> Chosen<'a> {
    for offer in offers.iter_mut() {
        let member = offer.member;
        // One round trip to connect, and one for the request.
        offer.wait =
            2.0 * offer.rtt + member.hit.get() * (1.0 + member.polled.load(Relaxed) as f32);
        offer.fetch = if offer.listed.is_some() { 0.0 } else { context.miss };
    }
    observe(Criterion::Cost, offers);
    keep_within(THESIS_THRESHOLD, offers, Offer::cost);
    observe(Criterion::Rank, offers);
    let chosen =
        offers.iter().min_by(|a, b| b.listed.cmp(&a.listed).then(a.cost().total_cmp(&b.cost())))?;
    Some((*chosen, if chosen.listed.is_some() { Reason::Digest } else { Reason::Cheaper }))
}

pub(super) fn is_beyond(rtt: Millis, other: Millis) -> bool {
    rtt > other + SAME_SITE
}

/// Keeps the offers whose `measure` is at most `margin` over the least.
fn keep_within<'a>(
    margin: Millis,
    offers: &mut Offers<'a>,
    measure: impl Fn(&Offer<'a>) -> Millis,
) {
    let least = least(offers.iter().map(&measure));
    keep(offers, |offer| measure(offer) <= least + margin);
}

/// Works like `retain`, but does not branch on the predicate, which is too random to predict.
pub(super) fn keep<'a>(offers: &mut Offers<'a>, wanted: impl Fn(&Offer<'a>) -> bool) {
    let all = offers.as_mut_slice();
    let mut kept = all.iter().take_while(|offer| wanted(offer)).count();
    for next in kept + 1..all.len() {
        all[kept] = all[next];
        kept += usize::from(wanted(&all[next]));
    }
    offers.truncate(kept);
}

/// Returns infinity if there are no offers.
pub(super) fn least_rtt<'o, 'a: 'o>(offers: impl Iterator<Item = &'o Offer<'a>>) -> Millis {
    least(offers.map(|offer| offer.rtt))
}

fn least(times: impl Iterator<Item = Millis>) -> Millis {
    times.fold(f32::INFINITY, |least, time| if time < least { time } else { least })
}

pub(super) fn home<'o, 'a>(
    key: Key,
    offers: impl Iterator<Item = &'o Offer<'a>>,
) -> Option<&'o Offer<'a>> {
    let scored = offers.map(|offer| (offer, offer.member.score(key)));
    Some(scored.max_by(|a, b| a.1.compare(&b.1))?.0)
}
