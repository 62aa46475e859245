//! A transparent switch on the lab's gateway, with a cache on the farm's network.

use std::process::Command;

use harness::*;

pub const BACKENDS: [&str; 2] = ["nftables", "iptables"];
pub const MODES: [&str; 2] = ["tproxy", "redirect"];

/// Port 81 is for the servers that tests play by hand.
pub fn config(mode: &str, lab: &Lab) -> SwitchConfig {
    let mut config = SwitchConfig::new(mode).listener("ports = [80, 81]").under(&lab.with_names());
    config.address = address("[::]:3129");
    config
}

pub fn rules(switch_config: &std::path::Path, flags: &str) -> String {
    format!("{} rules --config {} {flags}", binary("l5").display(), switch_config.display())
}

/// Tells who fetched from it, and at which address.
pub fn start_site(lab: &Lab) -> Vec<Mock> {
    let site = |at: &'static str| {
        Mock::serving_at(address(at), move |request| {
            ok(format!("{at} to {}", request.peer.unwrap().ip()))
        })
    };
    lab.origin.run(|| ["10.2.0.2:80", "[fd02::2]:80", "10.2.0.3:80"].map(site).into())
}

pub fn start_cache(lab: &Lab) -> Cache {
    lab.farm.run(|| Cache::start_at("a", address("10.3.0.2:3128"), &lab.with_names(), "--forward"))
}

/// The test's thread stays on the gateway for as long as this lives.
pub struct Gateway {
    pub switch: Switch,
    pub site: Vec<Mock>,
    pub cache: Cache,
    _visit: Visit,
    pub lab: Lab,
}

impl Gateway {
    pub fn start(
        mode: &str,
        backend: &str,
        edit: impl FnOnce(SwitchConfig) -> SwitchConfig,
    ) -> Self {
        Self::start_in(Lab::default(), mode, backend, edit)
    }

    pub fn start_in(
        lab: Lab,
        mode: &str,
        backend: &str,
        edit: impl FnOnce(SwitchConfig) -> SwitchConfig,
    ) -> Self {
        let site = start_site(&lab);
        let cache = start_cache(&lab);
        let _visit = lab.gateway.enter();
        let switch = edit(config(mode, &lab).listener("exempt = 'fd03::/64'"))
            .cache("a", cache.address)
            .start();
        lab.gateway.sh(&rules(switch.file.path(), &format!("--backend {backend} --apply")));
        Self { switch, site, cache, _visit, lab }
    }

    pub fn tproxy() -> Self {
        Self::start("tproxy", "nftables", |config| config)
    }

    /// A connection from the client.
    pub fn dial(&self, to: &str) -> Wire {
        self.lab.client.run(|| Wire::connect(address(to)))
    }

    pub fn follow(&self, backend: &str) -> Process {
        let command = rules(self.switch.file.path(), &format!("--backend {backend} --follow"));
        let mut follower =
            Process::spawn(Command::new("/bin/sh").args(["-c", &format!("exec {command}")]));
        follower.await_output("is healthy");
        follower
    }
}
