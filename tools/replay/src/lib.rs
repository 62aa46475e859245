//! `l5 replay`: sends a request log at a switch, plays its origin, and checks every body.
//! docs/measurements/replay.md is its manual.

mod client;
mod content;
mod origin;
mod report;
mod script;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use l5_trace::Trace;
use lbl5::endpoint::Endpoint;

use crate::origin::StubOrigin;
use crate::script::Script;

/// Send a request log at a switch, and check every body
///
/// Nothing is sent to the hosts in the log. This command is itself the origin, so the switch and
/// its caches must have --origin as theirs.
#[derive(Clone, Debug, clap::Parser)]
pub struct Options {
    /// A Squid, common, combined or tab-separated log, a packet capture, or 32-bit object ids; xz and gzip too; - for standard input
    pub trace: PathBuf,

    /// The switch's listener
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub switch: Endpoint,

    /// Where the stand-in origin listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    pub origin: Endpoint,

    /// Send whole URLs, for a listener in forward mode
    #[arg(long)]
    pub proxy: bool,

    /// Client connections
    #[arg(long, value_name = "COUNT", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub connections: u16,

    /// Requests a second [default: as fast as they are answered]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    pub rate: Option<u32>,

    /// Stop after this many requests
    #[arg(long, value_name = "COUNT", default_value_t = 10_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    pub limit: u32,

    /// How long the origin takes to answer
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = l5_http::parse_time)]
    pub origin_delay: Duration,

    /// The size of an object that the log gives none for
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    pub default_size: ByteSize,

    /// Cut larger objects to this size
    #[arg(long, value_name = "SIZE", default_value = "16MiB")]
    pub max_size: ByteSize,

    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
}

/// Fails if any request failed, or any body was wrong.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let trace = Trace::open(&options.trace, options.limit)
        .with_context(|| format!("cannot replay {}", options.trace.display()))?;
    for note in &trace.notes {
        writeln!(std::io::stderr(), "note: {note}")?;
    }
    let origin = StubOrigin::start(&options).await?;
    let report = client::play(options.clone(), Script::new(trace, &options), &origin).await?;
    let text =
        if options.json { serde_json::to_string_pretty(&report)? } else { report.to_string() };
    writeln!(std::io::stdout(), "{}", text.trim_end())?;
    ensure!(report.wrong_bodies == 0, "{} bodies were wrong", report.wrong_bodies);
    ensure!(report.failures == 0, "{} requests failed", report.failures);
    Ok(())
}
