//! Large files: slices, downloads that outlive their cache, and key rules.

mod key_rules;
mod redirects;
mod resuming;
mod routing;
mod slices;

use std::net::SocketAddr;

use harness::*;

pub const SLICE: usize = 64 << 10;
pub const SLICE_RULE: &str = "{ action = 'cache', slice = '64 KiB' }";

/// A switch with a parent listener, and our own caches, which report.
pub struct Farm {
    pub origin: FileOrigin,
    pub config: SwitchConfig,
    pub parent: SocketAddr,
    pub caches: Vec<Cache>,
    pub switch: Switch,
}

impl Farm {
    pub fn new(caches: &str, rules: &str) -> Self {
        Self::with(caches, rules, SwitchConfig::reverse)
    }

    pub fn with(
        caches: &str,
        rules: &str,
        listener: impl FnOnce(SocketAddr) -> SwitchConfig,
    ) -> Self {
        let origin = FileOrigin::default();
        let parent = free_address();
        let config = with_parent(listener(origin.address), parent, rules);
        let caches = config.start_caches(caches, &format!("--origin {parent}"));
        let config = config.reporting(&caches);
        Self { switch: config.start(), origin, config, parent, caches }
    }
}

pub fn with_parent(config: SwitchConfig, parent: SocketAddr, rules: &str) -> SwitchConfig {
    config
        .set(&format!("rule = [{rules}]\nrouting.digest_interval = '100ms'"))
        .another_listener("parent", parent)
}

/// Waits until the caches' digests have so many objects in all.
pub fn await_digests(switch: &Switch, objects: u32) {
    eventually("the digests had all slices", || {
        switch.metric("l5_cache_digest_objects") >= objects.into()
    });
}

/// Reads a body until it is whole or cut.
pub fn read_rest(client: &mut Wire, len: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < len && client.read_up_to(len - body.len(), &mut body).is_ok_and(|it| it > 0)
    {
    }
    body
}
