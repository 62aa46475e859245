//! The responses and errors that a cache or a gateway generates by itself.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use http::{Response, StatusCode};

/// An error response: its status, its type, and a sentence that repeats nothing that the client
/// sent.
#[derive(Clone, Copy, Debug)]
pub struct Refusal(pub StatusCode, pub ProxyErrorType, pub &'static str);

/// The error types of `Proxy-Status` (RFC 9209). A switch uses them to tell whether an error is the
/// cache's fault.
#[derive(Clone, Copy, Debug, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ProxyErrorType {
    ConnectionLimitReached,
    ConnectionTerminated,
    DestinationIpProhibited,
    DestinationUnavailable,
    DnsError,
    HttpProtocolError,
    HttpRequestDenied,
    HttpRequestError,
    HttpResponseTimeout,
    ProxyInternalError,
    ProxyLoopDetected,
}

impl Refusal {
    pub const OVERLOADED: Self = Self(
        StatusCode::SERVICE_UNAVAILABLE,
        ProxyErrorType::ConnectionLimitReached,
        "There are more requests than --max-requests allows.",
    );

    pub const PURGE_DENIED: Self = Self(
        StatusCode::FORBIDDEN,
        ProxyErrorType::HttpRequestDenied,
        "PURGE is for --purge-from, and for this host and the switches when not through a proxy.",
    );

    /// `server` is the name that begins the text.
    pub fn response(self, server: &str) -> Response<Bytes> {
        let Self(status, cause, why) = self;
        let mut response = text_response(status, server, why);
        if let Ok(value) = format!("l5; error={}", <&str>::from(cause)).try_into() {
            response.headers_mut().insert("proxy-status", value);
        }
        response
    }
}

/// `text` must not repeat anything that the client sent.
pub fn text_response(status: StatusCode, server: &str, text: &str) -> Response<Bytes> {
    let mut response = own_response("text/plain", format!("{server}: {text}\n").into());
    *response.status_mut() = status;
    response
}

pub(crate) fn own_response(media_type: &'static str, body: Bytes) -> Response<Bytes> {
    let mut response = Response::new(body);
    let fields = [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "no-store")];
    response
        .headers_mut()
        .extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("{}", self.refusal().2)]
pub enum OriginError {
    Unresolved,
    Denied,
    UnsafePort,
    Unreachable,
    /// The origin closed the connection without a response.
    Failed,
    /// The response is not HTTP, exceeds a limit, or cannot be assembled.
    Unusable,
    Timeout,
}

impl OriginError {
    pub fn refusal(self) -> Refusal {
        let bad_gateway = |cause, why| Refusal(StatusCode::BAD_GATEWAY, cause, why);
        let forbidden =
            |why| Refusal(StatusCode::FORBIDDEN, ProxyErrorType::DestinationIpProhibited, why);
        match self {
            Self::Unresolved => {
                bad_gateway(ProxyErrorType::DnsError, "The origin's name does not resolve.")
            }
            Self::Denied => forbidden(
                "The destination is this host or link-local, and not given to --allow-destination.",
            ),
            Self::UnsafePort => {
                forbidden("The port is another protocol's, and not given to --allow-port.")
            }
            Self::Unreachable => bad_gateway(
                ProxyErrorType::DestinationUnavailable,
                "The origin refuses connections, or cannot be reached.",
            ),
            Self::Failed => bad_gateway(
                ProxyErrorType::ConnectionTerminated,
                "The origin gave no valid response.",
            ),
            Self::Unusable => {
                bad_gateway(ProxyErrorType::HttpProtocolError, "The origin gave no valid response.")
            }
            Self::Timeout => Refusal(
                StatusCode::GATEWAY_TIMEOUT,
                ProxyErrorType::HttpResponseTimeout,
                "The origin did not answer in time.",
            ),
        }
    }
}
