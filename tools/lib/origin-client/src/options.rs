//! The flags that choose the origin and limit access. The doc comments are the text of `--help`.

use std::net::IpAddr;
use std::time::Duration;

use lbl5::access::{Network, PRIVATE, is_within};
use lbl5::endpoint::Endpoint;

#[derive(Clone, Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct OriginOptions {
    /// Fetch everything from this server
    #[arg(long, value_name = "HOST:PORT", group = "source")]
    pub origin: Option<Endpoint>,

    /// Fetch from whichever host a request names
    #[arg(long, group = "source")]
    pub forward: bool,

    /// How long the origin may be silent
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    pub origin_timeout: Duration,

    /// Serve only these clients [default: all, or with --forward loopback and private ranges]
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub allow: Vec<Network>,

    /// Let --forward reach this network, though it is this host's own or link-local
    #[arg(long, value_name = "NETWORK", conflicts_with = "origin", help_heading = "Access")]
    pub allow_destination: Vec<Network>,

    /// Let --forward reach this port, though it is another protocol's
    #[arg(long, value_name = "PORT", conflicts_with = "origin", help_heading = "Access")]
    pub allow_port: Vec<u16>,
}

impl OriginOptions {
    pub fn serves(&self, client: IpAddr) -> bool {
        match self.allow.as_slice() {
            [] => !self.forward || is_within(client, &PRIVATE),
            networks => is_within(client, networks),
        }
    }
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    Some(l5_http::parse_time(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("no origin answers in no time; write 30s, say")
}
