//! ICP version 2 (RFC 2186), extended with digests and workload. docs/internals/icp.md is the
//! specification.
//!
//! A cache runs one [`Reporter`] for each switch, and a switch one [`Monitor`] for each cache.
//! Their owner gives them datagrams with `handle_datagram`, calls `poll_transmit` until it has no
//! more to send, takes a monitor's events after either call, and comes back by `next_wakeup`. It
//! picks the state machine by the datagram's source address, and drops datagrams from any other.

mod assembly;
mod dissection;
mod link;
mod message;
mod monitor;
mod packet;
mod reception;
mod reporter;
mod transfer;

pub use dissection::Dissection;
pub use link::{KeyError, SharedKey};
pub use message::Workload;
pub use monitor::{Event, Monitor, MonitorSettings};
pub use packet::{Opcode, Packet};
pub use reporter::Reporter;

/// No datagram is longer, so none is fragmented on a link that can carry IPv6.
pub const MAX_DATAGRAM: usize = 1232;

/// Why a datagram was dropped. It changed nothing.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, enum_map::Enum, strum::IntoStaticStr, thiserror::Error,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Rejection {
    /// It came from no known peer.
    #[error("its source is no known peer")]
    UnknownSource,
    /// It was cut, or breaks the format.
    #[error("it is cut or malformed")]
    Malformed,
    /// Its version or opcode is not one that this end takes.
    #[error("its version or opcode is unknown")]
    Unsupported,
    /// Its HMAC is wrong, or only one end has a key.
    #[error("its HMAC is wrong or missing; both ends need the same key")]
    Forged,
    /// It was seen before.
    #[error("it was seen before")]
    Replayed,
    /// It belongs to an earlier life of either end, or answers nothing that is still open.
    #[error("it is out of date")]
    Stale,
}

#[cfg(test)]
mod tests;
