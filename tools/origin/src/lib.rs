//! The way from a cache or a gateway to the origin: which requests may take it, and how they do.

mod connector;
mod intake;
mod name;
mod options;
mod relayed;

use std::error::Error;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{
    AUTHORIZATION, CONTENT_LENGTH, DATE, HOST, HeaderMap, HeaderValue, TRANSFER_ENCODING, VIA,
};
use http::{Method, Request, Response, StatusCode, Uri};
use http_body_util::{Either, Empty};
use hyper::body::{Body, Incoming};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
pub use intake::Refusal;
use l5_serve::Throttle;
use l5_serve::fields::{list, remove_hop_by_hop};
use lbl5::http::signs_in_connection;
pub use name::Name;
pub use options::OriginOptions;
pub use relayed::Relayed;
use tokio::time::{Instant, timeout_at};

use crate::connector::Connector;

/// Many servers close an idle connection at 5 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE_PER_HOST: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("{}", self.refusal().1)]
pub enum OriginError {
    Unresolved,
    Denied,
    Unreachable,
    Failed,
    Timeout,
}

impl OriginError {
    pub fn refusal(self) -> Refusal {
        let bad_gateway = |why| Refusal(StatusCode::BAD_GATEWAY, why);
        match self {
            Self::Unresolved => bad_gateway("The origin's name does not resolve."),
            Self::Denied => Refusal(
                StatusCode::FORBIDDEN,
                "The destination is loopback or link-local, and not given to --allow-destination.",
            ),
            Self::Unreachable => {
                bad_gateway("The origin refuses connections, or cannot be reached.")
            }
            Self::Failed => bad_gateway("The origin gave no valid response."),
            Self::Timeout => {
                Refusal(StatusCode::GATEWAY_TIMEOUT, "The origin did not answer in time.")
            }
        }
    }
}

type Pool = Client<Connector, Either<Relayed, Empty<Bytes>>>;

pub struct Origin {
    shared_connections: Pool,
    /// For credentials that sign in the connection, which must then never be used again.
    single_use_connections: Pool,
    /// This hop's entry in `Via`. No other has it, so meeting it means a loop.
    via: HeaderValue,
    options: OriginOptions,
    warnings: Throttle,
}

impl Origin {
    /// `role` begins the name in `Via`.
    pub fn new(options: &OriginOptions, role: &str) -> Self {
        let connector = Connector {
            fixed: options.origin.clone(),
            allowed: options.allow_destination.as_slice().into(),
        };
        let pool = |max_idle| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(max_idle)
                .http1_title_case_headers(true)
                .http1_max_buf_size(l5_serve::MAX_HEAD_BYTES)
                .http1_max_headers(l5_serve::MAX_HEAD_FIELDS)
                .http1_allow_spaces_after_header_name_in_responses(true)
                .http1_allow_obsolete_multiline_headers_in_responses(true)
                .build(connector.clone())
        };
        let via = format!("1.1 {role}-{:08x}", fastrand::u32(..));
        Self {
            shared_connections: pool(MAX_IDLE_PER_HOST),
            single_use_connections: pool(0),
            via: via.try_into().unwrap_or(HeaderValue::from_static("1.1 l5")),
            options: options.clone(),
            warnings: Throttle::default(),
        }
    }

    pub fn timeout(&self) -> Duration {
        self.options.origin_timeout
    }

    /// Adds this hop to a response.
    pub fn sign(&self, response: &mut HeaderMap) {
        response.append(VIA, self.via.clone());
    }

    /// Sends a request whose `headers` are all end-to-end, and returns a response of which that
    /// is true too.
    pub async fn send(
        &self,
        method: Method,
        name: &Name,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<Relayed>, OriginError> {
        let outcome = self.send_unlogged(method, name, headers, body).await;
        outcome.inspect_err(|error| self.log(name, error))
    }

    pub async fn send_unlogged(
        &self,
        method: Method,
        name: &Name,
        mut headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<Relayed>, OriginError> {
        let uri = Uri::try_from(&*name.url).map_err(|_| OriginError::Failed)?;
        let host = uri.authority().and_then(|authority| authority.as_str().try_into().ok());
        headers.insert(HOST, host.ok_or(OriginError::Failed)?);
        headers.append(VIA, self.via.clone());
        if body.as_ref().is_some_and(|body| body.size_hint().exact().is_none()) {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let repeatable = method.is_safe() && body.is_none();
        let mut head = Request::new(());
        (*head.method_mut(), *head.uri_mut(), *head.headers_mut()) = (method, uri, headers);
        let outcome = match self.attempt(head.clone(), body).await {
            // The origin may have closed a kept-alive connection just as it was used.
            Err(OriginError::Failed) if repeatable => self.attempt(head, None).await,
            outcome => outcome,
        };
        let mut response = outcome?;

        let headers = response.headers_mut();
        if list(headers, &TRANSFER_ENCODING).any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
        {
            return Err(OriginError::Failed);
        }
        if headers.contains_key(TRANSFER_ENCODING) {
            headers.remove(CONTENT_LENGTH);
        }
        remove_hop_by_hop(headers);
        self.sign(headers);
        if !headers.contains_key(DATE) {
            headers.extend(
                httpdate::fmt_http_date(SystemTime::now()).try_into().ok().map(|now| (DATE, now)),
            );
        }
        Ok(response.map(|body| Relayed::new(body, self.timeout())))
    }

    async fn attempt(
        &self,
        head: Request<()>,
        body: Option<Incoming>,
    ) -> Result<Response<Incoming>, OriginError> {
        let signs_in = head
            .headers()
            .get_all(AUTHORIZATION)
            .iter()
            .any(|value| signs_in_connection(value.as_bytes()));
        let pool = if signs_in { &self.single_use_connections } else { &self.shared_connections };
        let upload = body.map(|body| Relayed::new(body, self.timeout()));
        let (start, last_moved) =
            (Instant::now(), upload.as_ref().map(|upload| upload.last_moved.clone()));
        let deadline = || last_moved.as_ref().map_or(start, |moved| *moved.lock()) + self.timeout();
        let mut response = pin!(
            pool.request(head.map(|()| upload.map_or(Either::Right(Empty::new()), Either::Left)))
        );
        while Instant::now() < deadline() {
            if let Ok(outcome) = timeout_at(deadline(), &mut response).await {
                return outcome.map_err(|error| {
                    *error.source().and_then(|it| it.downcast_ref()).unwrap_or(&OriginError::Failed)
                });
            }
        }
        Err(OriginError::Timeout)
    }

    fn log(&self, name: &Name, error: &OriginError) {
        if let Some(url) = name.as_url().filter(|_| self.warnings.allows()) {
            let origin = self.options.origin.as_ref().map(|origin| format!(" to {origin}"));
            let (host, origin) = (url.authority().host(), origin.unwrap_or_default());
            tracing::warn!("a request for {host}{origin} failed: {error}");
        }
    }
}
