//! One try at a cache or at the origin: whether its response will do, and what the switch learns
//! from it. Nothing here does I/O.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use lbl5::failover::{self, Failure, Responder, Step, Verdict, is_fair_test, was_just_fetched};
use lbl5::http::{BodyTracker, CacheStatus, ContentRange, Framing, ResponseHead};
use lbl5::route::{Choice, Dispatch};
use tracing::warn;

use super::part;
use super::plan::{Origin, Server};
use super::request::Request;
use crate::farm::Evidence;
use crate::generation::Generation;
use crate::io::Transport;
use crate::outcome::Fault;
use crate::purges::InFlightRead;
use crate::telemetry::Side;

/// The part of an attempt that only a cache has. The request counts as being at the cache for as
/// long as this lives.
pub(super) struct AtCache<'a> {
    pub choice: Choice,
    pub state: failover::Attempt,
    pub dispatch: RefCell<Dispatch>,
    pub read: InFlightRead<'a>,
}

/// What a response's head says about the body that follows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Body {
    /// The response is the origin's, or an error. Its end says nothing about any cache.
    NoEvidence,
    /// A cache relays it or has stored it, so the cache may be to blame for a cut.
    FromCache,
    /// A cache puts it together, so one bad part can cut it.
    Assembled,
}

pub(super) struct Attempt<'a, S> {
    pub request: &'a Request<'a, S>,
    /// `None` for the origin.
    pub cache: Option<&'a AtCache<'a>>,
    pub sent: Instant,
    /// Where the request goes next, once [`Self::gives_up`] has decided that.
    next_step: Cell<Option<Step>>,
}

impl<'a, S: Transport> Attempt<'a, S> {
    pub fn new(request: &'a Request<'a, S>, cache: Option<&'a AtCache<'a>>, sent: Instant) -> Self {
        Self { request, cache, sent, next_step: Cell::new(None) }
    }

    pub fn generation(&self) -> &'a Generation {
        self.request.context.generation
    }

    pub fn cache_index(&self) -> Option<usize> {
        self.cache.map(|cache| cache.choice.index)
    }

    pub fn side(&self) -> Side {
        if self.cache.is_some() { Side::Cache } else { Side::Origin }
    }

    /// Decides whether the request leaves its cache for this failure.
    pub fn gives_up(&self, failure: Failure) -> bool {
        let Some(cache) = self.cache else { return false };
        let mut attempts = self.request.attempts.borrow_mut();
        self.next_step.set(attempts.step_after_failure(
            Instant::now(),
            &cache.state,
            failure,
            self.generation(),
        ));
        self.has_given_up()
    }

    pub fn has_given_up(&self) -> bool {
        self.next_step.get().is_some()
    }

    /// The last chance to try elsewhere: none of this response has gone to the client yet.
    pub fn check(&self, response: &ResponseHead<'_>, body_so_far: &[u8]) -> Result<(), Fault> {
        let request = self.request.head;
        if (response.status == 101 && !request.offers_upgrade())
            || (response.framing == Framing::Chunked
                && BodyTracker::new(Framing::Chunked).scan(body_so_far, |_| {}).is_err())
        {
            return Err(Fault::Malformed);
        }
        let Some(index) = self.cache_index() else { return Ok(()) };
        let mark = self.generation().config.caches[index].hit_mark;
        match Failure::of_response(request, response, mark).filter(|&it| self.gives_up(it)) {
            Some(Failure::Declined) => Err(Fault::Declined),
            Some(_) => Err(Fault::ErrorStatus),
            None => Ok(()),
        }
    }

    /// Records the response that the client will get. Any purge that it calls for is begun here,
    /// before the client can see it.
    pub fn learn(&self, now: Instant, response: &ResponseHead<'_>) -> Body {
        let Request { head, plan, attempts, .. } = self.request;
        let was_hit = self.record(now, response) == Some(true);
        if attempts.borrow().has_moved_on() {
            self.request.late.close_all();
            self.judge_earlier_attempts(now, Some(response).filter(|it| it.status < 500));
        }
        if let Some(cache) = self.cache {
            return self.learn_of_cache(now, cache, response, was_hit);
        }
        if !head.is_safe() && response.status < 400 {
            self.generation().invalidate_after_write(now, plan.url, Some(&response.fields));
        }
        Body::NoEvidence
    }

    fn learn_of_cache(
        &self,
        now: Instant,
        cache: &AtCache<'_>,
        response: &ResponseHead<'_>,
        was_hit: bool,
    ) -> Body {
        let generation = self.generation();
        let Generation { config, farm, classes, .. } = generation;
        let url = self.request.plan.key_url();
        let dispatch = &mut *cache.dispatch.borrow_mut();
        if was_hit {
            cache.read.note_hit()
        } else {
            cache.read.check_for_write()
        }
        if failover::must_be_purged(self.request.head, &response.fields) {
            generation.invalidate(now, url);
        }
        if response.status >= 500 {
            if !was_hit {
                farm.note_failure(now, dispatch);
            }
            return Body::NoEvidence;
        }
        farm.note_answer(now, cache.choice.index, dispatch);
        let is_slice = self.request.part.is_some_and(|part| part.slice.is_some());
        if let Some(ContentRange { range, total }) = ContentRange::of_response(response) {
            farm.note_body(dispatch, range.end - range.start, (!is_slice).then_some(total));
        }
        let Some(status) = CacheStatus::last(&response.fields).filter(|_| !is_slice) else {
            return Body::FromCache;
        };
        // The cache's digest will show the class's key, but not for a while.
        let memory = config.limits.rule_memory as usize;
        if let Some(key) = classes.learn(now, url, status, &response.fields, memory) {
            farm.note_holder(now, key, cache.choice.index);
        }
        match status.value("detail") {
            Some(b"assembled" | b"placeholder") => Body::Assembled,
            _ => Body::FromCache,
        }
    }

    /// Tells the metrics and the access log, and gives the cache's word on whether it was a hit.
    fn record(&self, now: Instant, response: &ResponseHead<'_>) -> Option<bool> {
        let Generation { config, farm, .. } = self.generation();
        let was_hit = self.cache.and_then(|&AtCache { choice, .. }| {
            let was_hit = config.caches[choice.index].hit_mark.read(&response.fields);
            let counters = &farm.cache(choice.index).counters;
            counters.count_mark(choice, was_hit);
            counters.first_byte.observe((now - self.sent).as_secs_f64());
            was_hit
        });
        let Request { context, received, part, .. } = self.request;
        match part {
            Some(part) => {
                part.responder.update(|responder| part::Responder { was_hit, ..responder })
            }
            None => {
                context.record_response(*received, now, response, self.cache.is_some(), was_hit)
            }
        }
        was_hit
    }

    /// `answer` is this attempt's response, unless it has failed too.
    #[cold]
    fn judge_earlier_attempts(&self, now: Instant, answer: Option<&ResponseHead<'_>>) {
        let Generation { config, farm, .. } = self.generation();
        let Request { head, plan, attempts, .. } = self.request;
        let responder = |response: &ResponseHead<'_>| match self.cache {
            None => Responder::Origin,
            Some(cache) => {
                let mark = config.caches[cache.choice.index].hit_mark;
                cache.state.as_responder(was_just_fetched(&response.fields, mark))
            }
        };
        let answer = answer.map(|response| (responder(response), now - self.sent));
        match attempts.borrow().verdict(answer, config.limits.cache_timeout) {
            Verdict::OriginInDoubt => farm.doubt_origins(now, plan.url.key()),
            Verdict::Served { refund, blamed } => {
                farm.retries.refund(refund);
                for failed in blamed.iter().filter(|_| is_fair_test(head)) {
                    let fault = match failed.failure {
                        Failure::Silent => Fault::Timeout,
                        Failure::Error => Fault::ErrorStatus,
                        _ => Fault::Closed,
                    };
                    let witness = self.cache_index();
                    let evidence = Evidence { url: plan.url, sent: failed.sent, fault, witness };
                    farm.blame(now, failed.cache, evidence);
                }
            }
            _ => {}
        }
    }

    /// Tells the farm that the cache gave no usable response, and moves the request on.
    pub fn leave_cache(&self, now: Instant, cache: &AtCache<'_>, fault: Fault) {
        let farm = &self.generation().farm;
        let dispatch = &mut *cache.dispatch.borrow_mut();
        if fault.is_at_connect() {
            farm.note_unreachable(cache.choice.index, fault);
        }
        if matches!(fault, Fault::Timeout | Fault::Slow) {
            farm.note_timeout(now, dispatch);
        }
        if !matches!(fault, Fault::Declined | Fault::LocalShortage) {
            farm.note_failure(now, dispatch);
        }
        let failure = match fault {
            _ if self.request.late.has_answer() => None,
            _ if fault.is_at_connect() => Some(Failure::Unreachable),
            Fault::LocalShortage => None,
            _ if !farm.is_live(cache.choice.index) => Some(Failure::WentDown),
            // The cache has answered other requests meanwhile, so it was waiting for its origin.
            Fault::Timeout => Some(Failure::Declined),
            _ => Some(Failure::NoResponse),
        };
        let mut attempts = self.request.attempts.borrow_mut();
        let step = failure.and_then(|failure| {
            let decide =
                || attempts.step_after_failure(now, &cache.state, failure, self.generation());
            self.next_step.get().or_else(decide)
        });
        attempts.leave(&cache.state, step.unwrap_or(Step::Origin));
    }

    pub fn note_origin_failure(&self, fault: Fault) {
        let generation = self.generation();
        let Request { head, plan, .. } = self.request;
        let now = Instant::now();
        self.judge_earlier_attempts(now, None);
        // The write may have been done, though its response is lost.
        if !head.is_safe() && !fault.is_at_connect() && fault != Fault::LocalShortage {
            generation.invalidate_after_write(now, plan.url, None);
        }
        match &plan.origin {
            Origin::Lone(Server::Named(origin)) if generation.warnings.origins.allows() => {
                warn!("origin {origin} failed a request: {fault}");
            }
            Origin::Pool(pool) if generation.warnings.origins.allows() => {
                warn!(
                    "pool {} failed a request; of the last origin tried: {fault}",
                    pool.settings.name
                );
            }
            _ => {}
        }
    }
}
