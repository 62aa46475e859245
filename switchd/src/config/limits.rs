use std::time::Duration;

use lbl5::http::HeadLimits;
use lbl5::route::MAX_CACHES;
use serde::Deserialize;

use super::values::{Count, size, time};

/// The `[limits]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    #[serde(deserialize_with = "size")]
    head_size: u32,
    head_fields: Count<8, 4096>,
    #[serde(deserialize_with = "time")]
    pub head_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub handshake_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub sniff_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub client_idle: Duration,
    #[serde(deserialize_with = "time")]
    pub upstream_idle: Duration,
    #[serde(deserialize_with = "time")]
    pub connect_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub cache_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub origin_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub stall_timeout: Duration,
    #[serde(deserialize_with = "time")]
    pub tunnel_idle: Duration,
    #[serde(deserialize_with = "time")]
    pub drain_timeout: Duration,
    pub connections: Option<Count<1, 10_000_000>>,
    pub connections_per_client: Option<Count<1, 10_000_000>>,
    pub parent_connections: Option<Count<1, 10_000_000>>,
    pub handshakes: Count<1, 10_000_000>,
    pub streams: Option<Count<1, 10_000_000>>,
    pub streams_per_connection: Count<1, 1000>,
    pub control_frames: Count<100, 1_000_000>,
    pub pipes: Count<0, 65_536>,
    #[serde(deserialize_with = "size")]
    pub digest_size: u32,
    #[serde(deserialize_with = "size")]
    pub purge_memory: u32,
    #[serde(deserialize_with = "size")]
    pub rule_memory: u32,
    #[serde(deserialize_with = "size")]
    pub read_ahead: u32,
    pub caches: Count<1, MAX_CACHES>,
}

impl Default for Limits {
    fn default() -> Self {
        let head = HeadLimits::default();
        Self {
            head_size: head.bytes as u32,
            head_fields: Count(head.fields),
            head_timeout: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(10),
            sniff_timeout: Duration::from_millis(300),
            client_idle: Duration::from_secs(75),
            // Varnish closes an idle connection at 5 s.
            upstream_idle: Duration::from_secs(4),
            connect_timeout: Duration::from_secs(10),
            cache_timeout: Duration::from_secs(30),
            origin_timeout: Duration::from_secs(5 * 60),
            stall_timeout: Duration::from_secs(5 * 60),
            tunnel_idle: Duration::from_secs(60 * 60),
            drain_timeout: Duration::from_secs(30),
            connections: None,
            connections_per_client: None,
            parent_connections: None,
            handshakes: Count(4096),
            streams: None,
            streams_per_connection: Count(100),
            control_frames: Count(1000),
            // At 1 MiB each, this is what Linux lets an unprivileged user have by default.
            pipes: Count(64),
            digest_size: 64 << 20,
            purge_memory: 64 << 20,
            rule_memory: 64 << 20,
            read_ahead: 256 << 20,
            caches: Count(MAX_CACHES),
        }
    }
}

impl Limits {
    pub fn head(&self) -> HeadLimits {
        HeadLimits { bytes: self.head_size as usize, fields: self.head_fields.0 }
    }
}
