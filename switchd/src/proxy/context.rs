//! Who a request is from and which config it is under, and how it is counted and logged.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayString;
use lbl5::access::{Network, is_within};
use lbl5::endpoint::Endpoint;
use lbl5::http::{ResponseHead, SLICE_FIELD};
use lbl5::route::Reason;

use super::OwnResponse;
use crate::config::Listener;
use crate::generation::Generation;
use crate::io::Activity;
use crate::outcome::Refusal;
use crate::telemetry::{RequestLog, Side, Source, StatusClass};

const MAX_IP_LEN: usize = "ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255".len();

pub struct Client {
    ip: IpAddr,
    /// The address is formatted once for all of the client's requests.
    pub(super) ip_text: ArrayString<MAX_IP_LEN>,
    /// The other end of the connection, which may be a proxy.
    peer: IpAddr,
    pub intercepted: Option<Box<Intercepted>>,
    pub tls: Option<Box<ClientTls>>,
}

/// What a client's TLS handshake has settled.
pub struct ClientTls {
    pub server_name: Option<String>,
    pub is_http2: bool,
}

/// The ends of a connection that the firewall has diverted to the switch.
pub struct Intercepted {
    peer: SocketAddr,
    pub dialled: SocketAddr,
    /// The dialled address as a host, for a request that names none.
    pub(super) dialled_host: Endpoint,
}

impl Client {
    /// `dialled` is where an intercepted connection was going.
    pub fn new(peer: SocketAddr, dialled: Option<SocketAddr>) -> Self {
        let intercepted = dialled
            .map(|dialled| Box::new(Intercepted { peer, dialled, dialled_host: dialled.into() }));
        let mut client = Self {
            ip: peer.ip(),
            ip_text: ArrayString::new(),
            peer: peer.ip(),
            intercepted,
            tls: None,
        };
        client.set_ip(peer.ip());
        client
    }

    /// The peer's address, or the one that its PROXY header gave.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    pub fn is_behind(&self, proxies: &[Network]) -> bool {
        is_within(self.peer, proxies)
    }

    pub fn is_http2(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_http2)
    }

    pub fn set_ip(&mut self, ip: IpAddr) {
        self.ip = ip;
        self.ip_text.clear();
        // There is room for any address.
        let _ = write!(self.ip_text, "{ip}");
    }
}

impl Intercepted {
    pub(super) fn was_made_by(&self, generation: &Generation) -> bool {
        generation.dialer.made(self.peer, self.dialled)
    }
}

/// Who a request is from, and which config it is under.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The config in force, with the farm and the other shared state.
    pub generation: &'a Arc<Generation>,
    pub listener: &'a Listener,
    pub client: &'a Client,
    pub activity: &'a Activity,
    pub log: &'a RequestLog,
}

impl Context<'_> {
    /// Counts and logs a refusal, and gives its response.
    pub fn refuse(&self, refusal: Refusal) -> OwnResponse {
        self.generation.metrics.refusals[refusal].inc();
        self.log.note(|it| match it.attempts {
            0 => it.reason = refusal.into(),
            _ => it.error = Some(refusal.into()),
        });
        match self.listener.is_parent() && self.generation.config.has_key_rules {
            // An unmarked answer to a slice's URL would mean that the cache has no parent.
            true => OwnResponse::from(refusal).with(SLICE_FIELD, "none"),
            false => refusal.into(),
        }
    }

    /// Counts a request once, by where it goes first.
    pub(super) fn count_request(&self, reason: Reason) {
        self.generation.metrics.requests[reason].inc();
        self.log.note(|it| it.attempts = 1);
    }

    pub(super) fn log_route(&self, reason: Reason, cache: Option<usize>) {
        self.log.note(|it| {
            it.route = Side::of(reason).into();
            it.reason = reason.into();
            it.cache = cache.map(|index| self.generation.config.caches[index].name.clone());
        });
    }

    /// Counts and logs the response to a request that was `received` then.
    #[inline]
    pub(super) fn record_response(
        &self,
        received: Instant,
        now: Instant,
        response: &ResponseHead<'_>,
        is_from_cache: bool,
        was_hit: Option<bool>,
    ) {
        let metrics = &self.generation.metrics;
        let source = match (is_from_cache, was_hit) {
            (false, _) => Source::Origin,
            (_, Some(true)) => Source::Hit,
            (_, Some(false)) => Source::Miss,
            (_, None) => Source::Unmarked,
        };
        // A miss is counted when the cache's response reaches its client.
        if !self.listener.is_parent() {
            metrics.first_byte[source].observe((now - received).as_secs_f64());
            metrics.responses[StatusClass::of(response.status)].inc();
        }
        if let Some(entry) = self.log.entry() {
            entry.note_response(now, response.status, response.fields.get("content-type"));
            entry.fields.borrow_mut().hit = was_hit;
        }
    }

    /// Counts and logs a response of the switch's own.
    pub fn record_own_response(&self, status: u16, body_len: usize) {
        if !self.listener.is_parent() {
            self.generation.metrics.responses[StatusClass::of(status)].inc();
        }
        if let Some(entry) = self.log.entry() {
            entry.note_response(Instant::now(), status, Some(b"text/plain"));
            entry.bytes.set(body_len as u64);
        }
    }
}
