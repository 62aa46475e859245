use std::net::IpAddr;
use std::time::Duration;

use bytesize::ByteSize;
use l5_report::ReportOptions;
use lbl5::access::{Network, PRIVATE, is_within};
use lbl5::endpoint::Endpoint;

const MAX_NAME_LEN: usize = 64;

/// Run a shared HTTP cache in memory
#[derive(Clone, Debug, clap::Parser)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Options {
    /// Serve HTTP here
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8101")]
    pub listen: Endpoint,

    /// Fetch everything from this server
    #[arg(long, value_name = "HOST:PORT", group = "source")]
    pub origin: Option<Endpoint>,

    /// Fetch from whichever host a request names
    #[arg(long, group = "source")]
    pub forward: bool,

    /// The memory for objects, those still arriving or being sent included
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub memory: usize,

    /// Pass larger bodies through without storing them [default: a quarter of --memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub max_object: Option<usize>,

    /// The lifetime of a response that gives none and has no Last-Modified
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = l5_serve::parse_time)]
    pub default_ttl: Duration,

    /// How long the origin may be silent
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    pub origin_timeout: Duration,

    /// Answer 503 beyond this many requests at once
    #[arg(long, value_name = "COUNT", default_value_t = 8192, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_requests: u32,

    /// The name in Cache-Status [default: the address it listens on]
    #[arg(long, value_parser = parse_name)]
    pub name: Option<String>,

    /// Serve Prometheus metrics here
    #[arg(long, value_name = "ADDR")]
    pub metrics: Option<Endpoint>,

    /// Serve only these clients [default: all, or with --forward loopback and private ranges]
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub allow: Vec<Network>,

    /// Let --forward reach this loopback or link-local network
    #[arg(long, value_name = "NETWORK", conflicts_with = "origin", help_heading = "Access")]
    pub allow_destination: Vec<Network>,

    /// Take PURGE from here, besides loopback and the switches
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub purge_from: Vec<Network>,

    /// Believe X-Forwarded-For from here, besides the switches
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub trust: Vec<Network>,

    #[command(flatten)]
    pub report: ReportOptions,
}

impl Options {
    pub(crate) fn max_object(&self) -> usize {
        self.max_object.unwrap_or(self.memory / 4).min(self.memory)
    }

    pub(crate) fn serves(&self, client: IpAddr) -> bool {
        match self.allow.as_slice() {
            [] => !self.forward || is_within(client, &PRIVATE),
            networks => is_within(client, networks),
        }
    }

    pub(crate) fn may_purge(&self, client: IpAddr) -> bool {
        client.to_canonical().is_loopback() || is_within(client, &self.purge_from)
    }
}

pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    let bytes = text.trim().parse::<ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
    bytes
        .filter(|&bytes| bytes >= 1000)
        .ok_or("write a size of at least 1KB, with its unit, like 512MiB or 2GB")
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    Some(l5_serve::parse_time(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("no origin answers in no time; write 30s, say")
}

fn parse_name(text: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    match (1..=MAX_NAME_LEN).contains(&text.len()) && text.bytes().all(allowed) {
        true => Ok(text.to_owned()),
        false => Err(format!("write a name of 1 to {MAX_NAME_LEN} letters, digits and - _ . :")),
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn strangers_may_read_from_a_fixed_origin_and_do_nothing_else() {
        let stranger = "192.0.2.1".parse().unwrap();
        let fixed = Options::parse_from(["cache", "--origin", "a.test:80"]);
        assert!(fixed.serves(stranger) && !fixed.may_purge(stranger));
        assert!(!Options::parse_from(["cache", "--forward"]).serves(stranger));
        let trusting = Options::parse_from([
            "cache",
            "--forward",
            "--allow=192.0.2.0/24",
            "--purge-from=192.0.2.1",
        ]);
        assert!(trusting.serves(stranger) && trusting.may_purge(stranger));
    }
}
