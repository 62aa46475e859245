//! The ways in which a request can end other than with a server's response. Each variant's name is
//! its label in the metrics and the access log.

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
    #[error("its TLS handshake fails")]
    Handshake,
    #[error("its certificate cannot be verified")]
    Unverified,
    /// This is no fault of the server's.
    #[error("the switch is short of descriptors, ports or memory")]
    LocalShortage,
    /// A kept-alive connection was closed as the request went out. That is no fault either.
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
        matches!(
            self,
            Self::Unresolved
                | Self::Unreachable
                | Self::ConnectTimeout
                | Self::Handshake
                | Self::Unverified
        )
    }
}

/// Why a connection is relayed as plain bytes.
#[derive(Clone, Copy, PartialEq, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum TunnelReason {
    Connect,
    Upgrade,
    NotHttp,
    /// The client said nothing.
    ServerFirst,
    /// HTTP that only the two ends need to understand.
    UnusualHttp,
}

/// An error that the switch answers with by itself.
#[derive(Clone, Copy, Debug, PartialEq, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    BadHead,
    AmbiguousFraming,
    BadHost,
    BadTarget,
    BadBody,
    BadProxyHeader,
    UntrustedProxyHeader,
    NotProxyRequest,
    NotIntercepted,
    NotTls,
    UnknownHost,
    Misdirected,
    Denied,
    RateLimited,
    HeadTooLarge,
    HeadTimeout,
    ClientDenied,
    DestinationDenied,
    PortDenied,
    UnsafePort,
    PurgeDenied,
    PurgeBacklog,
    TooManyConnections,
    TooManyStreams,
    Loop,
    OriginUnresolved,
    OriginUnreachable,
    OriginUnverified,
    OriginFailed,
    BadRedirect,
    OriginTimeout,
    LocalShortage,
}

impl Refusal {
    /// The text never repeats anything that the client sent.
    pub fn status_and_text(self) -> (&'static str, &'static str) {
        const BAD_REQUEST: &str = "400 Bad Request";
        const FORBIDDEN: &str = "403 Forbidden";
        const BAD_GATEWAY: &str = "502 Bad Gateway";
        const MISDIRECTED: &str = "421 Misdirected Request";
        const TOO_MANY: &str = "429 Too Many Requests";
        match self {
            Self::BadHead => (BAD_REQUEST, "The request is not valid HTTP."),
            Self::NotTls => (BAD_REQUEST, "This port takes only TLS. Use https://."),
            Self::UnknownHost => (MISDIRECTED, "No site here has this host."),
            Self::Misdirected => (
                MISDIRECTED,
                "This host is not served on this connection. Make one to the host itself.",
            ),
            Self::Denied => (FORBIDDEN, "A rule denies this request."),
            Self::RateLimited => (TOO_MANY, "Your address has made too many requests."),
            Self::TooManyStreams => {
                ("503 Service Unavailable", "The switch has too many requests in flight.")
            }
            Self::OriginUnverified => (BAD_GATEWAY, "The origin's certificate cannot be verified."),
            Self::AmbiguousFraming => (
                BAD_REQUEST,
                "Content-Length and Transfer-Encoding do not give the body one clear length.",
            ),
            Self::BadHost => (BAD_REQUEST, "The request needs exactly one valid Host field."),
            Self::BadTarget => (BAD_REQUEST, "The target is neither a path nor an http:// URL."),
            Self::BadBody => (BAD_REQUEST, "The request's chunked body is malformed."),
            Self::NotProxyRequest => (
                BAD_REQUEST,
                "This port is a forward proxy. Set it as the client's proxy, as curl -x does.",
            ),
            Self::HeadTooLarge => (
                "431 Request Header Fields Too Large",
                "The request's head is too large, or has too many fields.",
            ),
            Self::HeadTimeout => {
                ("408 Request Timeout", "The request's head did not arrive in time.")
            }
            Self::ClientDenied => {
                (FORBIDDEN, "Your address is not in this listener's `allow` list.")
            }
            Self::DestinationDenied => (
                FORBIDDEN,
                "The destination is the proxy's own host or link-local, and not in `allow_destinations`.",
            ),
            Self::BadProxyHeader => (
                BAD_REQUEST,
                "Your address is in `proxy_protocol_from`, so a PROXY header must come first.",
            ),
            Self::UntrustedProxyHeader => {
                (BAD_REQUEST, "A PROXY header is taken only from `proxy_protocol_from`.")
            }
            Self::NotIntercepted => {
                (BAD_REQUEST, "This port takes only connections that the firewall diverts to it.")
            }
            Self::PortDenied => (FORBIDDEN, "The port is not in this listener's `connect_ports`."),
            Self::UnsafePort => (
                FORBIDDEN,
                "The port is another protocol's, and not in this listener's `allow_ports`.",
            ),
            Self::PurgeDenied => (
                FORBIDDEN,
                "PURGE is for `purge_from`; by default, for loopback and not through a proxy.",
            ),
            Self::PurgeBacklog => ("503 Service Unavailable", "Too many purges are outstanding."),
            Self::TooManyConnections => (TOO_MANY, "Your address has too many connections."),
            Self::Loop => {
                ("508 Loop Detected", "The request came back to the switch that sent it.")
            }
            Self::OriginUnresolved => (BAD_GATEWAY, "The origin's name does not resolve."),
            Self::OriginUnreachable => {
                (BAD_GATEWAY, "The origin refuses connections, or cannot be reached.")
            }
            Self::OriginFailed => (BAD_GATEWAY, "The origin gave no valid response."),
            Self::BadRedirect => {
                (BAD_GATEWAY, "The origin redirects too often, or to something that is not HTTP.")
            }
            Self::OriginTimeout => ("504 Gateway Timeout", "The origin did not answer in time."),
            Self::LocalShortage => {
                ("503 Service Unavailable", "The switch is short of descriptors, ports or memory.")
            }
        }
    }

    /// What the client is told when the origin, the last resort, has failed so.
    pub fn of_origin(fault: Fault) -> Self {
        match fault {
            Fault::Unresolved => Self::OriginUnresolved,
            Fault::Unreachable => Self::OriginUnreachable,
            Fault::ConnectTimeout | Fault::Timeout | Fault::Slow => Self::OriginTimeout,
            Fault::LocalShortage => Self::LocalShortage,
            Fault::Unverified => Self::OriginUnverified,
            Fault::Handshake
            | Fault::ClosedIdle
            | Fault::Closed
            | Fault::Malformed
            | Fault::ErrorStatus
            | Fault::Declined
            | Fault::Cut => Self::OriginFailed,
        }
    }
}
