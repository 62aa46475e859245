//! `l5 sim`: the product's router, digests and ICP beside their rivals, in virtual time.
//! docs/measurements/sim.md is its manual. The live contest in `bench/` borrows its cases, caches and output.

mod clock;
pub mod contest;
pub mod farm;
pub mod load;
mod options;
pub mod outcome;
pub mod output;
mod paper;
mod reports;
mod rivals;
pub mod store;
pub mod studies;
mod switch;

use clap::Parser;

use crate::output::OutputOptions;
use crate::studies::{cases, scale, trace};

/// Compare routing policies on a simulated farm
///
/// The product's own router, digests and ICP run in virtual time. Nothing is sent anywhere, and the
/// same seed gives the same result. With no command, this runs `cases`.
#[derive(Clone, Debug, Parser)]
pub struct Options {
    #[command(subcommand)]
    study: Option<Study>,

    /// The first run's seed; each later run takes the next
    #[arg(long, value_name = "NUMBER", default_value_t = 1, global = true)]
    seed: u32,

    /// The runs behind each figure [default: 3, or 1 for `scale`]
    #[arg(long, value_name = "COUNT", global = true, value_parser = clap::value_parser!(u16).range(1..=1000))]
    runs: Option<u16>,

    #[command(flatten)]
    output: OutputOptions,
}

#[derive(Clone, Debug, clap::Subcommand)]
enum Study {
    /// A farm of 8 caches, calm and under stress, against today's load balancers
    Cases(cases::Options),
    /// What a farm would do for the traffic in your log or packet capture
    Trace(trace::Options),
    /// The paper's experiments: ICP, Cache Digest, basic L5 and LB-L5
    Paper(studies::paper::Options),
    /// 256 caches behind 32 switches, and the reports that they take
    Scale(scale::Options),
}

pub fn run(Options { study, seed, runs, output }: Options) -> anyhow::Result<()> {
    output.prepare()?;
    let seeds =
        |usual_runs| u64::from(seed)..u64::from(seed) + u64::from(runs.unwrap_or(usual_runs));
    let findings =
        match study.unwrap_or_else(|| Study::Cases(cases::Options::parse_from(["cases"]))) {
            Study::Cases(options) => cases::run(&options, seeds(3)),
            Study::Trace(options) => trace::run(&options, seeds(3))?,
            Study::Paper(options) => studies::paper::run(&options, seeds(3))?,
            Study::Scale(options) => scale::run(&options, seeds(1)),
        };
    output.write(&findings)
}
