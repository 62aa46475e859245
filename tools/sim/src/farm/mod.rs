//! A farm of today: switches before rate-limited caches, over connections that are kept alive.

mod cache;
mod contender;
mod download;
mod network;
mod setup;

use std::cell::{Ref, RefCell};
use std::ops::ControlFlow;
use std::time::Duration;

pub use cache::{Answer, Cache, Condition};
pub use contender::Contender;
use fastrand::Rng;
use lbl5::failover::{self, Attempts, Failure, Responder, Step};
use lbl5::route::{CacheSet, Policy, RouterSettings, Slice};
use network::Network;
pub use network::Rates;
use setup::{CACHE_TIMEOUT, ORIGIN_TIMEOUT};
pub use setup::{Disturbance, Origin, Setup, SwitchOptions};

use crate::clock::{Clock, Task};
use crate::load::Request;
use crate::outcome::{Measure, Outcome, Served, Tally};
use crate::reports::{Link, Reports};
use crate::rivals::Rival;
use crate::switch::{Ending, Switch};

/// How often a waiting request looks whether its cache has been ejected, as in `switchd`. One that
/// has waited long looks less often here, or an overloaded cache would slow the run.
const RECHECK: Duration = Duration::from_millis(250);

/// A file of more slices is fetched whole, or one line of a log could hold up the run.
const MAX_SLICES: u64 = 1 << 20;

/// Before a takeover, the new switches listen for this long.
const HANDOVER: Duration = Duration::from_secs(1);

struct Farm<'a> {
    setup: Setup<'a>,
    clock: Clock,
    switches: Vec<RefCell<Switch>>,
    /// Has the traffic until a takeover.
    incumbent: Option<RefCell<Switch>>,
    caches: Vec<RefCell<Cache>>,
    network: Network,
    tally: RefCell<Tally>,
}

pub fn run(setup: &Setup<'_>, contender: Contender, seed: u64) -> Outcome {
    let setups = match contender {
        Contender::Ideal => setup.ideals(),
        Contender::LbL5 => vec![*setup],
        _ => vec![Setup { slicing: None, ..*setup }],
    };
    let outcomes = setups.into_iter().map(|setup| run_one(setup, contender, seed));
    outcomes.min_by(|a, b| a[Measure::MeanMs].total_cmp(&b[Measure::MeanMs])).unwrap_or_default()
}

fn run_one(setup: Setup<'_>, contender: Contender, seed: u64) -> Outcome {
    let farm = &Farm::new(setup, contender, seed);
    let clock = &farm.clock;
    let measured_from = farm.clock.at(setup.warm_up);
    let reports = Reports::new(clock, setup.intervals, &farm.caches, measured_from);

    let mut residents: Vec<Task<'_>> = vec![Box::pin(farm.disturbance())];
    let mut random = Rng::with_seed(seed);
    for (index, switch) in farm.switches.iter().enumerate() {
        residents.push(Switch::keep_ticking(switch, clock));
        if contender.uses_reports() && !setup.options.no_reports {
            let idle = if setup.disturbance == Disturbance::Takeover {
                setup.warm_up.saturating_sub(HANDOVER)
            } else {
                Duration::ZERO
            };
            let start = clock.at(idle + setup.intervals.poll.mul_f64(random.f64()));
            let links =
                (0..setup.caches).map(|cache| Link { switch, cache, rtt: setup.rtt(index, cache) });
            residents.extend(links.map(|link| reports.connect(link, start, random.fork())));
        }
    }
    let visit = |request: Request| (request.at, Box::pin(farm.serve(request)) as Task<'_>);
    clock.run(residents, setup.requests(seed).map(visit));

    let mut tally = farm.tally.borrow_mut();
    tally.count_copies(farm.caches.iter().map(|cache| Ref::map(cache.borrow(), |it| &it.store)));
    let mut outcome = tally.outcome();
    outcome[Measure::Ejections] =
        farm.switches.iter().map(|it| f64::from(it.borrow().ejections)).sum();
    reports.add_traffic_to(&mut outcome);
    outcome
}

impl<'a> Farm<'a> {
    fn new(setup: Setup<'a>, contender: Contender, seed: u64) -> Self {
        let clock = Clock::new();
        let names = setup.cache_names(seed);
        let switch = |index: usize, (policy, rival): (Policy, Option<Rival>)| {
            let mut settings = RouterSettings::default();
            settings.policy = policy;
            settings.min_miss_cost = setup.options.min_miss_cost;
            settings.placement_lifetime =
                settings.placement_lifetime.max(3 * setup.intervals.digest);
            let rtts = (0..).map(|cache| setup.rtt(index, cache));
            RefCell::new(Switch::new(clock.now(), settings, rival, names.iter().zip(rtts)))
        };
        let chooser = contender.chooser(&names);
        Self {
            switches: (0..setup.switches).map(|index| switch(index, chooser.clone())).collect(),
            incumbent: (setup.disturbance == Disturbance::Takeover)
                .then(|| switch(0, Contender::ConsistentHash.chooser(&setup.cache_names(!seed)))),
            caches: names.iter().map(|_| Cache::new(clock.now(), &setup, seed).into()).collect(),
            network: Network::new(clock.now(), setup.caches, setup.rates),
            tally: Tally::new(setup.caches).into(),
            setup,
            clock,
        }
    }

    async fn disturbance(&self) {
        let Setup { disturbance, caches, warm_up, .. } = self.setup;
        let set_newcomers_absent = |absent| {
            for (switch, cache) in itertools::iproduct!(&self.switches, caches.div_ceil(2)..caches)
            {
                switch.borrow_mut().set_absent(self.clock.now(), cache, absent);
            }
        };
        set_newcomers_absent(disturbance == Disturbance::Growth);
        self.clock.sleep(warm_up).await;
        match disturbance {
            Disturbance::Growth => set_newcomers_absent(false),
            Disturbance::CacheFault(condition) => self.caches[0].borrow_mut().condition = condition,
            Disturbance::OriginFails(share) => {
                self.caches
                    .iter()
                    .for_each(|cache| cache.borrow_mut().origin.failing_share = share);
            }
            Disturbance::None | Disturbance::Crowd(_) | Disturbance::Takeover => {}
        }
    }

    async fn serve(&self, request: Request) {
        let is_measured = request.at >= self.setup.warm_up;
        let served = match self
            .setup
            .slicing
            .filter(|it| (2..=MAX_SLICES).contains(&it.count(request.object.size)))
        {
            Some(slicing) => Box::pin(self.download(&request, slicing, is_measured)).await,
            None => self.forward(&request, None, is_measured).await,
        };
        if is_measured {
            self.tally.borrow_mut().add(self.clock.now() - self.clock.at(request.at), served);
        }
    }

    /// [`Attempts`] makes the decisions, as in `switchd`. The simulator does not model that
    /// `switchd` goes on listening to a cache that it has left.
    async fn forward(&self, request: &Request, slice: Option<Slice>, is_measured: bool) -> Served {
        let index = request.switch(self.switches.len());
        let switch =
            self.incumbent.as_ref().filter(|_| !is_measured).unwrap_or(&self.switches[index]);
        let key = request.object.key;
        let mut attempts = Attempts::new(CacheSet::default());
        let (served, sent, last) = loop {
            let now = self.clock.now();
            let candidates = attempts.next(now, key, &*switch.borrow());
            let Some(mut attempt) =
                candidates.and_then(|it| switch.borrow_mut().route(now, key, slice, &it))
            else {
                break (self.ask_origin(request).await, now, None);
            };
            let state = attempt.state;
            if is_measured {
                self.tally.borrow_mut().count_visit(state.cache);
            }
            // Each cache's fetch has its own chance of failing.
            let luck = request.luck.wrapping_add(attempts.excluded().count() as u64);
            let request = &Request { luck, ..*request };
            let leave = |failure| {
                attempts.step_after_failure(self.clock.now(), &state, failure, &*switch.borrow())
            };
            let rtt = self.setup.rtt(index, state.cache);
            let (ending, outcome) = self.ask_cache(request, switch, &state, rtt, leave).await;
            if let ControlFlow::Break(served @ (Served::Hit | Served::Miss)) = outcome {
                let size = request.object.size;
                switch.borrow_mut().begin_body(
                    self.clock.now(),
                    &mut attempt,
                    size,
                    slice.is_none(),
                );
                self.network
                    .send(&self.clock, state.cache, request.object, served == Served::Miss)
                    .await;
            }
            switch.borrow_mut().finish(self.clock.now(), attempt, ending);
            match outcome {
                ControlFlow::Break(served) => break (served, now, Some(state)),
                ControlFlow::Continue(step) => attempts.leave(&state, step),
            }
        };
        let now = self.clock.now();
        let has_fetched = matches!(served, Served::Miss);
        let responder = last.map_or(Responder::Origin, |last| last.as_responder(has_fetched));
        let answer = (!matches!(served, Served::Error)).then_some((responder, now - sent));
        let verdict = attempts.verdict(answer, CACHE_TIMEOUT);
        switch.borrow_mut().apply(now, key, verdict, last.map(|last| last.cache));
        served
    }

    /// Gives what the client gets, or where the request goes next. `leave` decides that.
    async fn ask_cache(
        &self,
        request: &Request,
        switch: &RefCell<Switch>,
        &failover::Attempt { cache, sent, .. }: &failover::Attempt,
        rtt: Duration,
        mut leave: impl FnMut(Failure) -> Option<Step>,
    ) -> (Ending, ControlFlow<Served, Step>) {
        self.clock.sleep(rtt / 2).await;
        let is_full = self.caches[cache].borrow_mut().is_full(self.clock.now());
        let answer = self.caches[cache].borrow_mut().accept(self.clock.now(), request);
        let mut may_leave = true;
        loop {
            let next_look = self.clock.now() + RECHECK.max((self.clock.now() - sent) / 32);
            if let Some(Answer { at, served }) = answer.filter(|it| it.at + rtt / 2 <= next_look) {
                self.clock.sleep_until(at + rtt / 2).await;
                let (ending, step) = match served {
                    Served::Error if is_full => (Ending::Declined, leave(Failure::Declined)),
                    Served::Error => (Ending::Failed, leave(Failure::Error)),
                    _ => (Ending::Answered, None),
                };
                return (ending, step.map_or(ControlFlow::Break(served), ControlFlow::Continue));
            }
            self.clock.sleep_until(next_look).await;
            let is_silent =
                next_look >= sent.max(switch.borrow().last_answer(cache)) + CACHE_TIMEOUT;
            let step = match switch.borrow().is_live(cache) {
                false => leave(Failure::WentDown),
                true if next_look >= sent + ORIGIN_TIMEOUT => leave(Failure::Declined),
                // With no retry in the budget, the cache is waited for as an origin would be.
                true if is_silent && std::mem::take(&mut may_leave) => leave(Failure::Silent),
                true => None,
            };
            if let Some(step) = step {
                return (Ending::TimedOut, ControlFlow::Continue(step));
            }
        }
    }

    async fn ask_origin(&self, request: &Request) -> Served {
        let origin = self.caches[0].borrow().origin;
        let (taken, served) = origin.fetch(request.object.key, &mut Rng::with_seed(!request.luck));
        self.clock.sleep(taken).await;
        if served != Served::Error {
            self.clock.sleep_until(self.network.fetch(self.clock.now(), request.object.size)).await;
        }
        served
    }
}

#[cfg(test)]
mod tests;
