//! The kinds of work, and what each measures.

use std::time::Duration;

use anyhow::ensure;
use harness::Wire;

use crate::backend::Body;
use crate::flood::Flood;
use crate::paced::Paced;
use crate::proxies::{Bench, Proxy, Running};
use crate::reporters::Reports;
use crate::tunnel::Tunnel;

pub const WARM_UP: Duration = Duration::from_secs(1);

/// A shared machine's speed changes by the second. In turns this short, all contestants see the
/// same speed.
pub const TURN: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Work {
    Flood(Flood),
    /// One upgraded connection, down which the server sends as fast as it can.
    Tunnel,
    /// 1 KiB bodies, at half the rate that HAProxy reaches.
    Paced(Option<Reports>),
    /// This many connections, each of which has had one response.
    Idle(usize),
}

/// A proxy that is warm, and a load that rests between its turns.
pub trait Trial {
    fn take_turn(&mut self) -> anyhow::Result<()>;
    fn finish(self: Box<Self>) -> anyhow::Result<Sample>;
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// The cost is in the unit that [`Work::unit`] names.
    pub cost: f64,
    pub rate: Option<f64>,
    pub latency: Option<Latency>,
}

#[derive(Clone, Copy)]
pub struct Latency {
    pub median_ms: f64,
    pub p99_ms: f64,
}

impl Work {
    pub fn unit(self) -> &'static str {
        match self {
            Self::Flood(_) => "µs of CPU a request",
            Self::Tunnel => "µs of CPU a MiB",
            Self::Paced(_) => "p99 in ms",
            Self::Idle(_) => "MB of memory added",
        }
    }

    /// `span` is the total time of all the contestants' turns.
    pub fn start(
        self,
        bench: &Bench,
        proxy: Proxy,
        span: Duration,
    ) -> anyhow::Result<Box<dyn Trial>> {
        Ok(match self {
            Self::Flood(flood) => Box::new(flood.start(bench, proxy, span)?),
            Self::Tunnel => Box::new(Tunnel::start(bench, proxy)?),
            Self::Paced(reports) => Box::new(Paced::start(bench, proxy, reports)?),
            Self::Idle(connections) => {
                Box::new(idle(&bench.start(proxy, bench.one_server(None))?, connections)?)
            }
        })
    }
}

/// A sample that is already measured needs no turns.
impl Trial for Sample {
    fn take_turn(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>) -> anyhow::Result<Sample> {
        Ok(*self)
    }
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
    Ok(Sample { cost: added as f64 / 1e6, rate: None, latency: None })
}
