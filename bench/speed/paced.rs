//! Requests at a fixed rate, which wrk cannot make.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::ensure;
use l5_sim::load::SITE;
use lbl5::http::{HeadLimits, ResponseHead};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::backend::Body;
use crate::background::KeepAwake;
use crate::flood::Flood;
use crate::loads::{Latency, Sample, TURN, Trial, WARM_UP};
use crate::proxies::{Bench, Proxy, Running};
use crate::reporters::{Reporters, Reports};
use crate::steal::Steal;

const CONNECTIONS: u32 = 64;
const CAPACITY_RUNS: usize = 5;
const MAX_TURNS: usize = 1000;

pub struct Paced {
    clients: Vec<TcpStream>,
    proxy: Running,
    rate: f64,
    runtime: Runtime,
    /// The share of each turn that was stolen, and its response times.
    turns: Vec<(f64, Vec<Duration>)>,
    _keep_awake: KeepAwake,
}

impl Paced {
    pub fn start(bench: &Bench, proxy: Proxy, reports: Option<Reports>) -> anyhow::Result<Self> {
        let _keep_awake = KeepAwake::start(bench.proxy_core);
        let rate = half_of_haproxys_rate(bench)?;
        let proxy = bench.start(proxy, bench.one_server(reports))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let clients = (0..CONNECTIONS).map(|_| runtime.block_on(TcpStream::connect(proxy.address)));
        let clients = clients.collect::<Result<_, _>>()?;
        let mut paced = Self { proxy, rate, clients, runtime, turns: Vec::new(), _keep_awake };
        paced.ask_for(WARM_UP)?;
        Ok(paced)
    }

    fn ask_for(&mut self, time: Duration) -> anyhow::Result<Vec<Duration>> {
        self.runtime.block_on(async {
            let start = Instant::now();
            let gap = Duration::from_secs_f64(1.0 / self.rate);
            let mut asking = JoinSet::new();
            let mut times = Vec::new();
            for (place, client) in (0..).zip(self.clients.drain(..)) {
                let moments = (0..).map(move |round| start + gap * (round * CONNECTIONS + place));
                asking.spawn(ask_at(client, moments.take_while(move |due| *due < start + time)));
            }
            for outcome in asking.join_all().await {
                let (client, its_times) = outcome?;
                self.clients.push(client);
                times.extend(its_times);
            }
            Ok(times)
        })
    }
}

impl Trial for Paced {
    fn take_turn(&mut self) -> anyhow::Result<()> {
        self.proxy.reporters.iter_mut().for_each(Reporters::begin_turn);
        let steal = Steal::start()?;
        let times = self.ask_for(TURN)?;
        self.proxy.reporters.iter_mut().for_each(Reporters::end_turn);
        self.turns.push((steal.share()?, times));
        Ok(())
    }

    /// One pause by the host would dominate a percentile, so only the least disturbed half of the
    /// turns count.
    fn finish(mut self: Box<Self>) -> anyhow::Result<Sample> {
        // The reporter yields to the load, so on a slow machine its digests take longer.
        while self.proxy.reporters.iter().any(|it| it.has_more_to_send()) {
            ensure!(self.turns.len() < MAX_TURNS, "too few digests came to judge by");
            self.take_turn()?;
        }
        self.turns.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.turns.truncate(self.turns.len() / 2);
        let mut times: Vec<Duration> =
            self.turns.into_iter().flat_map(|(_, times)| times).collect();
        times.sort_unstable();
        let [median_ms, p99_ms] =
            [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e3);
        Ok(Sample {
            cost: p99_ms,
            rate: Some(self.rate),
            latency: Some(Latency { median_ms, p99_ms }),
        })
    }
}

fn half_of_haproxys_rate(bench: &Bench) -> anyhow::Result<f64> {
    static RATE: OnceLock<f64> = OnceLock::new();
    if let Some(&rate) = RATE.get() {
        return Ok(rate);
    }
    let flood = |_| Ok(Flood::SMALL.start(bench, Proxy::Haproxy, Duration::ZERO)?.unbroken.rate);
    let rates: Vec<f64> = (0..CAPACITY_RUNS).map(flood).collect::<anyhow::Result<_>>()?;
    let [_, capacity, _] = crate::spread(rates.into_iter());
    Ok(*RATE.get_or_init(|| capacity / 2.0))
}

async fn ask_at(
    mut stream: TcpStream,
    moments: impl Iterator<Item = Instant>,
) -> anyhow::Result<(TcpStream, Vec<Duration>)> {
    let request = format!("GET {} HTTP/1.1\r\nHost: {SITE}\r\n\r\n", Body::KIB.path());
    let mut response = Vec::new();
    let mut times = Vec::new();
    for due in moments {
        // A wait for the last response counts. The timer's own lateness does not.
        let mut start = due;
        if Instant::now() < due {
            tokio::time::sleep_until(due.into()).await;
            start = Instant::now();
        }
        stream.write_all(request.as_bytes()).await?;
        response.clear();
        response.reserve(4 * Body::KIB.0);
        while !is_whole(&response)? {
            ensure!(stream.read_buf(&mut response).await? > 0, "the proxy closed a connection");
        }
        times.push(start.elapsed());
    }
    Ok((stream, times))
}

fn is_whole(response: &[u8]) -> anyhow::Result<bool> {
    let Some(head) = ResponseHead::parse(response, "GET", HeadLimits::default())? else {
        return Ok(false);
    };
    ensure!(head.status == 200, "the proxy answered {}", head.status);
    Ok(response.len() == head.len + Body::KIB.0)
}
