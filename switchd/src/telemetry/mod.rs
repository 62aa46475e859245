//! What the switch tells its operator: metrics, the access log, and warnings.

mod access_log;
mod metrics;

pub use access_log::{AccessLog, AccessLogSettings, RequestLog};
use l5_host::log::Throttle;
pub use metrics::{
    CacheCounters, FIRST_BYTE_BOUNDS, HandshakeOutcome, Limit, Metrics, OrderOutcome, PurgeOutcome,
    ReloadOutcome, Side, Source, StatusClass,
};

/// One throttle for each kind of warning, so that no kind can hide another.
#[derive(Debug, Default)]
pub struct Warnings {
    pub crowding: Throttle,
    pub hosts: Throttle,
    pub loops: Throttle,
    pub origins: Throttle,
    pub purges: Throttle,
    pub queries: Throttle,
}
