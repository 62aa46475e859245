//! The way from a cache or a gateway to the origin: which requests may take it, and how they do.

mod intake;
mod name;
mod options;
mod pool;
mod refusal;
mod relayed;

use std::pin::pin;
use std::time::{Duration, SystemTime};

use http::header::{
    AUTHORIZATION, CONTENT_LENGTH, DATE, HOST, HeaderMap, HeaderValue, TRANSFER_ENCODING, VIA,
};
use http::{Method, Request, Response, StatusCode, Uri, Version};
use http_body_util::{Either, Empty};
use hyper::body::{Body, Incoming};
pub use intake::{Intake, may_purge};
use l5_host::addresses::are_open_to_clients;
use l5_host::log::Throttle;
use l5_host::resolver::{Addresses, Resolver};
use l5_http::fields::{lines, list, remove_hop_by_hop};
use l5_http::interim::Recipient;
use lbl5::access::may_send_http_to;
use lbl5::endpoint::Endpoint;
use lbl5::http::{SURELY_OPEN, may_leave_body_unread, signs_in_connection};
pub use name::Name;
pub use options::OriginOptions;
pub use refusal::{Cause, OriginError, Refusal, text_response};
pub use relayed::Relayed;
use tokio::time::{Instant, timeout_at};

use crate::pool::{IDLE_TIMEOUT, Pool, Upload};

/// Whether the request may have changed its URL. That is so too if its response was lost.
pub fn was_a_write(method: &Method, outcome: &Result<Response<Relayed>, OriginError>) -> bool {
    !method.is_safe()
        && match outcome {
            Ok(response) => response.status().as_u16() < 400,
            Err(error) => {
                matches!(error, OriginError::Failed | OriginError::Unusable | OriginError::Timeout)
            }
        }
}

pub struct Origin {
    pool: Pool,
    resolver: Resolver,
    /// This hop's entry in `Via`. No other has it, so meeting it means a loop.
    via: HeaderValue,
    options: OriginOptions,
    warnings: Throttle,
}

impl Origin {
    /// `role` begins the name in `Via`.
    pub fn new(options: &OriginOptions, role: &str) -> Self {
        let via = format!("1.1 {role}-{:08x}", fastrand::u32(..));
        let resolver =
            if options.forward { Resolver::for_clients() } else { Resolver::for_operator() };
        // The look-up begins now, so that there is an answer to keep if the name servers fail.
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
        let url = name.as_url().ok_or(OriginError::Unusable)?;
        let target = Uri::try_from(name.target()).map_err(|_| OriginError::Unusable)?;
        headers.insert(HOST, name.host().try_into().map_err(|_| OriginError::Unusable)?);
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
        // Passed on as HTTP/1.0, a body with no length would look whole wherever it was cut.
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
        self.sign(headers);
        if !headers.contains_key(DATE) {
            headers.extend(
                httpdate::fmt_http_date(SystemTime::now()).try_into().ok().map(|now| (DATE, now)),
            );
        }
        Ok(response.map(|body| Relayed::new(body, self.timeout())))
    }

    /// Fails when the origin has been silent, or an upload has stood still, for the timeout.
    async fn attempt(
        &self,
        server: &Endpoint,
        head: Request<()>,
        body: Option<Incoming>,
        max_idle: Duration,
    ) -> Result<Response<Incoming>, OriginError> {
        let upload = body.map(|body| Relayed::new(body, self.timeout()));
        let start = Instant::now();
        let last_moved = upload.as_ref().map(|upload| upload.last_moved.clone());
        let deadline = || last_moved.as_ref().map_or(start, |moved| *moved.lock()) + self.timeout();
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

    fn log(&self, name: &Name, error: &OriginError) {
        if let Some(url) = name.as_url().filter(|_| self.warnings.allows()) {
            let origin = self.options.origin.as_ref().map(|origin| format!(" to {origin}"));
            let host = url.authority().host();
            let origin = origin.unwrap_or_default();
            tracing::warn!("a request for {host}{origin} failed: {error}");
        }
    }
}
