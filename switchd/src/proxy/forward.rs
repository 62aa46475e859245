//! Carries out one request's attempts. [`lbl5::failover`] decides their order.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, Instant};

use lbl5::failover::{Attempts, Step};
use lbl5::http::{Framing, SURELY_OPEN};
use lbl5::route::{LARGE_SIZE, Reason};
use tracing::warn;

use super::attempt::{AtCache, Attempt, Body};
use super::deadline::Deadlines;
use super::exchange::{Afterwards, Exchange, ExchangeError, Upload};
use super::late::OpenConnection;
use super::part::Responder;
use super::plan::{Origin, Server};
use super::request::{FollowUp, Request};
use super::{Downstream, Outcome, Proxy, Route, TunnelStart, balance, probe};
use crate::generation::Generation;
use crate::io::{Buffer, InFlight, Phase, Transport};
use crate::outcome::{Fault, Refusal};
use crate::upstream::{Destination, Dial, Kind, Upstream};

/// An attempt failed before the client was sent anything, so another may follow.
pub(super) struct AttemptError<S> {
    pub fault: Fault,
    /// The connection, if the cache may still answer on it.
    connection: Option<Box<OpenConnection<S>>>,
}

impl<S> From<Fault> for AttemptError<S> {
    fn from(fault: Fault) -> Self {
        Self { fault, connection: None }
    }
}

type AttemptResult<S> = Result<Outcome<S>, AttemptError<S>>;

pub(super) struct Forwarder<'a, 'p, C, D: Dial> {
    pub proxy: &'a mut Proxy<'p, C, D>,
    pub request: &'a Request<'a, D::Stream>,
    attempts: u32,
}

impl<'a, 'p, C: Downstream, D: Dial> Forwarder<'a, 'p, C, D> {
    pub fn new(proxy: &'a mut Proxy<'p, C, D>, request: &'a Request<'a, D::Stream>) -> Self {
        Self { proxy, request, attempts: 0 }
    }

    pub async fn run(&mut self) -> Outcome<D::Stream> {
        let request = self.request;
        let generation = &**request.context.generation;
        let mut now = request.received;
        // Abandoned attempts whose connections are in `request.late`. They still count at their caches.
        let mut unanswered = Vec::new();
        let mut origin_reason = request.plan.bypass.unwrap_or(Reason::NoCache);
        if request.plan.bypass.is_none() {
            let route = self.route(now);
            origin_reason = route.origin_reason();
            let mut queried = None;
            let excluded = request.attempts.borrow().excluded();
            if let Some(queries) = self.proxy.queries
                && !generation.farm.expects_hit(now, route.key, &excluded)
            {
                let query = queries.find_holder(generation, now, request.plan.url, &excluded);
                queried = Box::pin(query).await;
                now = Instant::now();
                queried.into_iter().for_each(|it| generation.farm.note_holder(now, route.key, it));
            }
            while let Some(cache) = self.choose(now, &route) {
                let index = cache.choice.index;
                let reason =
                    if queried == Some(index) { Reason::Queried } else { cache.choice.reason };
                self.count_attempt(reason, Some(index));
                let attempt = Attempt::new(request, Some(&cache), now);
                let server = Server::Named(&generation.config.caches[index].http);
                let error = match self.try_server(&server, &attempt).await {
                    Ok(outcome) => return outcome,
                    Err(error) => error,
                };
                now = Instant::now();
                attempt.leave_cache(now, &cache, error.fault);
                if let Some(connection) = error.connection {
                    request.late.add(index, *connection);
                    unanswered.push(cache);
                }
            }
        }
        if request.late.has_answer()
            && let Some(outcome) = Box::pin(self.resume(&mut unanswered)).await
        {
            return outcome;
        }
        self.count_attempt(origin_reason, None);
        let attempt = Attempt::new(request, None, now);
        let result = match &request.plan.origin {
            Origin::Lone(server) => self.try_server(server, &attempt).await.map_err(|it| it.fault),
            Origin::Pool(pool) => Box::pin(balance::try_pool(self, pool, now)).await,
        };
        let fault = match result {
            Ok(outcome) => return outcome,
            Err(fault) => fault,
        };
        attempt.note_origin_failure(fault);
        // A cache that is still waiting for this origin may yet give a stale copy.
        while !request.late.is_empty() {
            if let Some(outcome) = Box::pin(self.resume(&mut unanswered)).await {
                return outcome;
            }
        }
        Outcome::Refused(Refusal::of_origin(fault))
    }

    fn route(&self, now: Instant) -> Route {
        let Request { context, head, plan, attempts, part, .. } = self.request;
        let mut route = Route::of(
            context.generation,
            now,
            context.listener,
            plan.url,
            plan.key_url(),
            &head.fields,
        );
        if let Some(part) = part {
            route.key = part.slice.map_or(route.own_key, |(_, slice)| slice.key);
            attempts.replace(Attempts::new(
                route.attempts(context.listener).excluded().union(part.excluded),
            ));
        } else if route.leading_elsewhere.is_some() || route.unpurged.is_some() {
            attempts.replace(route.attempts(context.listener));
        }
        if route.leading_elsewhere.is_some() && context.generation.warnings.hosts.allows() {
            warn!(
                "requests for {} at {} are kept from caches that would fetch it from elsewhere than \
                 the listener's origin; if it is your site, add it to the listener's `hosts`",
                plan.url.authority().host(),
                context.listener.listen
            );
        }
        route
    }

    /// The cache for the next attempt, or `None` if the request goes to the origin.
    fn choose(&self, now: Instant, route: &Route) -> Option<AtCache<'a>> {
        let generation = &**self.request.context.generation;
        let Generation { farm, purges, .. } = generation;
        let candidates = self.request.attempts.borrow().next(now, route.key, generation)?;
        let (choice, dispatch) =
            farm.route(now, self.request.wanted(route.key), candidates.excluded())?;
        Some(AtCache {
            choice,
            state: candidates.attempt(choice.index, now, choice.listed == Some(true)),
            dispatch: dispatch.into(),
            read: purges.begin_read(now, route.own_key, &farm.cache(choice.index).purge_target),
        })
    }

    /// Uses a connection that is already open, and a new one if that turns out to have closed.
    pub async fn try_server(
        &mut self,
        server: &Server<'_>,
        attempt: &Attempt<'_, D::Stream>,
    ) -> AttemptResult<D::Stream> {
        let Generation { metrics, resolver, .. } = attempt.generation();
        let side = attempt.side();
        let count = |fault: &Fault| metrics.faults[side][*fault].inc();
        let connector = &self.proxy.connector;
        let destination = match server {
            Server::Named(name) => {
                let resolved = resolver.resolve(attempt.sent, name).await;
                connector.destination(resolved.map_err(Fault::from).inspect_err(count)?, side)
            }
            Server::Known(addresses) => connector.destination(addresses.clone(), side),
            Server::Secure(addresses, origin) => {
                Destination { addresses: addresses.clone(), kind: Kind::Origin(origin) }
            }
            Server::InPool(origin) => {
                Destination::of_origin(origin, resolver, attempt.sent).await.inspect_err(count)?
            }
        };
        let pinned = self.proxy.pinned.take_if(|it| it.leads_to(&destination));
        let is_pinned = pinned.is_some() || self.request.signs_in_connection();
        let is_repeatable = self.request.is_repeatable();
        // `None` keeps a pinned request from taking any connection from the pool.
        let mut max_idle =
            (!is_pinned).then_some(if is_repeatable { Duration::MAX } else { SURELY_OPEN });

        let pinned = pinned.map(|upstream| *upstream).filter(Upstream::is_quiet);
        let mut open =
            pinned.or_else(|| connector.pool.take(attempt.sent, &destination, max_idle?));
        loop {
            let (now, upstream) = match open.take() {
                Some(upstream) => (attempt.sent, upstream),
                None => {
                    let dialled =
                        Box::pin(self.proxy.connector.connect(&destination, side, max_idle)).await;
                    if let (Err(_), Some(name)) = (&dialled, server.name()) {
                        resolver.note_unreachable(attempt.sent, name);
                    }
                    (Instant::now(), dialled?)
                }
            };
            let connection = OpenConnection { upstream, received: Buffer::default() };
            let result = self.exchange(now, connection, is_pinned, attempt).await;
            match result.inspect_err(|error| count(&error.fault)) {
                Err(AttemptError { fault: Fault::ClosedIdle, .. }) if is_repeatable => {
                    metrics.retries.inc()
                }
                result => return result,
            }
            max_idle = None;
        }
    }

    /// Goes back to a cache that was abandoned: one that has answered since, or else the first.
    async fn resume(&mut self, unanswered: &mut [AtCache<'_>]) -> Option<Outcome<D::Stream>> {
        let (index, connection) = self.request.late.take()?;
        let cache = unanswered.iter_mut().find(|cache| cache.choice.index == index)?;
        cache.state.is_resumed = true;
        self.log_route(cache.choice.reason, Some(index));
        let attempt = Attempt::new(self.request, Some(cache), cache.state.sent);
        self.exchange(attempt.sent, connection, false, &attempt).await.ok()
    }

    /// Runs an exchange within its deadlines, and disposes of its connection.
    async fn exchange(
        &mut self,
        now: Instant,
        mut connection: OpenConnection<D::Stream>,
        is_pinned: bool,
        attempt: &Attempt<'_, D::Stream>,
    ) -> AttemptResult<D::Stream> {
        let _in_flight = InFlight::begin();
        let Request { context, head, .. } = self.request;
        let is_resumed = attempt.cache.is_some_and(|cache| cache.state.is_resumed);
        let to_send = if is_resumed {
            Buffer::default()
        } else {
            self.request.head_for(attempt.cache_index())
        };
        let has_body = head.framing != Framing::NONE;
        context
            .activity
            .enter(if has_body { Phase::Transferring } else { Phase::AwaitingUpstream }, now);
        let unlogged_bytes = Cell::new(0);
        let body_bytes = context.log.entry().map_or(&unlogged_bytes, |entry| &entry.bytes);

        let exchange =
            Exchange::new(attempt, self.proxy.downstream, &connection.upstream, is_pinned);
        let mut deadlines =
            Deadlines::new(&exchange, if is_resumed { Instant::now() } else { now });
        let result = {
            let mut run = pin!(exchange.run(to_send, &mut connection.received, body_bytes));
            loop {
                let ended = self.proxy.watchdog.guard(|| deadlines.next(), run.as_mut()).await;
                if let Some(result) = ended.or_else(|| deadlines.check().err().map(Err)) {
                    break result;
                }
            }
        };
        if let Some(cache) = attempt.cache.filter(|_| exchange.body.get() != Body::NoEvidence) {
            match &result {
                Ok(_) => {
                    let ended = context.activity.progress.get();
                    context.generation.farm.note_served(
                        ended,
                        cache.choice.index,
                        &cache.dispatch.borrow(),
                    )
                }
                Err(error) => self.handle_cut(
                    cache,
                    &exchange,
                    error,
                    deadlines.was_client_slow(),
                    body_bytes.get(),
                ),
            }
        }
        let is_uploaded = exchange.upload.get() == Upload::Done;
        let is_responding = exchange.is_responding.get();
        match result {
            Ok(afterwards) => Ok(self.finish(connection, afterwards, is_pinned, is_uploaded)),
            Err(error) => self.fail(connection, attempt, error, is_responding, is_uploaded),
        }
    }

    /// A cache's response has ended after `sent` bytes of its body.
    #[cold]
    fn handle_cut(
        &self,
        cache: &AtCache<'_>,
        exchange: &Exchange<'_, C, D::Stream>,
        error: &ExchangeError,
        was_client_slow: bool,
        sent: u64,
    ) {
        let request = self.request;
        // After any other error it is not known how much the client has been sent.
        let rest = exchange
            .interrupted(sent)
            .filter(|_| matches!(error, ExchangeError::Upstream(Fault::Cut)));
        let is_suspect = matches!(error, ExchangeError::Upstream(_) | ExchangeError::Stalled)
            && exchange.body.get() == Body::FromCache
            && !was_client_slow;
        if is_suspect {
            request
                .context
                .generation
                .farm
                .note_failure(Instant::now(), &mut cache.dispatch.borrow_mut());
            // A probe would have the farm fetch a large file once more.
            let is_large = match request.part {
                Some(part) => part.slice.is_none(),
                None => rest.as_ref().is_some_and(|it| it.total() >= LARGE_SIZE),
            };
            if !is_large {
                probe::start(request, self.proxy.connector.dialer, cache, sent);
            }
            request.attempts.borrow_mut().leave(&cache.state, Step::Origin);
        }
        request.follow_up.set(rest.map(|rest| FollowUp::Resume(rest).into()));
    }

    fn finish(
        &mut self,
        OpenConnection { mut upstream, received }: OpenConnection<D::Stream>,
        afterwards: Afterwards,
        is_pinned: bool,
        is_uploaded: bool,
    ) -> Outcome<D::Stream> {
        let Request { context, head, .. } = self.request;
        match afterwards {
            Afterwards::Tunnel(reason) => {
                return Outcome::Tunnel(TunnelStart { upstream, early: received, reason }.into());
            }
            // Bytes after the response would be taken for the next response.
            Afterwards::Reuse if received.is_empty() && is_pinned => {
                upstream.reused = true;
                *self.proxy.pinned = Some(upstream.into());
            }
            Afterwards::Reuse if received.is_empty() => {
                self.proxy.connector.pool.put(context.activity.progress.get(), upstream)
            }
            // Nothing is left to lose, and a reset frees the port at once.
            _ if is_uploaded && head.framing == Framing::NONE => upstream.stream.reset_on_close(),
            _ => {}
        }
        Outcome::Sent
    }

    #[cold]
    fn fail(
        &self,
        mut connection: OpenConnection<D::Stream>,
        attempt: &Attempt<'_, D::Stream>,
        error: ExchangeError,
        is_responding: bool,
        is_uploaded: bool,
    ) -> AttemptResult<D::Stream> {
        let Request { context, head, .. } = self.request;
        // A plain close could be a half-close, and the server would go on working for nobody.
        if attempt.cache.is_some() || head.is_safe() {
            connection.upstream.stream.reset_on_close();
        }
        let (outcome, logged) = match error {
            ExchangeError::Upstream(fault) if !is_responding => {
                let may_answer = is_uploaded
                    && attempt.has_given_up()
                    && matches!(fault, Fault::Timeout | Fault::Slow);
                connection.upstream.reused = false;
                return Err(AttemptError {
                    fault,
                    connection: may_answer.then(|| connection.into()),
                });
            }
            ExchangeError::MalformedRequestBody if !is_responding => {
                return Ok(Outcome::Refused(Refusal::BadBody));
            }
            ExchangeError::Upstream(fault) => {
                context.generation.metrics.faults[attempt.side()][fault].inc();
                (Outcome::Cut, fault.into())
            }
            ExchangeError::Stalled => (Outcome::Aborted, "stalled"),
            ExchangeError::ClientGone | ExchangeError::MalformedRequestBody => {
                (Outcome::Aborted, "client_gone")
            }
        };
        context.log.note(|it| it.error = Some(logged));
        Ok(outcome)
    }

    fn count_attempt(&mut self, reason: Reason, cache: Option<usize>) {
        if self.attempts == 0 {
            self.attempts = 1;
            if self.request.part.is_none() {
                self.request.context.count_request(reason);
            }
        } else {
            self.count_retry();
        }
        self.log_route(reason, cache);
    }

    pub fn count_retry(&mut self) {
        let context = self.request.context;
        context.generation.metrics.retries.inc();
        self.attempts += 1;
        context.log.note(|it| it.attempts = self.attempts);
    }

    fn log_route(&self, reason: Reason, cache: Option<usize>) {
        match self.request.part {
            Some(part) => part.responder.set(Responder { reason, cache, was_hit: None }),
            None => self.request.context.log_route(reason, cache),
        }
    }
}
