use l5_host::resolver::Unresolved;

/// How an attempt to get a response failed.
#[derive(Clone, Copy, Debug, PartialEq, enum_map::Enum, strum::IntoStaticStr, thiserror::Error)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    #[error("its name does not resolve")]
    Unresolved,
    #[error("it refuses connections, or cannot be reached")]
    Unreachable,
    #[error("it does not accept connections in time")]
    ConnectTimeout,
    /// No fault of the peer's.
    #[error("the switch is short of descriptors, ports or memory")]
    LocalShortage,
    /// A kept-alive connection was closed as the request went out. No fault either.
    #[error("it closed an idle connection")]
    ClosedIdle,
    #[error("it closed the connection without a response")]
    Closed,
    #[error("its response is not valid HTTP, or its head is past the limit")]
    Malformed,
    #[error("it does not answer in time")]
    Timeout,
    #[error("it answers with an error")]
    ErrorStatus,
    #[error("it refuses a request that the origin may take")]
    Declined,
    /// The request has also gone elsewhere, or has been answered there.
    #[error("another server may answer sooner")]
    Slow,
    /// The client has had part of the response, so nothing can be tried again.
    #[error("it cut a response short")]
    Cut,
}

impl From<Unresolved> for Fault {
    fn from(_: Unresolved) -> Self {
        Self::Unresolved
    }
}

impl Fault {
    /// Whether the peer failed before it could have seen the request.
    pub fn is_at_connect(self) -> bool {
        matches!(self, Self::Unresolved | Self::Unreachable | Self::ConnectTimeout)
    }
}
