//! The values of the metrics' labels.

use enum_map::Enum;
use lbl5::route::Reason;
use strum::IntoStaticStr;

/// The keys of the config that are limits, and that traffic can meet.
#[derive(Clone, Copy, PartialEq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    HeadSize,
    HeadFields,
    HeadTimeout,
    HandshakeTimeout,
    ClientIdle,
    UpstreamIdle,
    ConnectTimeout,
    CacheTimeout,
    OriginTimeout,
    StallTimeout,
    TunnelIdle,
    SniffTimeout,
    QueryTimeout,
    Connections,
    ConnectionsPerClient,
    ParentConnections,
    Handshakes,
    Streams,
    ControlFrames,
    PurgeMemory,
    RuleMemory,
    RetryBudget,
    Pipes,
    ReadAhead,
    DigestSize,
}

#[derive(Clone, Copy, PartialEq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Side {
    Cache,
    Origin,
}

#[derive(Clone, Copy, PartialEq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum PurgeOutcome {
    Purged,
    Refused,
    /// The PURGE will be sent again.
    Failed,
}

impl Side {
    pub fn of(reason: Reason) -> Self {
        if reason.is_cache() { Self::Cache } else { Self::Origin }
    }
}

/// Who answered a request: a cache, by its own mark, or the origin.
#[derive(Clone, Copy, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Source {
    Hit,
    Miss,
    Unmarked,
    Origin,
}

#[derive(Clone, Copy, Enum, IntoStaticStr)]
pub enum StatusClass {
    #[strum(serialize = "1xx")]
    Informational,
    #[strum(serialize = "2xx")]
    Success,
    #[strum(serialize = "3xx")]
    Redirection,
    #[strum(serialize = "4xx")]
    ClientError,
    #[strum(serialize = "5xx")]
    ServerError,
}

impl StatusClass {
    pub fn of(status: u16) -> Self {
        match status {
            ..200 => Self::Informational,
            200..300 => Self::Success,
            300..400 => Self::Redirection,
            400..500 => Self::ClientError,
            500.. => Self::ServerError,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ReloadOutcome {
    Applied,
    Refused,
}

#[derive(Clone, Copy, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum HandshakeOutcome {
    Full,
    Resumed,
    Failed,
}

#[derive(Clone, Copy, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum OrderOutcome {
    Issued,
    Failed,
}
