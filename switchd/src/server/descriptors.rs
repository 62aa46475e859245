use std::sync::Arc;

use crate::config::{Config, Limits};
use crate::front::{Admission, Admissions};
use crate::tasks::SENDERS_PER_CACHE;

/// How the descriptor limit is shared out, so that no use can starve another.
pub struct Descriptors {
    pub pipes: usize,
    pub idle_upstreams: usize,
    pub connections: usize,
    parent_connections: usize,
    streams: usize,
}

impl Descriptors {
    pub fn share_out(limit: usize, config: &Config) -> Self {
        let Limits { pipes, connections, parent_connections, streams, .. } = config.limits;
        let pipes = pipes.0.min(limit / 16);
        let idle_upstreams = limit / 8;
        let fixed = 32
            + config.caches.len() * (1 + SENDERS_PER_CACHE)
            + config.pools.iter().map(|pool| pool.origins.len()).sum::<usize>()
            + config.workers * (5 + 2 * config.listeners.len());
        // A busy client holds its own descriptor and an upstream one, and so does its cache's miss.
        // A stream of HTTP/2 holds only an upstream one.
        let has_streams = config.listeners.iter().flat_map(|it| &it.tls).any(|tls| tls.http2);
        let each = 2 + 2 * usize::from(config.has_parent) + usize::from(has_streams);
        let room = (limit.saturating_sub(fixed + 2 * pipes + idle_upstreams) / each).max(1);
        let [connections, parent_connections, streams] =
            [connections, parent_connections, streams].map(|given| given.map_or(room, |it| it.0));
        Self { pipes, idle_upstreams, connections, parent_connections, streams }
    }

    pub fn admissions(&self) -> Admissions {
        let [clients, caches, streams] = [self.connections, self.parent_connections, self.streams]
            .map(|limit| Arc::new(Admission::new(limit)));
        Admissions { clients, caches, streams }
    }
}
