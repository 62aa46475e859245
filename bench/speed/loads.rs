//! The kinds of work, and what each measures.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use harness::{Wire, free_address};
use l5_sim::load::SITE;
use tempfile::NamedTempFile;

use crate::backend::Body;
use crate::background::Vigil;
use crate::paced;
use crate::proxies::{Bench, Farm, Proxy, Running};
use crate::reporters::{Reporters, Reports};

const WARM_UP: Duration = Duration::from_secs(1);
const MIB: usize = 1 << 20;

#[derive(Clone, Copy)]
pub enum Work {
    Flood(Flood),
    /// One upgraded connection, down which the server sends as fast as it can.
    Tunnel,
    /// 1 KiB bodies, at half the rate that HAProxy reaches.
    Paced {
        taking_in_digests: bool,
    },
    /// So many connections, each of which has had one response.
    Idle(usize),
}

/// As many requests as wrk can make.
#[derive(Clone, Copy)]
pub struct Flood {
    pub body: Body,
    pub connections: usize,
    pub keep_alive: bool,
    /// So many URLs, over 16 caches that each hold as many objects. Otherwise one URL and one cache.
    pub objects: Option<u32>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// In the work's unit.
    pub cost: f64,
    pub rate: Option<f64>,
    pub p99_ms: Option<f64>,
}

impl Work {
    pub fn unit(self) -> &'static str {
        match self {
            Self::Flood(_) => "µs of CPU a request",
            Self::Tunnel => "µs of CPU a MiB",
            Self::Paced { .. } => "p99 in ms",
            Self::Idle(_) => "MB of memory added",
        }
    }

    pub fn measure(self, bench: &Bench, proxy: Proxy) -> anyhow::Result<Sample> {
        let one_server =
            |reports| Farm { servers: &bench.backend.addresses[..1], reports, upgrades: false };
        match self {
            Self::Flood(flood) => {
                let farm = match flood.objects.map(Reports::Steady) {
                    None => one_server(None),
                    reports => Farm { servers: &bench.backend.addresses, reports, upgrades: false },
                };
                flood.measure(&bench.start(proxy, farm)?, bench.time)
            }
            Self::Tunnel => tunnel(bench, proxy),
            Self::Paced { taking_in_digests } => {
                let _vigil = Vigil::keep(bench.proxy_core);
                let rate = half_of_haproxys_rate(bench)?;
                let running =
                    bench.start(proxy, one_server(taking_in_digests.then_some(Reports::Large)))?;
                running.reporters.iter().for_each(Reporters::churn);
                let p99_ms =
                    paced::p99(running.address, rate, WARM_UP, 2 * bench.time)?.as_secs_f64() * 1e3;
                ensure!(
                    running.reporters.iter().all(|it| it.digests_taken() > 2),
                    "too few digests came to judge by"
                );
                Ok(Sample { cost: p99_ms, rate: Some(rate), p99_ms: Some(p99_ms) })
            }
            Self::Idle(connections) => idle(&bench.start(proxy, one_server(None))?, connections),
        }
    }
}

impl Flood {
    pub const SMALL: Self =
        Self { body: Body::KIB, connections: 64, keep_alive: true, objects: None };

    fn measure(&self, proxy: &Running, time: Duration) -> anyhow::Result<Sample> {
        self.run_wrk(proxy.address, WARM_UP)?;
        let before = proxy.cpu_time();
        let [requests, bytes, seconds, p99_ms] = self.run_wrk(proxy.address, time)?;
        let cpu = proxy.cpu_time() - before;
        // Bodies that were cut off at the end cost their share.
        let requests = if self.body.0 >= MIB { bytes / self.body.0 as f64 } else { requests };
        Ok(Sample {
            cost: cpu.as_secs_f64() * 1e6 / requests,
            rate: Some(requests / seconds),
            p99_ms: Some(p99_ms),
        })
    }

    fn run_wrk(&self, proxy: SocketAddr, time: Duration) -> anyhow::Result<[f64; 4]> {
        let (path, close) =
            (self.body.path(), if self.keep_alive { "" } else { r"Connection: close\r\n" });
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
                print(errors, all.requests, all.bytes, all.duration / 1e6, latency:percentile(99) / 1e3)
            end",
            seed = fastrand::u32(..)
        );
        std::fs::write(&script, lua)?;
        let flags = format!(
            "-t 1 -c {} -d {} --timeout 30 http://{proxy}/ -s",
            self.connections,
            time.as_secs()
        );
        let output = Command::new("wrk")
            .args(flags.split(' '))
            .arg(script.path())
            .output()
            .context("cannot run wrk")?;
        let text = String::from_utf8_lossy(&output.stdout);
        let figures = text
            .lines()
            .last()
            .unwrap_or_default()
            .split('\t')
            .map(str::parse)
            .collect::<Result<Vec<f64>, _>>();
        match figures.as_deref() {
            Ok(&[0.0, requests, bytes, seconds, p99_ms])
                if bytes >= requests * self.body.0 as f64 =>
            {
                Ok([requests, bytes, seconds, p99_ms])
            }
            _ => anyhow::bail!("wrk met errors:\n{text}"),
        }
    }
}

fn half_of_haproxys_rate(bench: &Bench) -> anyhow::Result<f64> {
    static RATE: OnceLock<f64> = OnceLock::new();
    if let Some(&rate) = RATE.get() {
        return Ok(rate);
    }
    let capacity = Work::Flood(Flood::SMALL)
        .measure(bench, Proxy::Haproxy)?
        .rate
        .context("a flood has a rate")?;
    Ok(*RATE.get_or_init(|| capacity / 2.0))
}

fn tunnel(bench: &Bench, proxy: Proxy) -> anyhow::Result<Sample> {
    let listener = TcpListener::bind(free_address())?;
    let servers = &[listener.local_addr()?];
    let running = bench.start(proxy, Farm { servers, reports: None, upgrades: true })?;
    // Health checks come too. It ends once it has served the tunnel.
    std::thread::spawn(move || listener.incoming().flatten().find(|stream| pour(stream).is_err()));

    let (mut client, mut buffer) = (TcpStream::connect(running.address)?, vec![0; MIB]);
    write!(
        client,
        "GET / HTTP/1.1\r\nHost: {SITE}\r\nConnection: upgrade\r\nUpgrade: bytes\r\n\r\n"
    )?;
    client.set_read_timeout(Some(harness::PATIENCE))?;
    let mut read_for = |time: Duration| {
        let (start, mut mebibytes) = (Instant::now(), 0.0);
        while start.elapsed() < time {
            client.read_exact(&mut buffer)?;
            mebibytes += 1.0;
        }
        anyhow::Ok(mebibytes)
    };
    read_for(WARM_UP)?;
    let before = running.cpu_time();
    let mebibytes = read_for(bench.time)?;
    Ok(Sample {
        cost: (running.cpu_time() - before).as_secs_f64() * 1e6 / mebibytes,
        rate: None,
        p99_ms: None,
    })
}

/// Fails when a tunnel's client has gone.
fn pour(mut stream: &TcpStream) -> std::io::Result<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    if !head.iter().any(|line| line.ends_with(": bytes")) {
        let _ = stream.write_all(b"HTTP/1.1 204 Alive\r\nConnection: close\r\n\r\n");
        return Ok(());
    }
    stream.write_all(b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: bytes\r\n\r\n")?;
    let block = vec![0; MIB];
    std::iter::repeat(&block).try_for_each(|block| stream.write_all(block))
}

fn idle(proxy: &Running, connections: usize) -> anyhow::Result<Sample> {
    let use_once = || {
        let mut wire = Wire::connect(proxy.address);
        ensure!(wire.get(&Body::KIB.path()).body.len() == Body::KIB.0, "a response was wrong");
        Ok(wire)
    };
    use_once()?;
    let before = proxy.process.memory("VmRSS");
    let mut open = (0..connections).map(|_| use_once()).collect::<anyhow::Result<Vec<Wire>>>()?;
    let added = proxy.process.memory("VmRSS") - before;
    ensure!(open[0].get(&Body::KIB.path()).body.len() == Body::KIB.0, "the oldest was closed");
    Ok(Sample { cost: added as f64 / 1e6, rate: None, p99_ms: None })
}
