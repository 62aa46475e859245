use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::dispatch::{Awaiting, Dispatch};
use super::estimate::{Estimate, Millis, millis};
use super::large::{self, USUAL_SIZE};
use super::member::FIRST_MISS_COST;
use super::placements::{Event, Placement, Placements};
use super::policy::{Observer, Offer, Offers, RequestContext, home, is_beyond, keep, least_rtt};
use super::popularity::{Popularity, Trip};
use super::sizes::Sizes;
use super::{CacheSet, Candidate, Criterion, MAX_CACHES, Member, Policy, Reason};
use crate::digest::find_holders;
use crate::url::Key;

/// Each second, estimates move this share of the way to the farm's, so that a cache which was
/// slow once, and so gets no requests to learn from, is tried again.
const DRIFT: f32 = 0.02;

/// For this many seconds after a cache has failed a request, no new copy of that object is made.
const SECONDS_WITH_HOLDERS: u32 = 10;

/// How a [`Router`] behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RouterSettings {
    /// How to choose.
    pub policy: Policy,
    /// How long an object counts as held where it was sent, though the digest lacks it.
    pub placement_lifetime: Duration,
    /// The least that a miss is taken to cost. However near the origin is, a second copy costs
    /// the farm room and the origin work, and noise must not decide to make one.
    pub min_miss_cost: Duration,
}

impl Default for RouterSettings {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            placement_lifetime: Duration::from_secs(30),
            min_miss_cost: Duration::from_millis(100),
        }
    }
}

/// Chooses caches, and learns from how they answer.
#[derive(Debug)]
pub struct Router {
    settings: RouterSettings,
    started: Instant,
    popularity: Arc<Popularity>,
    placements: Arc<Placements>,
    pub(super) sizes: Arc<Sizes>,
    miss: Arc<Estimate>,
    next_tag: Arc<AtomicU16>,
}

/// Where a request should go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Choice {
    /// The cache's position in the farm.
    pub index: usize,
    /// Why that cache was chosen.
    pub reason: Reason,
    /// Whether the cache is thought to hold the object.
    pub expects_hit: bool,
    /// Whether the cache's digest has the object, or `None` if the cache has no digest.
    pub listed: Option<bool>,
    pub(super) trip: Trip,
}

impl Router {
    /// A router that has learned nothing. Its tables take 4 MiB.
    pub fn new(now: Instant, settings: RouterSettings) -> Self {
        Self {
            settings,
            started: now,
            popularity: Popularity::new().into(),
            placements: Placements::new().into(),
            sizes: Arc::default(),
            miss: Estimate::new(FIRST_MISS_COST).into(),
            next_tag: Arc::default(),
        }
    }

    /// A router with new settings, which shares its members and everything learned with this one.
    pub fn with_settings(&self, settings: RouterSettings) -> Self {
        Self {
            settings,
            started: self.started,
            popularity: self.popularity.clone(),
            placements: self.placements.clone(),
            sizes: self.sizes.clone(),
            miss: self.miss.clone(),
            next_tag: self.next_tag.clone(),
        }
    }

    /// Adds a cache. Its share of objects' homes is in proportion to `weight`, which must be
    /// positive.
    pub fn add_member(&self, name: &str, weight: f64) -> Arc<Member> {
        Arc::new(Member::new(name, weight, self.next_tag.fetch_add(1, Relaxed)))
    }

    /// Forgets what was sent to a cache that has lost its contents.
    pub fn forget_placements(&self, member: &Member) {
        member.tag.store(self.next_tag.fetch_add(1, Relaxed), Relaxed);
    }

    /// The best live cache outside `excluded`, if there is one. The router's state does not change.
    pub fn choose(
        &self,
        now: Instant,
        key: Key,
        farm: &[Candidate],
        excluded: &CacheSet,
    ) -> Option<Choice> {
        self.choose_observed(now, key, false, farm, excluded, &mut |_, _| {})
    }

    pub(super) fn choose_observed(
        &self,
        now: Instant,
        key: Key,
        has_range: bool,
        farm: &[Candidate],
        excluded: &CacheSet,
        observe: &mut impl Observer,
    ) -> Option<Choice> {
        // Both tables are too large to stay in the processor's cache.
        self.popularity.prefetch(key);
        self.placements.prefetch(key);
        let now = self.uptime(now);
        let mut offers = Offers::new();
        let has_lately_failed = self.collect_offers(now, key, farm, &mut offers);
        observe(Criterion::Availability, &offers);
        keep(&mut offers, |offer| farm[offer.index].live && !excluded.contains(offer.index));
        if has_lately_failed && self.settings.policy == Policy::LbL5 {
            self.keep_healthy_holders(key, &mut offers, observe);
        }
        let size = self.sizes.get(key);
        let is_bulk = has_range || large::is_large(size);
        let mut policy = self.settings.policy;
        let is_bound =
            is_bulk && policy == Policy::LbL5 && large::keep_holders(now, &mut offers, observe);
        if is_bound && !has_range {
            large::keep_least_busy(&mut offers, observe);
        }
        // Holders of ranges may each have different ones, so every request must find the same holder.
        if is_bound && has_range {
            policy = Policy::Hash;
        }
        let has_room =
            |offer: &Offer<'_>| offer.member.has_room_for_a_miss() || offer.rank().is_some();
        if self.settings.policy == Policy::LbL5 && offers.iter().any(has_room) {
            observe(Criterion::SlowStart, &offers);
            keep(&mut offers, has_room);
        }
        let nearest = least_rtt(offers.iter());
        let is_new_object = offers.iter().all(|offer| offer.rank().is_none());
        let heat = self.popularity.heat(key);
        let weight = size
            .filter(|_| !is_new_object)
            .map_or(1.0, |size| (size as f32 / USUAL_SIZE as f32).max(1.0));
        let context = RequestContext {
            key,
            now,
            heat,
            popularity: &self.popularity,
            miss: self.miss_cost(),
            weight,
        };
        let (offer, reason) = policy.choose(context, &mut offers, observe)?;
        let reason = match offer.listed {
            _ if !is_bound => reason,
            Some(_) => Reason::Digest,
            None => Reason::Placed,
        };
        Some(Choice {
            index: offer.index,
            reason,
            expects_hit: offer.rank().is_some(),
            listed: offer.has_digest.then_some(offer.listed.is_some()),
            trip: Trip { is_far: offer.is_beyond(nearest), is_new_object, is_bulk },
        })
    }

    /// The origin may be down, and then only a cache that has the object can answer.
    #[cold]
    fn keep_healthy_holders(&self, key: Key, offers: &mut Offers<'_>, observe: &mut impl Observer) {
        let is_healthy = |offer: &Offer<'_>| {
            self.holds(key, offer) && !self.placement(key, offer).is_some_and(Placement::has_failed)
        };
        if offers.iter().any(is_healthy) {
            observe(Criterion::Holding, offers);
            keep(offers, is_healthy);
        }
    }

    /// The caches, live or not, that could answer for the object without the origin: those whose
    /// digest has it, and those that have answered for it. A digest may leave out a stale copy.
    pub fn holders(&self, now: Instant, key: Key, farm: &[Candidate]) -> CacheSet {
        let mut offers = Offers::new();
        self.collect_offers(self.uptime(now), key, farm, &mut offers);
        offers.iter().filter(|offer| self.holds(key, offer)).map(|offer| offer.index).collect()
    }

    fn holds(&self, key: Key, offer: &Offer<'_>) -> bool {
        offer.listed.is_some() || self.placement(key, offer).is_some_and(Placement::was_answered)
    }

    fn placement(&self, key: Key, offer: &Offer<'_>) -> Option<Placement> {
        let tag = offer.member.tag.load(Relaxed);
        self.placements.recall(key).find(|placement| placement.tag() == tag)
    }

    /// The caches, live or not, that may hold a fresh copy: those with no digest, those whose
    /// digest has the object, those that this switch lately sent it to, and its home, where other
    /// switches may have sent it. Any other cache may still serve a stale copy, so do not use this
    /// for purging.
    pub fn possible_holders(&self, now: Instant, key: Key, farm: &[Candidate]) -> CacheSet {
        let mut offers = Offers::new();
        self.collect_offers(self.uptime(now), key, farm, &mut offers);
        let home = home(key, offers.iter().filter(|offer| farm[offer.index].live));
        let holders = offers.iter().filter(|offer| offer.rank().is_some() || !offer.has_digest);
        holders.chain(home).map(|offer| offer.index).collect()
    }

    /// Notes that the cache has the object, or is about to.
    pub fn note_holder(&self, now: Instant, key: Key, member: &Member) {
        self.place(now, key, member, Event::Answered);
    }

    /// Notes that the cache has sent a complete response that is not an error.
    pub fn note_answer(&self, now: Instant, dispatch: &Dispatch) {
        if !dispatch.is_known_holder {
            self.place(now, dispatch.key, &dispatch.member, Event::Answered);
        }
    }

    /// Notes that the cache has failed the request, or cut its response.
    pub fn note_failure(&self, now: Instant, dispatch: &mut Dispatch) {
        self.place(now, dispatch.key, &dispatch.member, Event::Failed);
        dispatch.is_known_holder = false;
    }

    fn place(&self, now: Instant, key: Key, member: &Member, event: Event) -> Placement {
        let second = self.uptime(now).as_secs() as u32;
        self.placements.record(key, member.tag.load(Relaxed), second, event)
    }

    /// Notes that a request is on its way to `member`. The request counts as in flight until the
    /// [`Dispatch`] is dropped.
    pub fn dispatch(
        &self,
        now: Instant,
        key: Key,
        member: &Arc<Member>,
        choice: Choice,
    ) -> Dispatch {
        let is_bulk = choice.trip.is_bulk;
        if !is_bulk {
            self.popularity.count(key, choice.trip);
        }
        let uptime = self.uptime(now);
        let tag = member.tag.load(Relaxed);
        let placement = self.placements.record(key, tag, uptime.as_secs() as u32, Event::Sent);
        let is_known_holder = placement.was_answered();
        let queue = member.queue();
        member.in_flight.fetch_add(1, Relaxed);
        let awaiting = if choice.expects_hit { Awaiting::Hit } else { Awaiting::Miss };
        let awaiting = Some(awaiting).filter(|_| !is_bulk);
        awaiting.inspect(|it| _ = it.count_at(member).fetch_add(1, Relaxed));
        if awaiting == Some(Awaiting::Hit) {
            member.silence.note_expected_hit(uptime, key);
        }
        Dispatch {
            member: member.clone(),
            key,
            is_known_holder,
            sent: now,
            queue,
            awaiting,
            sending: 0,
        }
    }

    /// Learns from a response's first byte, or from a timeout. An error that came quickly says
    /// nothing of speed: drop its [`Dispatch`] without this call.
    pub fn learn(&self, now: Instant, dispatch: &mut Dispatch) {
        let awaited = dispatch.stop_waiting();
        let member = &dispatch.member;
        let taken = millis(now.saturating_duration_since(dispatch.sent)) - member.rtt.get();
        let turns = 1.0 + dispatch.queue as f32;
        member.silence.end();
        match awaited {
            Some(Awaiting::Hit) => member.learn_hit(taken, turns, self.miss.get()),
            Some(Awaiting::Miss) => {
                let fetch = taken - member.hit.get() * turns;
                member.miss.learn(fetch);
                self.miss.learn(fetch);
                member.widen_miss_window();
            }
            None => {}
        }
    }

    /// Updates the farm-wide estimates. Call this once a second.
    pub fn tick(&self, farm: &[Candidate]) {
        let digests = farm.iter().filter_map(|cache| cache.digest.as_ref());
        self.popularity.set_farm_objects(digests.map(|digest| u64::from(digest.objects())).sum());

        let mut hits: Vec<Millis> = farm.iter().map(|cache| cache.member.hit.get()).collect();
        hits.sort_by(f32::total_cmp);
        // This takes the lower median, or else the slower of two caches would never drift back.
        let Some(&median) = hits.get(hits.len().saturating_sub(1) / 2) else { return };
        for Candidate { member, .. } in farm {
            member.hit.approach(median, DRIFT);
            member.miss.approach(self.miss.get(), DRIFT);
        }
    }

    /// Adds one offer for each cache, in the farm's order. Returns true if any has lately failed
    /// the object.
    pub(super) fn collect_offers<'a>(
        &self,
        uptime: Duration,
        key: Key,
        farm: &'a [Candidate],
        offers: &mut Offers<'a>,
    ) -> bool {
        let farm = farm.get(..MAX_CACHES).unwrap_or(farm);
        offers.extend(farm.iter().enumerate().map(|(index, Candidate { member, digest, .. })| {
            Offer {
                index,
                member,
                rtt: member.rtt.get(),
                wait: 0.0,
                fetch: 0.0,
                has_digest: digest.is_some(),
                listed: None,
                placed: false,
            }
        }));
        let offers = offers.as_mut_slice();
        find_holders(
            key,
            farm,
            |cache| cache.digest.as_deref(),
            |index, rank| offers[index].listed = Some(rank),
        );
        let mut has_lately_failed = false;
        for placement in self.placements.recall(key) {
            let tag = placement.tag();
            let age = placement.age(uptime.as_secs() as u32);
            if placement.has_failed() {
                has_lately_failed |= age < SECONDS_WITH_HOLDERS;
                continue;
            }
            let Some(offer) = offers.iter_mut().find(|offer| offer.member.tag.load(Relaxed) == tag)
            else {
                continue;
            };
            // With no digest to correct it, a placement at the home stands until it is
            // overwritten. Any other lapses when unused, so that switches agree again.
            offer.placed |= u64::from(age) < self.settings.placement_lifetime.as_secs()
                || (!offer.has_digest && is_home_at_its_site(offer.member, key, farm));
        }
        has_lately_failed
    }

    pub(super) fn policy(&self) -> Policy {
        self.settings.policy
    }

    fn miss_cost(&self) -> Millis {
        self.miss.get().max(millis(self.settings.min_miss_cost))
    }

    pub(super) fn uptime(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }
}

fn is_home_at_its_site(member: &Member, key: Key, farm: &[Candidate]) -> bool {
    let rtt = member.rtt.get();
    let score = member.score(key);
    let mut others = farm.iter().filter(|other| other.live).map(|other| &other.member);
    others.all(|other| is_beyond(other.rtt.get(), rtt) || other.score(key).compare(&score).is_le())
}
