//! The command line. The doc comments on the fields are the text of `--help`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use l5_http::parse_size;
use l5_origin_client::OriginOptions;
use l5_reporter::ReportOptions;
use lbl5::access::Network;
use lbl5::endpoint::Endpoint;

const MAX_NAME_LEN: usize = 64;
const INCLUDE_TIMEOUT: Duration = Duration::from_secs(10);

/// Run a shared HTTP cache in memory
#[derive(Clone, Debug, clap::Parser)]
pub struct Options {
    /// Serve HTTP here
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8101")]
    pub listen: Endpoint,

    #[command(flatten)]
    pub source: OriginOptions,

    /// The memory for objects, those still arriving or being sent included
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub memory: usize,

    /// Pass larger bodies through without storing them [default: a quarter of --memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub max_object: Option<usize>,

    /// The lifetime of a response that gives none and has no Last-Modified
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = l5_http::parse_time)]
    pub default_ttl: Duration,

    /// Answer 503 beyond this many requests at once
    #[arg(long, value_name = "COUNT", default_value_t = 8192, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_requests: u32,

    /// The name in Cache-Status [default: the address it listens on]
    #[arg(long, value_parser = parse_name)]
    pub name: Option<String>,

    /// Serve Prometheus metrics here
    #[arg(long, value_name = "ADDR")]
    pub metrics: Option<Endpoint>,

    /// Take PURGE from here, besides loopback and the switches
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub purge_from: Vec<Network>,

    /// Believe X-Forwarded-For from here, besides the switches
    #[arg(long, value_name = "NETWORK", help_heading = "Access")]
    pub trust: Vec<Network>,

    #[command(flatten)]
    pub report: ReportOptions,

    #[command(flatten)]
    pub gateway: GatewayOptions,

    #[command(flatten)]
    pub assembly: AssemblyOptions,
}

impl Options {
    pub(crate) fn include_timeout(&self) -> Duration {
        self.assembly.include_timeout.unwrap_or(INCLUDE_TIMEOUT.min(self.source.origin_timeout))
    }

    pub(crate) fn max_object(&self) -> usize {
        self.max_object.unwrap_or(self.memory / 4).min(self.memory)
    }
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Slow link")]
pub struct GatewayOptions {
    /// --origin is an l5 gateway: have it send only what is not here already
    #[arg(long, conflicts_with = "forward")]
    pub via_gateway: bool,

    /// The key that the gateway has in --key-file
    #[arg(long, value_name = "FILE", requires = "via_gateway")]
    pub gateway_key_file: Option<PathBuf>,

    /// The memory for blocks, beside --memory
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = parse_size, requires = "via_gateway")]
    pub block_memory: usize,

    /// The memory for the gateway's --pages, beside --memory
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size, requires = "via_gateway")]
    pub page_memory: usize,

    /// The most of --page-memory that pushed pages may take [default: three quarters]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "via_gateway")]
    pub eager_memory: Option<usize>,
}

impl GatewayOptions {
    pub(crate) fn eager_memory(&self) -> anyhow::Result<usize> {
        let memory = self.eager_memory.unwrap_or(self.page_memory / 4 * 3);
        ensure!(
            memory <= self.page_memory,
            "--eager-memory is a part of --page-memory; raise that"
        );
        Ok(memory)
    }
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Assembly")]
pub struct AssemblyOptions {
    /// The memory for applications' fragments, beside --memory
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size)]
    pub fragment_memory: usize,

    /// How long one ESI include may take [default: 10s, or --origin-timeout if that is less]
    #[arg(long, value_name = "TIME", value_parser = l5_http::parse_time)]
    pub include_timeout: Option<Duration>,

    /// Offer origins neither fragments nor ESI, and pass ESI on as it is
    #[arg(long, conflicts_with = "fragment_memory")]
    pub no_assembly: bool,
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
        let may_purge = |options: &Options| {
            l5_origin_client::may_purge(stranger, &Default::default(), &options.purge_from, false)
        };
        let fixed = Options::parse_from(["cache", "--origin", "a.test:80"]);
        assert!(fixed.source.serves(stranger) && !may_purge(&fixed));
        assert!(!Options::parse_from(["cache", "--forward"]).source.serves(stranger));
        let trusting = Options::parse_from([
            "cache",
            "--forward",
            "--allow=192.0.2.0/24",
            "--purge-from=192.0.2.1",
        ]);
        assert!(trusting.source.serves(stranger) && may_purge(&trusting));
    }
}
