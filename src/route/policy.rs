//! The four ways to choose among the caches that could take a request.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use smallvec::SmallVec;

use super::estimate::Millis;
use super::popularity::Popularity;
use super::{Member, Reason};
use crate::digest::Rank;
use crate::url::Key;

/// Costs closer than this share of a miss count as equal.
const TIE_SHARE: f32 = 0.25;

/// Each past trip to another site stands for so many that a near copy would save.
const SAVED_PER_FAR_TRIP: f32 = 2.0;

/// The paper leaves its threshold open.
const THESIS_THRESHOLD: Millis = 20.0;

/// Round trips closer than this differ only by noise.
const SAME_DISTANCE: Millis = 1.0;

/// Caches whose round trips differ by no more are at one site. A busy host adds a few milliseconds.
const SAME_SITE: Millis = 5.0;

/// A way to choose. Its name in kebab case is what the config takes.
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
    /// Read once, so that one decision sees one value.
    pub rtt: Millis,
    pub has_digest: bool,
    /// What its digest says.
    pub listed: Option<Rank>,
    /// Whether we lately sent it the object.
    pub placed: bool,
}

impl Offer<'_> {
    pub fn rank(&self) -> Option<Rank> {
        self.listed.or(self.placed.then_some(Rank::LOWEST))
    }

    /// Whether it is at a site beyond the one that is `rtt` away.
    pub fn is_beyond(&self, rtt: Millis) -> bool {
        is_beyond(self.rtt, rtt)
    }
}

/// What is known of a request, apart from the caches.
#[derive(Clone, Copy)]
pub(super) struct Demand<'a> {
    pub key: Key,
    /// Since the router's start.
    pub now: Duration,
    pub popularity: &'a Popularity,
    /// What a miss costs, over the whole farm.
    pub miss: Millis,
}

pub(super) type Chosen<'a> = Option<(Offer<'a>, Reason)>;

impl Policy {
    pub(super) fn choose<'a>(self, demand: Demand<'_>, offers: &[Offer<'a>]) -> Chosen<'a> {
        match self {
            Self::LbL5 => soonest(demand, offers),
            Self::Thesis => as_in_the_paper(demand, offers),
            Self::Hash => Some((*home(demand.key, offers.iter())?, Reason::Home)),
            Self::Local => {
                let near = within(SAME_DISTANCE, offers, |offer| offer.rtt);
                Some((*home(demand.key, near.iter().map(|it| it.0))?, Reason::Nearest))
            }
        }
    }
}

fn soonest<'a>(
    Demand { key, now, popularity, miss }: Demand<'_>,
    offers: &[Offer<'a>],
) -> Chosen<'a> {
    let heat = popularity.heat(key);
    let nearest_holder = nearest(offers.iter().filter(|offer| offer.rank().is_some()));
    let price_of_a_copy = |&Offer { member, rtt, .. }: &Offer<'_>| {
        // A cache's own miss cost counts only past twice the farm's: below that it is mostly
        // the luck of which objects it fetched. A hot object repays a second copy sooner.
        let fetch = miss.max(member.miss.get() - miss) / heat;
        let far_holder = nearest_holder.filter(|holder| holder.is_beyond(rtt));
        let saved = far_holder.map_or(0.0, |holder| {
            (holder.rtt - rtt) * SAVED_PER_FAR_TRIP * popularity.far_trips(key)
        });
        (fetch - saved).max(0.0)
    };
    let mut cheap = within(TIE_SHARE * miss / heat, offers, |offer| {
        let copy = if offer.rank().is_some() { 0.0 } else { price_of_a_copy(offer) };
        offer.member.wait(now, offer.rtt) + copy
    });
    // The margin is for noise, and distance is none. But where no digest will show other sites
    // an object's only copy, they can find it only at its home.
    let nearest_cheap = nearest(cheap.iter().map(|it| it.0))?;
    if nearest_cheap.has_digest || nearest_holder.is_some() {
        cheap.retain(|(offer, _)| !offer.is_beyond(nearest_cheap.rtt));
    }
    let top_rank = cheap.iter().map(|(offer, _)| offer.rank()).max()?;
    let chosen = home(key, cheap.iter().map(|it| it.0).filter(|offer| offer.rank() == top_rank))?;

    let is_home = || {
        cheap.len() == offers.len()
            || home(key, offers.iter()).is_some_and(|it| it.index == chosen.index)
    };
    let reason = match (chosen.listed, chosen.placed) {
        (Some(_), _) => Reason::Digest,
        (None, true) => Reason::Placed,
        _ if nearest_holder.is_none() && is_home() => Reason::Home,
        _ => Reason::Cheaper,
    };
    Some((*chosen, reason))
}

/// Knows only what reports said: nothing of its own requests since, and no homes.
fn as_in_the_paper<'a>(demand: Demand<'_>, offers: &[Offer<'a>]) -> Chosen<'a> {
    let quick = within(THESIS_THRESHOLD, offers, |offer| {
        let member = offer.member;
        // One round trip to connect, and one for the request.
        let wait = 2.0 * offer.rtt + member.hit.get() * (1.0 + member.polled.load(Relaxed) as f32);
        if offer.listed.is_some() { wait } else { wait + demand.miss }
    });
    let (chosen, _) =
        quick.iter().min_by(|a, b| b.0.listed.cmp(&a.0.listed).then(a.1.total_cmp(&b.1)))?;
    Some((**chosen, if chosen.listed.is_some() { Reason::Digest } else { Reason::Cheaper }))
}

pub(super) fn is_beyond(rtt: Millis, other: Millis) -> bool {
    rtt > other + SAME_SITE
}

/// The offers that cost at most `margin` more than the cheapest, with their costs.
fn within<'o, 'a>(
    margin: Millis,
    offers: &'o [Offer<'a>],
    cost: impl Fn(&Offer<'a>) -> Millis,
) -> SmallVec<[(&'o Offer<'a>, Millis); 16]> {
    let mut priced: SmallVec<[_; 16]> = offers.iter().map(|offer| (offer, cost(offer))).collect();
    let least = priced.iter().map(|it| it.1).fold(f32::INFINITY, f32::min);
    priced.retain(|it| it.1 <= least + margin);
    priced
}

pub(super) fn nearest<'o, 'a>(
    offers: impl Iterator<Item = &'o Offer<'a>>,
) -> Option<&'o Offer<'a>> {
    offers.min_by(|a, b| a.rtt.total_cmp(&b.rtt))
}

pub(super) fn home<'o, 'a>(
    key: Key,
    offers: impl Iterator<Item = &'o Offer<'a>>,
) -> Option<&'o Offer<'a>> {
    let scored = offers.map(|offer| (offer, offer.member.score(key)));
    Some(scored.max_by(|a, b| a.1.compare(&b.1))?.0)
}
