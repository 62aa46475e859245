//! One simulated switch. It routes by the product's router or by a rival policy, and always judges
//! health as the product does. It is `switchd`'s farm without the sockets and the locks.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lbl5::failover::{self, Candidates, Failure, FarmView, Verdict};
use lbl5::health::{Doubt, Health, RetryBudget, Standing, Strike};
use lbl5::icp::Event;
use lbl5::route::{CacheSet, Candidate, Dispatch, Router, RouterSettings, Slice};
use lbl5::url::Key;

use crate::clock::{Clock, Task};
use crate::rivals::Rival;

// The defaults of `switchd`.
const EJECTION_TIME: Duration = Duration::from_secs(5);
const RETRY_SHARE: f64 = 0.1;

pub struct Switch {
    router: Router,
    /// Chooses in the router's stead.
    rival: Option<Rival>,
    farm: Vec<Candidate>,
    live: CacheSet,
    loads: Vec<u32>,
    records: Vec<Record>,
    retries: RetryBudget,
    requests_since_tick: u64,
    doubt: Doubt,
    pub ejections: u32,
}

struct Record {
    health: Health,
    absent: bool,
    last_answer: Instant,
}

/// A request at a cache.
pub struct Attempt {
    pub state: failover::Attempt,
    dispatch: Option<Dispatch>,
}

/// How an attempt ended.
#[derive(PartialEq)]
pub enum Ending {
    Answered,
    TimedOut,
    Declined,
    Failed,
}

impl Switch {
    /// `caches` are their names, and the round trips that its health checks would measure.
    pub fn new<'a>(
        now: Instant,
        settings: RouterSettings,
        rival: Option<Rival>,
        caches: impl Iterator<Item = (&'a String, Duration)>,
    ) -> Self {
        let router = Router::new(now, settings);
        let candidate = |(name, rtt): (&String, _)| {
            let member = router.add_member(name, 1.0);
            member.set_rtt(rtt);
            Candidate::new(member)
        };
        let farm: Vec<Candidate> = caches.map(candidate).collect();
        let record =
            |_| Record { health: Health::new(EJECTION_TIME), absent: false, last_answer: now };
        Self {
            router,
            rival,
            live: (0..farm.len()).collect(),
            loads: vec![0; farm.len()],
            records: farm.iter().map(record).collect(),
            farm,
            retries: RetryBudget::new(RETRY_SHARE),
            requests_since_tick: 0,
            doubt: Doubt::default(),
            ejections: 0,
        }
    }

    pub fn keep_ticking<'a>(switch: &'a RefCell<Self>, clock: &'a Clock) -> Task<'a> {
        Box::pin(async {
            loop {
                clock.sleep(Duration::from_secs(1)).await;
                let switch = &mut *switch.borrow_mut();
                switch.router.tick(&switch.farm);
                switch.retries.tick(std::mem::take(&mut switch.requests_since_tick));
                (0..switch.farm.len()).for_each(|cache| switch.review(clock.now(), cache));
            }
        })
    }

    pub fn route(
        &mut self,
        now: Instant,
        key: Key,
        slice: Option<Slice>,
        candidates: &Candidates,
    ) -> Option<Attempt> {
        let excluded = candidates.excluded();
        self.requests_since_tick += 1;
        let mut is_listed = false;
        let (cache, dispatch) = match &mut self.rival {
            Some(rival) => (
                rival.choose(key, &self.loads, &self.live.intersection(excluded.complement()))?,
                None,
            ),
            None => {
                let all = CacheSet::default().complement();
                let choice = match slice {
                    Some(slice) => self.router.choose_slice(now, slice, &self.farm, &all, excluded),
                    None => self.router.choose(now, key, &self.farm, excluded),
                }?;
                is_listed = choice.listed == Some(true);
                let member = &self.farm[choice.index].member;
                (choice.index, Some(self.router.dispatch(now, key, member, choice)))
            }
        };
        self.loads[cache] += 1;
        Some(Attempt { state: candidates.attempt(cache, now, is_listed), dispatch })
    }

    /// Notes that a response has begun, with `size` bytes to come.
    pub fn begin_body(&mut self, now: Instant, attempt: &mut Attempt, size: u64, is_whole: bool) {
        if let Some(dispatch) = &mut attempt.dispatch {
            self.router.learn(now, dispatch);
            self.router.note_body(dispatch, size, is_whole.then_some(size));
        }
    }

    pub fn finish(&mut self, now: Instant, Attempt { state, dispatch }: Attempt, ending: Ending) {
        let cache = state.cache;
        self.loads[cache] -= 1;
        if ending == Ending::Answered {
            self.records[cache].last_answer = now;
            self.records[cache].health.handle_response();
        }
        let Some(mut dispatch) = dispatch else { return };
        if matches!(ending, Ending::Answered | Ending::TimedOut) {
            self.router.learn(now, &mut dispatch);
        }
        match ending {
            Ending::Answered => self.router.note_answer(now, &dispatch),
            Ending::TimedOut | Ending::Failed => self.router.note_failure(now, &mut dispatch),
            Ending::Declined => {}
        }
    }

    /// `witness` is the cache that answered in the end, if one did.
    pub fn apply(&mut self, now: Instant, key: Key, verdict: Verdict, witness: Option<usize>) {
        match verdict {
            Verdict::OriginInDoubt => self.doubt.note(now, key),
            Verdict::Served { refund, blamed } => {
                self.retries.refund(refund);
                let witness_struck = witness.and_then(|it| self.records[it].health.last_strike());
                for failed in blamed {
                    let origin_in_doubt = self.doubt.covers(now, witness_struck);
                    let timed_out = failed.failure == Failure::Silent;
                    let strike = Strike { sent: failed.sent, timed_out, origin_in_doubt };
                    self.records[failed.cache].health.handle_failure(now, key, strike);
                    self.review(now, failed.cache);
                }
            }
            _ => {}
        }
    }

    pub fn handle_report(&mut self, cache: usize, event: Event, ours_at_poll: u32) {
        let Candidate { member, digest, .. } = &mut self.farm[cache];
        match event {
            Event::Answered { workload, rtt } => {
                member.set_rtt(rtt);
                member.set_workload(workload.in_flight, ours_at_poll.max(self.loads[cache]));
            }
            Event::Digest(new) => *digest = Some(new),
            // No reporter here falls silent or restarts.
            _ => {}
        }
    }

    pub fn set_absent(&mut self, now: Instant, cache: usize, absent: bool) {
        self.records[cache].absent = absent;
        self.review(now, cache);
    }

    pub fn in_flight(&self, cache: usize) -> u32 {
        self.loads[cache]
    }

    pub fn is_live(&self, cache: usize) -> bool {
        self.farm[cache].live
    }

    pub fn last_answer(&self, cache: usize) -> Instant {
        self.records[cache].last_answer
    }

    /// The caches whose digests have the object.
    pub fn listing(&self, key: Key) -> impl Iterator<Item = usize> {
        let lists = move |digest: &Arc<lbl5::digest::Digest>| digest.lookup(key).is_some();
        (0..self.farm.len())
            .filter(move |&cache| self.farm[cache].digest.as_ref().is_some_and(lists))
    }

    fn review(&mut self, now: Instant, cache: usize) {
        let record = &self.records[cache];
        let candidate = &mut self.farm[cache];
        let live = !record.absent && record.health.standing(now) == Standing::Up;
        match (std::mem::replace(&mut candidate.live, live), live) {
            (false, true) => candidate.member.start_slowly(),
            (true, false) => self.ejections += u32::from(!record.absent),
            _ => return,
        }
        self.live = (0..self.farm.len()).filter(|&cache| self.farm[cache].live).collect();
    }
}

impl FarmView for Switch {
    fn taking_requests(&self) -> CacheSet {
        self.live
    }

    /// A rival policy knows of no holders.
    fn holders(&self, now: Instant, key: Key) -> CacheSet {
        match self.rival {
            Some(_) => CacheSet::default(),
            None => self.router.holders(now, key, &self.farm),
        }
    }

    fn spend_retry(&self) -> bool {
        self.retries.try_spend()
    }
}
