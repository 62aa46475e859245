//! An origin, slicing nginx caches and one contender, in a network namespace.

use std::fmt::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use harness::{Host, Kind, Process, Stock, Switch, SwitchConfig, eventually};
use tempfile::NamedTempFile;

use crate::origin::Origin;

const CACHES: usize = 4;

/// In megabytes a second.
const CACHE_RATE: u32 = 10;
const ORIGIN_RATE: u32 = 20;
const ORIGIN_DELAY: Duration = Duration::from_millis(150);

/// The lines that LanCache has.
const SLICING: (&str, &str) = (
    "proxy_cache_key $l5_key;",
    "proxy_cache_key $l5_key$slice_range; slice 1m; proxy_set_header Range $slice_range; proxy_cache_lock on;",
);

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    /// A factor of 0 turns bounded loads off.
    Haproxy {
        balance_factor: u32,
    },
    Switchd,
}

pub struct Farm<'a> {
    pub address: SocketAddr,
    pub origin: Origin,
    host: &'a Host,
    contender: Contender,
    config: SwitchConfig,
    caches: Vec<(Stock, Option<Process>)>,
    proxy: Option<Proxy>,
}

enum Proxy {
    Switchd(Switch),
    Haproxy { _process: Process },
}

impl<'a> Farm<'a> {
    /// The calling thread must be in the host.
    pub fn start(host: &'a Host, contender: Contender) -> Self {
        let origin = Origin::start(ORIGIN_DELAY);
        let config = SwitchConfig::reverse(origin.address)
            .set("routing.digest_interval = '1s'\nrule = [{ action = 'cache', slice = '1 MiB' }]");
        host.sh("ip link set lo mtu 1500; tc qdisc add dev lo root handle 1: htb");
        let mut farm = Self {
            address: config.address,
            origin,
            host,
            contender,
            config,
            caches: Vec::new(),
            proxy: None,
        };
        farm.shape(farm.origin.address, ORIGIN_RATE);
        (0..CACHES).for_each(|_| farm.start_cache());
        farm.start_proxy();
        farm
    }

    /// The proxy starts anew, so it knows only what the caches report.
    pub fn add_cache(&mut self) {
        self.start_cache();
        self.start_proxy();
    }

    pub fn await_digests(&self, slices: u64) {
        let Some(Proxy::Switchd(switch)) = &self.proxy else { return };
        let files = self.caches.iter().map(|(cache, _)| stored_files(cache)).sum::<usize>();
        assert!(files as u64 >= slices);
        eventually("the digests had every slice", || {
            self.caches.iter().enumerate().all(|(index, (cache, _))| {
                let listed = switch.metric(&format!("l5_cache_digest_objects cache=c{index}"));
                listed >= stored_files(cache) as f64
            })
        });
        // A digest also lists each file and its markers, so the count is reached a report early.
        std::thread::sleep(Duration::from_secs(2));
    }

    pub fn fullest_cache(&self) -> &Stock {
        self.caches.iter().map(|(cache, _)| cache).max_by_key(|cache| stored_files(cache)).unwrap()
    }

    /// Limits what a server sends from its address.
    fn shape(&self, server: SocketAddr, megabytes: u32) {
        let class = self.caches.len() + 1;
        self.host.sh(&format!(
            "tc class add dev lo parent 1: classid 1:{class} htb rate {megabytes}mbps burst 128k cburst 128k quantum 60000
             tc qdisc add dev lo parent 1:{class} bfifo limit 512k
             tc filter add dev lo parent 1: protocol ip u32 match ip src {} flowid 1:{class}",
            server.ip()
        ));
    }

    fn start_cache(&mut self) {
        let cache = Stock::start_with(Kind::Nginx, self.origin.address, &[SLICING]);
        let agent = (self.contender == Contender::Switchd).then(|| cache.agent(&self.config));
        let address = cache.address;
        self.caches.push((cache, agent));
        self.shape(address, CACHE_RATE);
    }

    fn start_proxy(&mut self) {
        self.proxy = None;
        let caches = self.caches.iter().map(|(cache, _)| cache).enumerate();
        let Contender::Haproxy { balance_factor } = self.contender else {
            let add = |config: SwitchConfig, (index, cache): (_, &Stock)| {
                let settings = format!("icp = '{}'\nslices_itself = true", cache.agent_icp);
                config.cache(&format!("c{index}"), cache.address).tables(&settings)
            };
            self.proxy = Some(Proxy::Switchd(caches.fold(self.config.clone(), add).start()));
            return;
        };
        let mut config = format!(
            "listen farm
                bind {}
                mode http
                timeout connect 5s
                timeout client 60s
                timeout server 10s
                balance uri
                hash-type consistent
                hash-balance-factor {balance_factor}\n",
            self.address
        );
        for (index, cache) in caches {
            writeln!(config, "server c{index} {} weight 256 check", cache.address).unwrap();
        }
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, config).unwrap();
        let _process =
            Process::spawn(Command::new("haproxy").arg("-db").arg("-f").arg(file.path()));
        eventually("HAProxy listened", || TcpStream::connect(self.address).is_ok());
        self.proxy = Some(Proxy::Haproxy { _process });
    }
}

fn stored_files(cache: &Stock) -> usize {
    let found =
        Command::new("find").arg(cache.path("store")).args(["-type", "f"]).output().unwrap();
    found.stdout.iter().filter(|&&byte| byte == b'\n').count()
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Haproxy { balance_factor: 0 } => write!(f, "haproxy"),
            Self::Haproxy { balance_factor } => write!(f, "haproxy-{balance_factor}"),
            Self::Switchd => write!(f, "switchd"),
        }
    }
}
