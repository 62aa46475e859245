//! As many requests as wrk can make.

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
use crate::proxies::{Bench, Farm, Proxy, Running};
use crate::reporters::Reports;

/// The time for the proxy and the backend to finish what a stopped wrk has requested.
const SETTLING: Duration = Duration::from_millis(3);

#[derive(Clone, Copy)]
pub struct Flood {
    pub body: Body,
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
    wrk: Option<Wrk>,
}

pub struct Totals {
    /// Large bodies that were cut off at the end count for their share.
    requests: f64,
    pub rate: f64,
    latency: Latency,
}

struct Wrk {
    process: Process,
    body: Body,
    _script: NamedTempFile,
}

impl Flood {
    pub const SMALL: Self =
        Self { body: Body::KIB, connections: 64, keep_alive: true, objects: None };

    pub fn start(self, bench: &Bench, proxy: Proxy, span: Duration) -> anyhow::Result<Flooded> {
        let farm = match self.objects.map(Reports::Steady) {
            None => bench.one_server(None),
            reports => Farm { servers: &bench.backend.addresses, reports, upgrades: false },
        };
        let proxy = bench.start(proxy, farm)?;
        let unbroken = self.start_wrk(proxy.address, WARM_UP)?.finish()?;
        Ok(Flooded { flood: self, cpu_before: Duration::ZERO, proxy, span, unbroken, wrk: None })
    }

    fn start_wrk(&self, proxy: SocketAddr, time: Duration) -> anyhow::Result<Wrk> {
        let path = self.body.path();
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
            "-t 1 -c {} -d {} --timeout 30 http://{proxy}/ -s",
            self.connections,
            time.as_secs()
        );
        let process = Process::spawn(Command::new("wrk").args(flags.split(' ')).arg(script.path()));
        Ok(Wrk { process, body: self.body, _script: script })
    }
}

impl Trial for Flooded {
    fn take_turn(&mut self) -> anyhow::Result<()> {
        let wrk = match &mut self.wrk {
            Some(wrk) => wrk,
            none => {
                self.cpu_before = self.proxy.cpu_time();
                none.insert(self.flood.start_wrk(self.proxy.address, self.span)?)
            }
        };
        for (signal, pause) in [(Signal::CONT, TURN), (Signal::STOP, SETTLING)] {
            wrk.signal(signal)?;
            std::thread::sleep(pause);
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> anyhow::Result<Sample> {
        let requests = self.wrk.context("it has had no turn")?.finish()?.requests;
        let cpu = self.proxy.cpu_time() - self.cpu_before;
        let Totals { rate, latency, .. } = self.unbroken;
        Ok(Sample {
            cost: cpu.as_secs_f64() * 1e6 / requests,
            rate: Some(rate),
            latency: Some(latency),
        })
    }
}

impl Wrk {
    /// wrk may have exited by now.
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
        let figures = text.lines().last().unwrap_or_default().split('\t').map(str::parse);
        match figures.collect::<Result<Vec<f64>, _>>().as_deref() {
            Ok(&[0.0, whole, bytes, seconds, median_ms, p99_ms]) if bytes >= whole * body => {
                let requests = if self.body.0 >= Body::MIB.0 { bytes / body } else { whole };
                Ok(Totals {
                    requests,
                    rate: requests / seconds,
                    latency: Latency { median_ms, p99_ms },
                })
            }
            _ => anyhow::bail!("wrk met errors:\n{text}"),
        }
    }
}
