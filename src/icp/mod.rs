//! ICP version 2 (RFC 2186), extended with digests and workload. docs/internals/icp.md is the
//! specification.
//!
//! A cache runs one [`Reporter`] for each switch, and a switch runs one [`Monitor`] for each cache.
//! The caller passes in datagrams with `handle_datagram`, calls `poll_transmit` until there is
//! nothing more to send, takes a monitor's events after either call, and calls again by
//! `next_wakeup`. The caller picks the state machine by the datagram's source address, and drops
//! datagrams from unknown addresses.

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

/// The longest datagram. This size is never fragmented on a link that can carry IPv6.
pub const MAX_DATAGRAM: usize = 1232;

/// Why a datagram was dropped. A dropped datagram changes no state.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, enum_map::Enum, strum::IntoStaticStr, thiserror::Error,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Rejection {
    /// The datagram came from an unknown peer.
    #[error("its source is no known peer")]
    UnknownSource,
    /// The datagram is truncated or breaks the format.
    #[error("it is cut or malformed")]
    Malformed,
    /// This end does not support the version or the opcode.
    #[error("its version or opcode is unknown")]
    Unsupported,
    /// The HMAC is wrong, or only one end has a shared key.
    #[error("its HMAC is wrong or missing; both ends need the same key")]
    Forged,
    /// The datagram was seen before.
    #[error("it was seen before")]
    Replayed,
    /// The datagram belongs to an earlier epoch of either end, or answers nothing that is still
    /// open.
    #[error("it is out of date")]
    Stale,
}

#[cfg(test)]
mod tests;
