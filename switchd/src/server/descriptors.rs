use crate::config::{Config, Limits};
use crate::tasks::SENDERS_PER_CACHE;

/// How the descriptor limit is shared out, so that no use can starve another.
pub struct Descriptors {
    pub pipes: usize,
    pub idle_upstreams: usize,
    pub connections: usize,
}

impl Descriptors {
    pub fn share_out(limit: usize, config: &Config) -> Self {
        let Limits { pipes, connections, .. } = config.limits;
        let pipes = pipes.0.min(limit / 16);
        let idle_upstreams = limit / 8;
        let fixed = 32
            + config.caches.len() * (1 + SENDERS_PER_CACHE)
            + config.workers * (5 + 2 * config.listeners.len());
        // A busy client holds its own descriptor and an upstream one.
        let room = limit.saturating_sub(fixed + 2 * pipes + idle_upstreams) / 2;
        Self { pipes, idle_upstreams, connections: connections.map_or(room.max(1), |it| it.0) }
    }
}
