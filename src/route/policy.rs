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
    /// By the policy's measure, once it has been priced.
    pub cost: Millis,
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
    pub heat: f32,
    pub popularity: &'a Popularity,
    /// What a miss costs, over the whole farm.
    pub miss: Millis,
}

pub(super) type Offers<'a> = SmallVec<[Offer<'a>; 16]>;
pub(super) type Chosen<'a> = Option<(Offer<'a>, Reason)>;

impl Policy {
    /// Narrows `offers` down on the way.
    pub(super) fn choose<'a>(self, demand: Demand<'_>, offers: &mut Offers<'a>) -> Chosen<'a> {
        match self {
            Self::LbL5 => soonest(demand, offers),
            Self::Thesis => as_in_the_paper(demand, offers),
            Self::Hash => Some((*home(demand.key, offers.iter())?, Reason::Home)),
            Self::Local => {
                keep_within(SAME_DISTANCE, offers, |offer| offer.rtt);
                Some((*home(demand.key, offers.iter())?, Reason::Nearest))
            }
        }
    }
}

fn soonest<'a>(
    Demand { key, now, heat, popularity, miss }: Demand<'_>,
    offers: &mut Offers<'a>,
) -> Chosen<'a> {
    let nearest_holder = least_rtt(offers.iter().filter(|offer| offer.rank().is_some()));
    let is_held = nearest_holder.is_finite();
    let newcomers_home = if is_held { None } else { home(key, offers.iter()).copied() };
    let price_of_a_copy = |&Offer { member, rtt, .. }: &Offer<'_>| {
        // A cache's own miss cost counts only past twice the farm's: below that it is mostly
        // the luck of which objects it fetched. A hot object repays a second copy sooner.
        let fetch = miss.max(member.miss.get() - miss) / heat;
        if !(is_held && is_beyond(nearest_holder, rtt)) {
            return fetch;
        }
        (fetch - (nearest_holder - rtt) * SAVED_PER_FAR_TRIP * popularity.far_trips(key)).max(0.0)
    };
    let offered = offers.len();
    keep_within(TIE_SHARE * miss / heat, offers, |offer| {
        let copy = if offer.rank().is_some() { 0.0 } else { price_of_a_copy(offer) };
        offer.member.wait(now, offer.rtt) + copy
    });
    // The margin is for noise, and distance is none. But where no digest will show other sites
    // an object's only copy, they can find it only at its home.
    let nearest = least_rtt(offers.iter());
    if is_held || offers.iter().find(|offer| offer.rtt == nearest)?.has_digest {
        keep(offers, |offer| !offer.is_beyond(nearest));
    }
    if let Some(home) = newcomers_home
        && (offers.len() == offered || offers.iter().any(|offer| offer.index == home.index))
    {
        return Some((home, Reason::Home));
    }
    let top_rank = offers.iter().map(Offer::rank).max()?;
    let chosen = home(key, offers.iter().filter(|offer| offer.rank() == top_rank))?;
    let reason = match (chosen.listed, chosen.placed) {
        (Some(_), _) => Reason::Digest,
        (None, true) => Reason::Placed,
        (None, false) => Reason::Cheaper,
    };
    Some((*chosen, reason))
}

/// Knows only what reports said: nothing of its own requests since, and no homes.
fn as_in_the_paper<'a>(demand: Demand<'_>, offers: &mut Offers<'a>) -> Chosen<'a> {
    keep_within(THESIS_THRESHOLD, offers, |offer| {
        let member = offer.member;
        // One round trip to connect, and one for the request.
        let wait = 2.0 * offer.rtt + member.hit.get() * (1.0 + member.polled.load(Relaxed) as f32);
        if offer.listed.is_some() { wait } else { wait + demand.miss }
    });
    let chosen =
        offers.iter().min_by(|a, b| b.listed.cmp(&a.listed).then(a.cost.total_cmp(&b.cost)))?;
    Some((*chosen, if chosen.listed.is_some() { Reason::Digest } else { Reason::Cheaper }))
}

pub(super) fn is_beyond(rtt: Millis, other: Millis) -> bool {
    rtt > other + SAME_SITE
}

/// Prices the offers, and keeps those that cost at most `margin` more than the cheapest.
fn keep_within<'a>(margin: Millis, offers: &mut Offers<'a>, cost: impl Fn(&Offer<'a>) -> Millis) {
    offers.iter_mut().for_each(|offer| offer.cost = cost(offer));
    let least = least(offers.iter().map(|offer| offer.cost));
    keep(offers, |offer| offer.cost <= least + margin);
}

/// As `retain`, but with no branch on the answer, which is as good as random.
pub(super) fn keep<'a>(offers: &mut Offers<'a>, wanted: impl Fn(&Offer<'a>) -> bool) {
    let all = offers.as_mut_slice();
    let mut kept = all.iter().take_while(|offer| wanted(offer)).count();
    for next in kept + 1..all.len() {
        all[kept] = all[next];
        kept += usize::from(wanted(&all[next]));
    }
    offers.truncate(kept);
}

/// Infinite if there are no offers.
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
