//! `l5 up`: a switch and three caches in one process.

mod sample_site;
mod sample_traffic;

use std::fmt::Write as _;
use std::io::Write as _;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Parser;
use l5_cache::Cache;
use lbl5::endpoint::Endpoint;
use switchd::{Config, OriginAddress, StartError, Switch};
use tokio::task::JoinSet;

const CACHE_NAMES: [&str; 3] = ["a", "b", "c"];
const ANY_PORT: &str = "127.0.0.1:0";

/// The drain is short, because someone is waiting at a terminal.
const DRAIN_TIMEOUT: &str = "3s";

/// Start a switch and three caches, before your site or a sample one
#[derive(Debug, Parser)]
pub struct Options {
    /// The site to accelerate, like http://localhost:3000, https://example.com or unix:/run/app.sock
    /// [default: a sample site, with sample traffic]
    #[arg(long, value_name = "URL")]
    origin: Option<OriginAddress>,

    /// The certificates, in PEM, that an https:// origin is verified against [default: the system's]
    #[arg(long, value_name = "FILE", requires = "origin")]
    origin_ca: Option<PathBuf>,

    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: Endpoint,

    /// Where the status page and the metrics are served
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9180")]
    admin: Endpoint,

    /// The memory of each cache
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = l5_http::parse_size)]
    memory: usize,

    /// The lifetime of a response that gives none and has no Last-Modified
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = l5_http::parse_time)]
    default_ttl: Duration,
}

pub async fn run(options: Options, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    ensure!(
        options.origin.as_ref().and_then(OriginAddress::endpoint) != Some(&options.listen),
        "--origin and --listen are the same; change one"
    );
    ensure!(
        options.admin != options.listen || options.admin.authority().port() == 0,
        "--admin and --listen are the same; change one"
    );
    let mut tasks = JoinSet::new();
    let origin = match &options.origin {
        Some(origin) => origin.clone(),
        None => {
            let listener = tokio::net::TcpListener::bind(ANY_PORT).await?;
            let address = listener.local_addr()?;
            tasks.spawn(async { match sample_site::serve(listener).await {} });
            OriginAddress::Http(address.into())
        }
    };
    // A cache speaks only plain HTTP. It reaches any other origin through a parent listener, whose port
    // is held here until the switch takes it.
    let (cache_origin, parent) = match &origin {
        OriginAddress::Http(server) => (server.clone(), None),
        _ => {
            let reserved = std::net::TcpListener::bind(ANY_PORT)?;
            (reserved.local_addr()?.into(), Some(reserved))
        }
    };
    let mut caches = Vec::new();
    for name in CACHE_NAMES {
        caches.push(Cache::bind(cache_options(name, &cache_origin, &options)?).await?);
    }
    let parent_address = parent.is_some().then_some(&cache_origin);
    let config =
        Config::parse(&switch_config(&options, &origin, parent_address, &mut caches)?, None);
    let config = config.map_err(|error| anyhow!("{}", error.message()))?;
    drop(parent);
    let switch = Switch::start(config).await.map_err(|error| match &error {
        StartError::Listen { address, .. } if *address == options.admin => {
            anyhow!("{error} (--admin)")
        }
        StartError::Listen { .. } => anyhow!("{error} (--listen)"),
        _ => error.into(),
    })?;
    for mut cache in caches {
        let (reports, icp) = cache.reports().zip(switch.icp_address()).context("no ICP port")?;
        reports.add_switch(icp.into()).await?;
        tasks.spawn(cache.run(std::future::pending()));
    }

    let site = reachable(*switch.listener_addresses().first().context("no listener")?);
    if options.origin.is_none() {
        tasks.spawn(async move { match sample_traffic::run(site).await {} });
    } else if !accepts_connections(&origin).await {
        tracing::warn!("nothing answers at {origin} yet; requests get 502 until something does");
    }
    print_banner(&options, site, reachable(switch.admin_address()?))?;
    tokio::select! {
        () = stop => switch.drain().await,
        Some(ended) = tasks.join_next() => ended??,
    }
    Ok(())
}

fn cache_options(
    name: &str,
    origin: &Endpoint,
    options: &Options,
) -> anyhow::Result<l5_cache::Options> {
    let origin = origin.to_string();
    let flags =
        ["cache", "--name", name, "--origin", &origin, "--listen", ANY_PORT, "--icp", ANY_PORT];
    let mut cache = l5_cache::Options::try_parse_from(flags)?;
    cache.memory = options.memory;
    cache.default_ttl = options.default_ttl;
    // The switch's port is not known until it starts.
    cache.report.switches.clear();
    Ok(cache)
}

fn switch_config(
    options: &Options,
    origin: &OriginAddress,
    parent: Option<&Endpoint>,
    caches: &mut [Cache],
) -> anyhow::Result<String> {
    let Options { listen, admin, .. } = options;
    let mut text = format!(
        "admin.listen = '{admin}'\nicp.listen = '{ANY_PORT}'\nlimits.drain_timeout = '{DRAIN_TIMEOUT}'\n\
         [[listener]]\nlisten = '{listen}'\nmode = 'reverse'\norigin = {}\n",
        quoted(origin)
    );
    if let Some(path) = &options.origin_ca {
        writeln!(text, "origin_ca = {}", quoted(path.display()))?;
    }
    // A named site may share its address with others, so requests must carry its name in `Host`.
    if origin.endpoint().is_some_and(|it| it.literal().is_none() && !it.is_loopback()) {
        writeln!(text, "host = '{}'", origin.host())?;
    }
    if let Some(parent) = parent {
        writeln!(text, "[[listener]]\nlisten = '{parent}'\nmode = 'parent'")?;
    }
    for (name, cache) in CACHE_NAMES.iter().zip(caches) {
        let http = cache.address()?;
        let icp = cache.reports().context("no ICP port")?.address();
        writeln!(text, "[[cache]]\nname = '{name}'\nhttp = '{http}'\nicp = '{icp}'")?;
    }
    Ok(text)
}

fn quoted(text: impl ToString) -> toml::Value {
    text.to_string().into()
}

async fn accepts_connections(origin: &OriginAddress) -> bool {
    let connect = async {
        match origin {
            OriginAddress::Unix(path) => tokio::net::UnixStream::connect(path).await.is_ok(),
            OriginAddress::Http(server) | OriginAddress::Https(server) => {
                l5_http::connect(server).await.is_ok()
            }
        }
    };
    matches!(tokio::time::timeout(Duration::from_secs(2), connect).await, Ok(true))
}

fn reachable(bound: SocketAddr) -> SocketAddr {
    if bound.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, bound.port()).into() } else { bound }
}

fn print_banner(options: &Options, site: SocketAddr, admin: SocketAddr) -> std::io::Result<()> {
    let (before, path, promise) = match &options.origin {
        Some(origin) => (origin.to_string(), "/", "a hit, if the site lets the page be cached"),
        None => ("a sample site, with a little sample traffic".to_owned(), "/hello", "a hit"),
    };
    writeln!(
        std::io::stdout(),
        "A switch and three caches are running before {before}.\n\n  \
         Site     http://{site}/\n  \
         Status   http://{admin}/\n  \
         Metrics  http://{admin}/metrics\n\n\
         Run this twice. The second time, Cache-Status shows {promise}:\n\n  \
         curl -s -D - -o /dev/null http://{site}{path}\n\n\
         Ctrl-C stops everything."
    )
}
