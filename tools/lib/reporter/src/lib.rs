//! Runs [`lbl5::icp::Reporter`] over a real socket, for anything that can say what a cache holds.

mod switches;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use l5_host::log::Throttle;
use lbl5::access::{Network, is_within};
use lbl5::digest::{Digest, DigestBuilder, Holding};
use lbl5::endpoint::Endpoint;
use lbl5::icp::{Opcode, Packet, Rejection, Workload};
use lbl5::url::Url;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tracing::warn;

pub use self::switches::SwitchHosts;
use self::switches::Switches;

/// RFC 2186 allows no longer datagram.
const MAX_QUERY_LEN: usize = 16 * 1024;
const MIN_INTERVAL: Duration = Duration::from_millis(10);

/// How often the switches' names are resolved again. The resolver queries DNS only when a TTL ends.
const RESOLVE_INTERVAL: Duration = Duration::from_millis(500);

/// A large digest is built less often, so that building takes about 5% of a core at most.
const PAUSE_PER_BUILD_TIME: u32 = 20;

/// The flags of every command that reports.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Reporting")]
pub struct ReportOptions {
    /// Report to switches from this UDP address
    #[arg(long, value_name = "ADDR")]
    pub icp: Option<Endpoint>,

    /// A switch's ICP address; give one for each switch
    #[arg(
        long = "switch",
        value_name = "ADDR",
        default_value = "127.0.0.1:3131",
        requires = "icp"
    )]
    pub switches: Vec<Endpoint>,

    /// The shared key; needed unless all switches are on loopback
    #[arg(long, value_name = "FILE", requires = "icp")]
    pub key_file: Option<PathBuf>,

    /// Answer plain ICP queries from here, besides loopback and the switches
    #[arg(long = "sibling", value_name = "NETWORK", requires = "icp")]
    pub siblings: Vec<Network>,

    /// The time between digests
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = l5_http::parse_time)]
    pub report_interval: Duration,

    /// The digest's size for each object
    #[arg(long, value_name = "BITS", default_value_t = 16, value_parser = clap::value_parser!(u8).range(4..=32))]
    pub digest_bits: u8,
}

/// What the reporter needs to know about a cache.
pub trait Source: Send + Sync + 'static {
    /// Everything that the cache holds, or `None` if nothing has changed. This may block its
    /// thread.
    fn holdings(&self) -> Option<Vec<Holding>>;

    /// Whether the cache has a fresh copy, or `None` to let the digest decide.
    fn holds(&self, _url: Url<'_>) -> Option<bool> {
        None
    }

    fn workload(&self) -> Workload;

    fn count_rejection(&self, _rejection: Rejection) {}
}

/// A bound ICP port, and the switches that it serves.
pub struct ReportService {
    socket: UdpSocket,
    local: SocketAddr,
    switches: Switches,
    siblings: Vec<Network>,
    digest: Option<Arc<Digest>>,
    interval: Duration,
    digest_bits: u8,
}

impl ReportService {
    /// Returns `None` if the options ask for no reports.
    pub async fn bind(options: &ReportOptions) -> anyhow::Result<Option<Self>> {
        let Some(icp) = &options.icp else { return Ok(None) };
        let socket = (UdpSocket::bind(l5_http::resolve(icp).await?).await)
            .with_context(|| format!("cannot listen on {icp} (choose another with --icp)"))?;
        let local = socket.local_addr()?;
        let key = options.key_file.as_deref().map(l5_http::read_key).transpose()?;
        let mut service = Self {
            local,
            socket,
            switches: Switches::new(local, key),
            siblings: options.siblings.clone(),
            digest: None,
            interval: options.report_interval.max(MIN_INTERVAL),
            digest_bits: options.digest_bits,
        };
        for switch in &options.switches {
            service.add_switch(switch.clone()).await?;
        }
        Ok(Some(service))
    }

    pub fn address(&self) -> SocketAddr {
        self.local
    }

    pub async fn add_switch(&mut self, name: Endpoint) -> anyhow::Result<()> {
        self.switches.add(name).await
    }

    pub fn switch_hosts(&self) -> SwitchHosts {
        self.switches.hosts.clone()
    }

    pub async fn run(self, source: Arc<dyn Source>) -> Infallible {
        let (publisher, digests) = watch::channel(None);
        let builder = DigestBuilder::new(self.digest_bits);
        tokio::select! {
            never = build_digests(source.clone(), builder, self.interval, publisher) => never,
            never = self.serve_socket(&*source, digests) => never,
        }
    }

    async fn serve_socket(
        mut self,
        source: &dyn Source,
        mut digests: watch::Receiver<Option<Arc<Digest>>>,
    ) -> Infallible {
        let mut datagram = vec![0; MAX_QUERY_LEN];
        let warnings = Throttle::default();
        let mut names_due = tokio::time::interval(RESOLVE_INTERVAL);
        loop {
            let wakeup = self.transmit().await;
            tokio::select! {
                Ok((len, from)) = self.socket.recv_from(&mut datagram) => {
                    let Err(rejection) = self.receive(&datagram[..len], from, source) else { continue };
                    source.count_rejection(rejection);
                    if !matches!(rejection, Rejection::Replayed | Rejection::Stale) && warnings.allows() {
                        warn!("dropped an ICP datagram from {from}: {rejection} (see --switch, --sibling and --key-file)");
                    }
                }
                Ok(()) = digests.changed() => {
                    self.digest = digests.borrow_and_update().clone();
                    if let Some(digest) = &self.digest {
                        self.switches.reporters.iter_mut().for_each(|(_, reporter)| reporter.publish(digest.clone()));
                    }
                }
                _ = names_due.tick() => self.switches.refresh_addresses(self.digest.as_ref()),
                () = tokio::time::sleep_until(wakeup.into()) => {}
            }
        }
    }

    fn receive(
        &mut self,
        datagram: &[u8],
        from: SocketAddr,
        source: &dyn Source,
    ) -> Result<(), Rejection> {
        if let Ok(query @ Packet { opcode: Opcode::Query, .. }) = Packet::parse(datagram) {
            return self.answer_plain_query(&query, from, source);
        }
        let from = SocketAddr::new(from.ip().to_canonical(), from.port());
        let switch = self.switches.reporters.iter_mut().find(|(address, _)| *address == from);
        let (_, reporter) = switch.ok_or(Rejection::UnknownSource)?;
        reporter.handle_datagram(Instant::now(), datagram, source.workload())
    }

    fn answer_plain_query(
        &self,
        query: &Packet<'_>,
        from: SocketAddr,
        source: &dyn Source,
    ) -> Result<(), Rejection> {
        let ip = from.ip().to_canonical();
        if !(ip.is_loopback() || is_within(ip, &self.siblings) || self.switches.hosts.contains(ip))
        {
            return Err(Rejection::UnknownSource);
        }
        let in_digest = |url: Url<'_>| {
            self.digest.as_ref().is_some_and(|digest| digest.lookup(url.key()).is_some())
        };
        let answer = query.answer(|url| source.holds(url).unwrap_or_else(|| in_digest(url)))?;
        let _ = self.socket.try_send_to(&answer, from);
        Ok(())
    }

    /// Sends every datagram that is due, and returns when the next will be.
    async fn transmit(&mut self) -> Instant {
        let now = Instant::now();
        for (address, reporter) in &mut self.switches.reporters {
            while let Some(datagram) = reporter.poll_transmit(now) {
                // A datagram that cannot be sent is treated as lost.
                let _ = self.socket.send_to(&datagram, *address).await;
            }
        }
        let wakeups =
            self.switches.reporters.iter().filter_map(|(_, reporter)| reporter.next_wakeup(now));
        wakeups.min().unwrap_or(now + self.interval)
    }
}

async fn build_digests(
    source: Arc<dyn Source>,
    mut builder: DigestBuilder,
    interval: Duration,
    publisher: watch::Sender<Option<Arc<Digest>>>,
) -> Infallible {
    loop {
        let source = source.clone();
        let mut next_builder = builder.clone();
        let build = move || {
            let start = Instant::now();
            Some((next_builder.build(&source.holdings()?), next_builder, start.elapsed()))
        };
        let mut rest = interval;
        if let Ok(Some((digest, used_builder, took))) = tokio::task::spawn_blocking(build).await {
            publisher.send_replace(Some(Arc::new(digest)));
            builder = used_builder;
            rest = interval.max(took * PAUSE_PER_BUILD_TIME);
        }
        tokio::time::sleep(rest).await;
    }
}
