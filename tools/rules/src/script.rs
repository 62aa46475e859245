use std::fmt;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use rustix::thread::CapabilitySet;

use crate::plan::{Family, Plan};
use crate::routes::Marking;
use crate::{Backend, iptables, nftables};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Divert,
    /// Existing connections keep reaching the switch, and new ones bypass it.
    StandBy,
}

/// A unit that is installed and removed as a whole. Routes come first, so that no packet is ever
/// marked for a route that does not exist.
#[derive(Clone, Copy)]
enum Part {
    Route(Family),
    Nftables,
    Iptables(Family, &'static str),
}

impl Part {
    fn all() -> impl DoubleEndedIterator<Item = Self> {
        let iptables = Family::BOTH
            .into_iter()
            .flat_map(|family| iptables::TABLES.map(|table| Self::Iptables(family, table)));
        Family::BOTH.map(Self::Route).into_iter().chain([Self::Nftables]).chain(iptables)
    }

    /// Returns `None` if the plan has no use for this part.
    fn install(self, plan: &Plan, mode: Mode) -> Option<String> {
        match (self, plan.backend) {
            (Self::Route(family), _) => {
                plan.needs_route(family).then(|| plan.marking.install(family))
            }
            (Self::Nftables, Backend::Nftables) => Some(nftables::install(plan, mode)),
            (Self::Iptables(family, table), Backend::Iptables) => {
                iptables::install(plan, mode, family, table)
            }
            _ => None,
        }
    }

    /// The commands do nothing if the part, or the program that manages it, is missing.
    fn remove(self, marking: Marking) -> String {
        match self {
            Self::Route(family) => marking.remove(family),
            Self::Nftables => nftables::remove(),
            Self::Iptables(family, table) => iptables::remove(family, table),
        }
    }
}

pub struct Script(String);

impl Script {
    pub fn installation(plan: &Plan, mode: Mode) -> Self {
        Self(Part::all().filter_map(|part| part.install(plan, mode)).collect())
    }

    /// Also removes what an earlier config or backend needed, and this one does not.
    pub fn replacement(plan: &Plan, mode: Mode) -> Self {
        let unneeded = Part::all().rev().filter(|part| part.install(plan, mode).is_none());
        Self(
            Self::installation(plan, mode).0
                + &unneeded.map(|part| part.remove(plan.marking)).collect::<String>(),
        )
    }

    pub fn removal(marking: Marking) -> Self {
        Self(Part::all().rev().map(|part| part.remove(marking)).collect())
    }

    pub fn run(&self) -> anyhow::Result<()> {
        // Without the capability every listing fails, and a removal would conclude that there is
        // nothing to remove.
        let privileged =
            rustix::thread::capabilities(None)?.effective.contains(CapabilitySet::NET_ADMIN);
        ensure!(privileged, "changing the firewall takes CAP_NET_ADMIN; run this as root");
        let path =
            format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or("/usr/bin:/bin".into()));
        // The shell has its own process group, so that Ctrl-C cannot stop it halfway.
        let shell = Command::new("/bin/sh")
            .env("PATH", path)
            .process_group(0)
            .stdin(Stdio::piped())
            .spawn();
        let mut shell = shell.context("cannot run /bin/sh")?;
        let written = shell.stdin.take().map(|mut input| write!(input, "{self}"));
        let status = shell.wait()?;
        ensure!(
            status.code() != Some(127),
            "install nftables or iptables, as --backend says, and iproute2"
        );
        ensure!(
            status.success(),
            "a command failed, as shown above; `l5 rules --remove` undoes those before it"
        );
        Ok(written.transpose().map(drop)?)
    }
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "#!/bin/sh\n# Made by `l5 rules`. To undo it: l5 rules --remove\nset -e\n{}",
            self.0
        )
    }
}
