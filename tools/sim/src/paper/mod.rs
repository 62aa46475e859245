//! The farm of Zhengang Liang, *Transparent Web Caching with Load Balancing*, chapter 4 and
//! appendix C: clusters of clients, each with a proxy of its own and, in the L5 schemes, a switch.

mod proxy;
mod tables;

use std::cell::RefCell;
use std::time::Duration;

use fastrand::Rng;
use itertools::Itertools;
use lbl5::failover::Attempts;
use lbl5::route::{CacheSet, Policy, RouterSettings};

use self::proxy::Proxy;
use self::tables::*;
use crate::clock::{Clock, Task};
use crate::load::{Load, Object, Pace, Request};
use crate::outcome::{Outcome, Served, Tally};
use crate::reports::{Intervals, Link, Reports};
use crate::switch::{Ending, Switch};

/// The paper's mean is 465 a minute, over four clusters.
const REQUESTS_PER_SECOND_AND_CLUSTER: f64 = 465.0 / 60.0 / 4.0;

/// The paper gives neither interval.
const INTERVALS: Intervals =
    Intervals { poll: Duration::from_secs(1), digest: Duration::from_secs(60) };

#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Scheme {
    Icp,
    CacheDigest,
    BasicL5,
    /// LB-L5 as the paper has it.
    Thesis,
    /// LB-L5 as the product has it.
    LbL5,
}

#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub load: &'a Load,
    /// The number of requests. Only the last quarter is measured.
    pub requests: usize,
    pub proxies: usize,
    /// The capacity of each proxy, in objects.
    pub capacity: u64,
    pub link_delay: Duration,
    /// 1 is the paper's mean rate.
    pub intensity: f64,
    /// Whether the nth cluster sends n times as much as the first.
    pub unequal: bool,
    pub assumptions: Assumptions,
}

/// What the paper's model needs, and its text does not give.
#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "What the paper leaves open")]
pub struct Assumptions {
    /// The share of requests that cannot be cached
    #[arg(long, value_name = "SHARE", default_value_t = 0.1, value_parser = crate::options::parse_share)]
    pub uncacheable: f64,

    /// The share of requests with If-Modified-Since
    #[arg(long, value_name = "SHARE", default_value_t = 0.1, value_parser = crate::options::parse_share)]
    pub conditional: f64,

    /// What each other request at a proxy adds to a search or a disk access
    #[arg(long, value_name = "SHARE", default_value_t = 0.1, value_parser = crate::options::parse_share)]
    pub crowding: f64,
}

struct Network<'a> {
    setup: Setup<'a>,
    scheme: Scheme,
    clock: Clock,
    proxies: Vec<Proxy>,
    /// Under Cache Digest, the switches only hold their proxies' copies of the digests.
    switches: Vec<RefCell<Switch>>,
    tally: RefCell<Tally>,
}

/// A request, with all its random outcomes drawn in advance.
struct SampledRequest {
    object: Object,
    is_measured: bool,
    cluster: usize,
    client_time: Duration,
    cacheable: bool,
    conditional: bool,
    fresh_at_proxy: bool,
    fresh_at_server: bool,
    server_times_out: bool,
}

pub fn run(setup: &Setup<'_>, scheme: Scheme, seed: u64) -> Outcome {
    let rate = REQUESTS_PER_SECOND_AND_CLUSTER * setup.intensity * setup.proxies as f64;
    let warm_up = setup.requests * 3 / 4;
    let network = &Network::new(*setup, scheme, seed);
    let clock = &network.clock;
    let mut random = Rng::with_seed(seed);
    let reports = Reports::new(clock, INTERVALS, &network.proxies, clock.now());

    let mut background: Vec<Task<'_>> = Vec::new();
    for (cluster, switch) in network.switches.iter().enumerate() {
        background.push(Switch::keep_ticking(switch, clock));
        let start = clock.at(INTERVALS.poll.mul_f64(random.f64()));
        let links =
            (0..setup.proxies).map(|cache| Link { switch, cache, rtt: setup.rtt(cluster, cache) });
        background.extend(links.map(|link| reports.connect(link, start, random.fork())));
    }
    let requests = setup.load.requests(Pace::Rate(rate), seed).take(setup.requests).enumerate();
    let visit = |(index, request): (usize, Request)| {
        (request.at, Box::pin(network.serve(setup.sample(&request, index >= warm_up))) as Task<'_>)
    };
    clock.run(background, requests.map(visit));
    let mut tally = network.tally.borrow_mut();
    tally.count_copies(network.proxies.iter().map(|proxy| proxy.store.borrow()));
    let mut outcome = tally.outcome();
    reports.add_traffic_to(&mut outcome);
    outcome
}

impl Setup<'_> {
    fn rtt(&self, cluster: usize, proxy: usize) -> Duration {
        if cluster == proxy { LEAST_RTT_PC } else { 2 * self.link_delay }
    }

    fn sample(&self, request: &Request, is_measured: bool) -> SampledRequest {
        let mut luck = Rng::with_seed(request.luck);
        let cluster = match self.unequal {
            // The larger of two different draws from 0 to n is k with a chance in proportion to k.
            true => luck.choose_multiple(0..=self.proxies, 2).into_iter().fold(1, usize::max) - 1,
            false => luck.usize(..self.proxies),
        };
        SampledRequest {
            object: request.object,
            is_measured,
            cluster,
            client_time: MOST_CONNECT_WC.mul_f64(luck.f64()) + MOST_RTT_WC.mul_f64(luck.f64()),
            cacheable: luck.f64() >= self.assumptions.uncacheable,
            conditional: luck.f64() < self.assumptions.conditional,
            fresh_at_proxy: luck.f64() < PROB_PC_GIMS_FRESH,
            fresh_at_server: luck.f64() < PROB_WS_GIMS_FRESH,
            server_times_out: luck.f64() < PROB_WS_TIMEOUT,
        }
    }
}

impl<'a> Network<'a> {
    fn new(setup: Setup<'a>, scheme: Scheme, seed: u64) -> Self {
        let clock = Clock::new();
        let names = (0..setup.proxies).map(|index| format!("proxy-{seed}-{index}")).collect_vec();
        let mut settings = RouterSettings::default();
        settings.policy = if scheme == Scheme::LbL5 { Policy::LbL5 } else { Policy::Thesis };
        settings.placement_lifetime = 3 * INTERVALS.digest;
        let switch = |cluster| {
            let rtts = (0..).map(|proxy| setup.rtt(cluster, proxy));
            Switch::new(clock.now(), settings.clone(), None, names.iter().zip(rtts)).into()
        };
        let listeners =
            if matches!(scheme, Scheme::Icp | Scheme::BasicL5) { 0 } else { setup.proxies };
        Self {
            proxies: names
                .iter()
                .map(|_| Proxy::new(setup.capacity, setup.assumptions.crowding))
                .collect(),
            switches: (0..listeners).map(switch).collect(),
            tally: Tally::new(setup.proxies).into(),
            setup,
            scheme,
            clock,
        }
    }

    async fn serve(&self, request: SampledRequest) {
        let start = self.clock.now();
        self.clock.sleep(request.client_time).await;
        let served = match self.scheme {
            Scheme::Icp | Scheme::CacheDigest => self.at_own_proxy(&request).await,
            Scheme::BasicL5 | Scheme::Thesis | Scheme::LbL5 => self.at_switch(&request).await,
        };
        if request.is_measured {
            self.tally.borrow_mut().add(self.clock.now() - start, served);
        }
    }

    /// Figures C.5 to C.8.
    async fn at_switch(&self, request: &SampledRequest) -> Served {
        self.clock.sleep(ROUTING_SW + TCP_SPLICING_SW).await;
        if !request.cacheable {
            return self.at_server(request).await;
        }
        let routed = self.switches.get(request.cluster).and_then(|switch| {
            let now = self.clock.now();
            let key = request.object.key;
            let candidates =
                Attempts::new(CacheSet::default()).next(now, key, &*switch.borrow())?;
            let attempt = switch.borrow_mut().route(now, key, None, &candidates);
            Some((switch, attempt?))
        });
        let proxy = routed.as_ref().map_or(request.cluster, |(_, attempt)| attempt.state.cache);
        let served = self.over_link(request, proxy).await;
        if let Some((switch, attempt)) = routed {
            let ending = if served == Served::Error { Ending::Failed } else { Ending::Answered };
            switch.borrow_mut().finish(self.clock.now(), attempt, ending);
        }
        served
    }

    /// Figures C.1 to C.4.
    async fn at_own_proxy(&self, request: &SampledRequest) -> Served {
        let proxy = &self.proxies[request.cluster];
        let _session = self.open_session(request, request.cluster);
        if request.cacheable && self.answer_from_store(request, proxy).await {
            return Served::Hit;
        }
        let sibling = match (request.cacheable, self.scheme) {
            (false, _) => None,
            (true, Scheme::Icp) => self.query_siblings(request).await,
            (true, _) => self.search_digests(request).await,
        };
        let served = match sibling {
            Some(sibling) => self.over_link(request, sibling).await,
            None => self.at_server(request).await,
        };
        self.relay(request, proxy, served).await
    }

    /// Waits for the first sibling that has the object, or for all to say that they do not.
    async fn query_siblings(&self, request: &SampledRequest) -> Option<usize> {
        self.clock.sleep(self.setup.link_delay).await;
        let siblings = (0..self.proxies.len()).filter(|&index| index != request.cluster);
        let ask = |index: usize| {
            (self.proxies[index].answer_query(self.clock.now(), request.object.key), index)
        };
        let answers = siblings.map(ask).collect_vec();
        let first_hit = answers.iter().filter(|((_, has_it), _)| *has_it).min();
        let &((searched, _), _) = first_hit.or(answers.iter().max())?;
        self.clock.sleep_until(searched + self.setup.link_delay).await;
        first_hit.map(|&(_, index)| index)
    }

    async fn search_digests(&self, request: &SampledRequest) -> Option<usize> {
        self.clock.sleep(SEARCH_DIGEST_PC).await;
        let switch = self.switches[request.cluster].borrow();
        // Each proxy starts from its neighbour, so that no sibling is everyone's first.
        let siblings = switch.listing(request.object.key).filter(|&index| index != request.cluster);
        siblings.min_by_key(|index| index.wrapping_sub(request.cluster))
    }

    /// A new connection from the client's cluster to a proxy, which asks no sibling.
    async fn over_link(&self, request: &SampledRequest, index: usize) -> Served {
        let proxy = &self.proxies[index];
        let rtt = self.setup.rtt(request.cluster, index);
        self.clock.sleep(connect_pc(rtt) + rtt / 2).await;
        let session = self.open_session(request, index);
        let served = match self.answer_from_store(request, proxy).await {
            true => Served::Hit,
            false => self.relay(request, proxy, self.at_server(request).await).await,
        };
        drop(session);
        self.clock.sleep(rtt / 2).await;
        served
    }

    fn open_session(&self, request: &SampledRequest, index: usize) -> impl Drop {
        if request.is_measured {
            self.tally.borrow_mut().count_visit(index);
        }
        self.proxies[index].open_session()
    }

    async fn answer_from_store(&self, request: &SampledRequest, proxy: &Proxy) -> bool {
        self.clock.sleep(proxy.crowded(self.clock.now(), SEARCH_PC)).await;
        let is_held = proxy.store.borrow_mut().request(request.object.key).is_some();
        let reply = match (is_held, request.conditional && request.fresh_at_proxy) {
            (false, _) => Duration::ZERO,
            (true, true) => REPLY_PC_304,
            (true, false) => proxy.crowded(self.clock.now(), DISK_ACCESS_PC) + REPLY_PC,
        };
        self.clock.sleep(reply).await;
        is_held
    }

    async fn at_server(&self, request: &SampledRequest) -> Served {
        if request.server_times_out {
            self.clock.sleep(PROCESSING_WS_TIMEOUT).await;
            return Served::Error;
        }
        let work = match (request.conditional, request.fresh_at_server) {
            (true, true) => PROCESSING_WS_GIMS,
            (true, false) => PROCESSING_WS_GIMS + REPLY_WS,
            (false, _) => PROCESSING_WS + REPLY_WS,
        };
        self.clock.sleep(CONNECT_WS + RTT_WS + work).await;
        Served::Miss
    }

    /// Passes on what was fetched, and keeps it if it came with a body.
    async fn relay(&self, request: &SampledRequest, proxy: &Proxy, served: Served) -> Served {
        let fresh =
            if served == Served::Hit { request.fresh_at_proxy } else { request.fresh_at_server };
        if request.cacheable && served != Served::Error && !(request.conditional && fresh) {
            proxy.store.borrow_mut().insert(request.object, self.clock.now());
        }
        self.clock.sleep(RELAY_PC).await;
        served
    }
}

#[cfg(test)]
mod tests;
