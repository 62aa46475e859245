//! The HTTP client that `l5 cache` and `l5 gateway` use to reach origins, with the checks that a
//! request must pass first.

mod admission;
mod cache_key;
mod options;
mod pool;
mod refusal;
mod relayed;

use std::pin::pin;
use std::time::{Duration, SystemTime};

pub use admission::{Admission, may_purge};
pub use cache_key::CacheKey;
use http::header::{
    AUTHORIZATION, CONTENT_LENGTH, DATE, HOST, HeaderMap, HeaderValue, TRANSFER_ENCODING, VIA,
};
use http::{Method, Request, Response, StatusCode, Uri, Version};
use http_body_util::{Either, Empty};
use hyper::body::{Body, Incoming};
use l5_host::addresses::are_open_to_clients;
use l5_host::log::Throttle;
use l5_host::resolver::{Addresses, Resolver};
use l5_http::fields::{lines, list, remove_hop_by_hop};
use l5_http::interim::Recipient;
use lbl5::access::may_send_http_to;
use lbl5::endpoint::Endpoint;
use lbl5::http::{SURELY_OPEN, may_leave_body_unread, signs_in_connection};
pub use options::OriginOptions;
pub use refusal::{OriginError, ProxyErrorType, Refusal, text_response};
pub use relayed::RelayedBody;
use tokio::time::{Instant, timeout_at};

use crate::pool::{IDLE_TIMEOUT, Pool, Upload};

/// Whether the request may have changed the resource, as it may even if its response was lost.
pub fn may_have_written(
    method: &Method,
    outcome: &Result<Response<RelayedBody>, OriginError>,
) -> bool {
    !method.is_safe()
        && match outcome {
            Ok(response) => response.status().as_u16() < 400,
            Err(error) => {
                matches!(error, OriginError::Failed | OriginError::Unusable | OriginError::Timeout)
            }
        }
}

pub struct OriginClient {
    pool: Pool,
    resolver: Resolver,
    /// This hop's entry in `Via`. The entry is unique, so a request that already has it is in a
    /// loop.
    via: HeaderValue,
    options: OriginOptions,
    warnings: Throttle,
}

impl OriginClient {
    /// `role` begins the name in `Via`.
    pub fn new(options: &OriginOptions, role: &str) -> Self {
        let via = format!("1.1 {role}-{:08x}", fastrand::u32(..));
        let resolver =
            if options.forward { Resolver::for_clients() } else { Resolver::for_operator() };
        // The look-up begins now, so that an answer is cached in case the name servers fail later.
        options
            .origin
            .iter()
            .for_each(|origin| drop(resolver.resolve_now(Instant::now().into(), origin)));
        Self {
            pool: Pool::default(),
            resolver,
            via: via.try_into().unwrap_or(HeaderValue::from_static("1.1 l5")),
            options: options.clone(),
            warnings: Throttle::default(),
        }
    }

    pub fn timeout(&self) -> Duration {
        self.options.origin_timeout
    }

    /// Adds this hop to a response's `Via`.
    pub fn append_via(&self, response: &mut HeaderMap) {
        response.append(VIA, self.via.clone());
    }

    /// Sends a request. `headers` must all be end-to-end, and the response's fields are too.
    pub async fn send(
        &self,
        method: Method,
        key: &CacheKey,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<RelayedBody>, OriginError> {
        let outcome = self.send_unlogged(method, key, headers, body).await;
        outcome.inspect_err(|error| self.log(key, error))
    }

    pub async fn send_unlogged(
        &self,
        method: Method,
        key: &CacheKey,
        mut headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<RelayedBody>, OriginError> {
        let url = key.as_url().ok_or(OriginError::Unusable)?;
        let target = Uri::try_from(key.target()).map_err(|_| OriginError::Unusable)?;
        headers.insert(HOST, key.host().try_into().map_err(|_| OriginError::Unusable)?);
        headers.append(VIA, self.via.clone());
        if body.as_ref().is_some_and(|body| body.size_hint().exact().is_none()) {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let server = self.options.origin.clone().unwrap_or_else(|| url.authority().into());
        let repeatable = method.is_safe() && body.is_none();
        let mut head = Request::new(());
        *head.method_mut() = method;
        *head.uri_mut() = target;
        *head.headers_mut() = headers;
        let max_idle = if repeatable { IDLE_TIMEOUT } else { SURELY_OPEN };
        let outcome = match self.attempt(&server, head.clone(), body, max_idle).await {
            // The origin may have closed a kept-alive connection just as it was used.
            Err(OriginError::Failed) if repeatable => {
                self.attempt(&server, head, None, Duration::ZERO).await
            }
            outcome => outcome,
        };
        let mut response = outcome?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return Err(OriginError::Unusable);
        }
        // If it were relayed as HTTP/1.0, a truncated body with no length would look complete.
        *response.version_mut() = Version::HTTP_11;

        let headers = response.headers_mut();
        if list(headers, &TRANSFER_ENCODING).any(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
        {
            return Err(OriginError::Unusable);
        }
        if headers.contains_key(TRANSFER_ENCODING) {
            headers.remove(CONTENT_LENGTH);
        }
        remove_hop_by_hop(headers);
        self.append_via(headers);
        if !headers.contains_key(DATE) {
            headers.extend(
                httpdate::fmt_http_date(SystemTime::now()).try_into().ok().map(|now| (DATE, now)),
            );
        }
        Ok(response.map(|body| RelayedBody::new(body, self.timeout())))
    }

    /// Fails when the origin has been silent, or an upload has stood still, for the timeout.
    async fn attempt(
        &self,
        server: &Endpoint,
        head: Request<()>,
        body: Option<Incoming>,
        max_idle: Duration,
    ) -> Result<Response<Incoming>, OriginError> {
        let upload = body.map(|body| RelayedBody::new(body, self.timeout()));
        let start = Instant::now();
        let last_progress = upload.as_ref().map(|upload| upload.last_progress.clone());
        let deadline =
            || last_progress.as_ref().map_or(start, |moved| *moved.lock()) + self.timeout();
        let request = head.map(|()| upload.map_or(Either::Right(Empty::new()), Either::Left));
        let mut response = pin!(self.exchange(server, request, max_idle));
        while Instant::now() < deadline() {
            if let Ok(outcome) = timeout_at(deadline(), &mut response).await {
                return outcome;
            }
        }
        Err(OriginError::Timeout)
    }

    async fn exchange(
        &self,
        server: &Endpoint,
        mut request: Request<Upload>,
        max_idle: Duration,
    ) -> Result<Response<Incoming>, OriginError> {
        let now = Instant::now().into();
        let addresses = self.addresses(now, server).await?;
        let signs_in = lines(request.headers(), &AUTHORIZATION).any(signs_in_connection);
        let idle = (!signs_in).then(|| self.pool.take(&addresses, max_idle)).flatten();
        let mut connection = match idle {
            Some(connection) => connection,
            None => {
                let dialled = pool::dial(&addresses).await;
                dialled.inspect_err(|_| self.resolver.note_unreachable(now, server))?
            }
        };
        self.relay_interim_responses(&mut request);
        let method = request.method().clone();
        let has_body = matches!(request.body(), Either::Left(_));
        let response = connection.sender.send_request(request).await.map_err(|error| {
            if error.is_parse() { OriginError::Unusable } else { OriginError::Failed }
        })?;
        let may_be_unread =
            has_body && may_leave_body_unread(method.as_str(), response.status().as_u16());
        if !signs_in && !may_be_unread {
            self.pool.put_when_done(connection);
        }
        Ok(response)
    }

    async fn addresses(
        &self,
        now: std::time::Instant,
        server: &Endpoint,
    ) -> Result<Addresses, OriginError> {
        let OriginOptions { forward, allow_destination, allow_port, .. } = &self.options;
        if *forward && !may_send_http_to(server.authority().port(), allow_port) {
            return Err(OriginError::UnsafePort);
        }
        let addresses =
            self.resolver.resolve(now, server).await.map_err(|_| OriginError::Unresolved)?;
        let is_allowed = !forward || are_open_to_clients(now, &addresses, allow_destination);
        is_allowed.then_some(addresses).ok_or(OriginError::Denied)
    }

    fn relay_interim_responses(&self, request: &mut Request<Upload>) {
        let Some(client) = Recipient::current() else { return };
        let via = self.via.clone();
        hyper::ext::on_informational(request, move |interim| {
            let mut fields = interim.headers().clone();
            remove_hop_by_hop(&mut fields);
            fields.remove(CONTENT_LENGTH);
            fields.append(VIA, via.clone());
            client.send(interim.status(), &fields);
        });
    }

    fn log(&self, key: &CacheKey, error: &OriginError) {
        if let Some(url) = key.as_url().filter(|_| self.warnings.allows()) {
            let origin = self.options.origin.as_ref().map(|origin| format!(" to {origin}"));
            let host = url.authority().host();
            let origin = origin.unwrap_or_default();
            tracing::warn!("a request for {host}{origin} failed: {error}");
        }
    }
}
