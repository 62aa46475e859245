//! The contenders, as an operator would set them up.

use std::fmt::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use harness::{Process, Switch, SwitchConfig, eventually, free_address};
use tempfile::NamedTempFile;
use tokio::task::block_in_place;

use crate::caches::Caches;

pub const CONTENDERS: [Contender; 6] = [
    Contender::Haproxy { balance_factor: 0 },
    Contender::Haproxy { balance_factor: 125 },
    Contender::Haproxy { balance_factor: 150 },
    Contender::Switchd,
    Contender::SwitchdWithNoReports,
    Contender::TwoSwitches,
];

#[derive(Clone, Copy)]
pub enum Contender {
    /// A factor of 0 turns bounded loads off.
    Haproxy {
        balance_factor: u32,
    },
    Switchd,
    SwitchdWithNoReports,
    /// Each switch has two workers.
    TwoSwitches,
}

/// The processes are killed when this is dropped.
pub struct Proxies {
    pub addresses: Vec<SocketAddr>,
    _processes: Vec<Process>,
}

impl Contender {
    pub fn is_haproxy(self) -> bool {
        matches!(self, Self::Haproxy { .. })
    }

    pub async fn start(self, caches: &mut Caches, seed: u64) -> anyhow::Result<Proxies> {
        let count = match self {
            Self::Haproxy { balance_factor } => {
                return block_in_place(|| haproxy(caches, balance_factor, seed));
            }
            Self::TwoSwitches => 2,
            _ => 1,
        };
        // The caches also play the origin, so a request that bypasses them fails.
        let configs: Vec<_> =
            (0..count).map(|_| SwitchConfig::reverse(free_address()).workers(count)).collect();
        let reporters = match self {
            Self::SwitchdWithNoReports => Vec::new(),
            _ => {
                caches
                    .report_to(&configs.iter().map(|config| config.icp).collect::<Vec<_>>())
                    .await?
            }
        };
        let start = |config| block_in_place(|| switchd(config, caches, &reporters));
        let (addresses, _processes) =
            configs.into_iter().map(start).map(|it| (it.address, it.process)).unzip();
        Ok(Proxies { addresses, _processes })
    }
}

fn switchd(mut config: SwitchConfig, caches: &Caches, reporters: &[SocketAddr]) -> Switch {
    for (index, (name, http)) in caches.members.iter().enumerate() {
        let icp = reporters.get(index).map(|icp| format!("icp = '{icp}'"));
        config = config.cache(name, *http).tables(&icp.unwrap_or_default());
    }
    let switch = config.start();
    let has_digests = || switch.metric("l5_cache_digest_updates_total") >= reporters.len() as f64;
    eventually("the digests came", || reporters.is_empty() || has_digests());
    switch
}

fn haproxy(caches: &Caches, balance_factor: u32, seed: u64) -> anyhow::Result<Proxies> {
    let address = free_address();
    let mut config = format!(
        "global
            nbthread 1
            maxconn 5000
        listen farm
            bind {address}
            mode http
            maxconn 5000
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            http-reuse always
            balance uri
            hash-type consistent
            hash-balance-factor {balance_factor}\n"
    );
    // The id places a server on the ring. A high weight gives it many points, and an even share.
    for (id, (name, http)) in (100 * seed..).zip(&caches.members) {
        writeln!(config, "server {name} {http} id {id} weight 256 check")?;
    }
    let file = NamedTempFile::new()?;
    std::fs::write(&file, config)?;
    let process = Process::spawn(Command::new("haproxy").arg("-db").arg("-f").arg(file.path()));
    eventually("HAProxy listened", || TcpStream::connect(address).is_ok());
    Ok(Proxies { addresses: vec![address], _processes: vec![process] })
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Haproxy { balance_factor: 0 } => write!(f, "haproxy"),
            Self::Haproxy { balance_factor } => write!(f, "haproxy-{balance_factor}"),
            Self::Switchd => write!(f, "switchd"),
            Self::SwitchdWithNoReports => write!(f, "switchd, no reports"),
            Self::TwoSwitches => write!(f, "two switches"),
        }
    }
}
