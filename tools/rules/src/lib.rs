//! `l5 rules`: the firewall rules and policy routes that bring traffic to a transparent switch.
//! docs/guides/transparent.md is its manual.
//!
//! Everything is done by a shell script that can also be printed. Only numbers, addresses and
//! checked interface names go into it.

mod follow;
mod iptables;
mod nftables;
mod plan;
mod routes;
mod script;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use switchd::{Config, Diversion};

use crate::plan::Plan;
use crate::script::{Mode, Script};

/// Print, apply or remove the firewall rules and routes for a transparent switch
#[derive(Debug, clap::Parser)]
#[command(group = clap::ArgGroup::new("action"))]
pub struct Options {
    /// The switch's config
    #[arg(long, value_name = "FILE", required_unless_present = "remove")]
    config: Option<PathBuf>,

    /// The firewall to write rules for
    #[arg(long, value_enum, default_value = "nftables")]
    backend: Backend,

    /// Put the rules in force, in place of any earlier ones
    #[arg(long, group = "action")]
    apply: bool,

    /// Keep the rules in force only while the switch is healthy, until this command is stopped
    #[arg(long, group = "action")]
    follow: bool,

    /// Take away all rules and routes that this command made
    #[arg(long, group = "action")]
    remove: bool,

    /// The packet mark's bit that sends a packet to this host
    #[arg(long, value_name = "0..31", default_value_t = 21, value_parser = clap::value_parser!(u8).range(..32))]
    mark_bit: u8,

    /// The number of the routing table, and of the routing rule's priority
    #[arg(long, value_name = "256..32765", default_value_t = 5105, value_parser = clap::value_parser!(u16).range(256..32_766))]
    table: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Backend {
    Nftables,
    Iptables,
}

/// `stop` ends `--follow`.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let marking = routes::Marking { mark: 1 << options.mark_bit, table: options.table };
    let Some(path) = options.config.as_ref().filter(|_| !options.remove) else {
        return Script::removal(marking).run();
    };
    let config = Config::load(path)?;
    let plan = Plan::new(&config, options.backend, marking).await;
    let plan = plan.with_context(|| format!("no rules can be made for {}", path.display()))?;
    for warning in plan.warnings() {
        writeln!(std::io::stderr(), "note: {warning}")?;
    }
    if options.follow {
        return follow::follow(plan, path, &config, stop).await;
    }
    if options.apply {
        Script::replacement(&plan, Mode::Divert).run()?;
    } else {
        write!(std::io::stdout(), "{}", Script::installation(&plan, Mode::Divert))?;
    }
    if plan.backend == Backend::Iptables || plan.uses(Diversion::Redirect) {
        writeln!(
            std::io::stderr(),
            "note: under these rules, web traffic stops when the switch does. Use --follow, or tproxy with nftables"
        )?;
    }
    Ok(())
}
