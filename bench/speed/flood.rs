//! As many requests as wrk can make, or for HTTP/2 h2load.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use harness::Process;
use l5_sim::load::SITE;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::backend::Body;
use crate::loads::{Latency, Sample, TURN, Trial, WARM_UP};
use crate::proxies::{Bench, Farm, Protocol, Proxy, Running};
use crate::reporters::Reports;

/// The time for the proxy and the backend to finish what a stopped client has requested.
const SETTLING: Duration = Duration::from_millis(3);

const STREAMS_PER_CONNECTION: usize = 8;

#[derive(Clone, Copy)]
pub struct Flood {
    pub body: Body,
    pub protocol: Protocol,
    /// With HTTP/2 these are streams.
    pub connections: usize,
    pub keep_alive: bool,
    /// The number of URLs, spread over 16 caches that each hold as many objects. `None` is one URL
    /// and one cache.
    pub objects: Option<u32>,
}

pub struct Flooded {
    flood: Flood,
    proxy: Running,
    span: Duration,
    /// The totals of the warm-up run, because a wrk that is stopped and started reports wrong
    /// times.
    pub unbroken: Totals,
    cpu_before: Duration,
    client: Option<Client>,
}

pub struct Totals {
    /// Large bodies that were cut off at the end count for their share.
    requests: f64,
    pub rate: f64,
    latency: Option<Latency>,
}

struct Client {
    process: Process,
    body: Body,
    /// wrk's script. `None` for h2load.
    script: Option<NamedTempFile>,
}

impl Flood {
    pub const SMALL: Self = Self {
        body: Body::KIB,
        protocol: Protocol::Plain,
        connections: 64,
        keep_alive: true,
        objects: None,
    };

    pub fn start(self, bench: &Bench, proxy: Proxy, span: Duration) -> anyhow::Result<Flooded> {
        let farm = match self.objects.map(Reports::Steady) {
            None => bench.one_server(None),
            reports => Farm { servers: &bench.backend.addresses, reports, upgrades: false },
        };
        let proxy = bench.start_with(self.protocol, proxy, farm)?;
        let unbroken = self.start_client(proxy.address, WARM_UP)?.finish()?;
        Ok(Flooded { flood: self, cpu_before: Duration::ZERO, proxy, span, unbroken, client: None })
    }

    fn start_client(&self, proxy: SocketAddr, time: Duration) -> anyhow::Result<Client> {
        let path = self.body.path();
        if self.protocol == Protocol::Http2 {
            let connections = self.connections / STREAMS_PER_CONNECTION;
            let seconds = time.as_secs();
            let flags = format!(
                "-c {connections} -m {STREAMS_PER_CONNECTION} -D {seconds} -H :authority:{SITE} https://{proxy}{path}"
            );
            let process = Process::spawn(Command::new("h2load").args(flags.split(' ')));
            return Ok(Client { process, body: self.body, script: None });
        }
        let scheme = if self.protocol == Protocol::Tls { "https" } else { "http" };
        let close = if self.keep_alive { "" } else { r"Connection: close\r\n" };
        let number =
            self.objects.map_or("''".into(), |objects| format!("math.random(0, {})", objects - 1));
        let script = NamedTempFile::new()?;
        let lua = format!(
            r"math.randomseed({seed})
            function request()
                return 'GET {path}' .. {number} .. ' HTTP/1.1\r\nHost: {SITE}\r\n{close}\r\n'
            end
            function done(all, latency)
                local errors = all.errors.connect + all.errors.read + all.errors.write + all.errors.status
                local median, p99 = latency:percentile(50) / 1e3, latency:percentile(99) / 1e3
                print(errors, all.requests, all.bytes, all.duration / 1e6, median, p99)
            end",
            seed = fastrand::u32(..)
        );
        std::fs::write(&script, lua)?;
        let flags = format!(
            "-t 1 -c {} -d {} --timeout 30 {scheme}://{proxy}/ -s",
            self.connections,
            time.as_secs()
        );
        let process = Process::spawn(Command::new("wrk").args(flags.split(' ')).arg(script.path()));
        Ok(Client { process, body: self.body, script: Some(script) })
    }
}

impl Trial for Flooded {
    fn take_turn(&mut self) -> anyhow::Result<()> {
        let client = match &mut self.client {
            Some(client) => client,
            none => {
                self.cpu_before = self.proxy.cpu_time();
                none.insert(self.flood.start_client(self.proxy.address, self.span)?)
            }
        };
        for (signal, pause) in [(Signal::CONT, TURN), (Signal::STOP, SETTLING)] {
            client.signal(signal)?;
            std::thread::sleep(pause);
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> anyhow::Result<Sample> {
        let requests = self.client.context("it has had no turn")?.finish()?.requests;
        let cpu = self.proxy.cpu_time() - self.cpu_before;
        let Totals { rate, latency, .. } = self.unbroken;
        Ok(Sample { cost: cpu.as_secs_f64() * 1e6 / requests, rate: Some(rate), latency })
    }
}

impl Client {
    /// The client may have exited by now.
    fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill_process(
            Pid::from_raw(self.process.id().try_into()?).context("no process")?,
            signal,
        )?)
    }

    fn finish(mut self) -> anyhow::Result<Totals> {
        self.signal(Signal::CONT)?;
        self.process.wait();
        let text = self.process.output();
        let body = self.body.0 as f64;
        if self.script.is_none() {
            return h2load_totals(&text, body)
                .with_context(|| format!("h2load met errors:\n{text}"));
        }
        let figures = text.lines().last().unwrap_or_default().split('\t').map(str::parse);
        match figures.collect::<Result<Vec<f64>, _>>().as_deref() {
            Ok(&[0.0, whole, bytes, seconds, median_ms, p99_ms]) if bytes >= whole * body => {
                let requests = if self.body.0 >= Body::MIB.0 { bytes / body } else { whole };
                Ok(Totals {
                    requests,
                    rate: requests / seconds,
                    latency: Some(Latency { median_ms, p99_ms }),
                })
            }
            _ => anyhow::bail!("wrk met errors:\n{text}"),
        }
    }
}

/// h2load gives no percentiles.
fn h2load_totals(text: &str, body: f64) -> Option<Totals> {
    let number_before = |label: &str| -> Option<f64> {
        text[..text.find(label)?].rsplit([' ', '(']).next()?.parse().ok()
    };
    let errors = [" failed,", " errored,", " 3xx", " 4xx", " 5xx"].map(number_before);
    (errors == [Some(0.0); 5] && text.contains("Application protocol: h2")).then_some(())?;
    Some(Totals {
        requests: number_before(") data")? / body,
        rate: number_before(" req/s")?,
        latency: None,
    })
}
