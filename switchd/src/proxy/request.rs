//! What stays the same through all of one request's attempts.

use std::cell::{Cell, RefCell};
use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayString;
use lbl5::access::{Network, is_within};
use lbl5::endpoint::Endpoint;
use lbl5::failover::Attempts;
use lbl5::http::{
    FORWARDED_PROTO_FIELD, FieldEdit, Framing, KEY_FIELD, RequestEdits, RequestHead, ResponseHead,
    SLICE_FIELD,
};
use lbl5::route::Reason;
use lbl5::url::{Key, Url};
use smallvec::SmallVec;

use super::OwnResponse;
use super::download::Interrupted;
use super::late::LateResponses;
use super::miss::Redirect;
use super::part::Part;
use super::plan::{Origin, Plan};
use super::restate::{with, without};
use crate::config::{Listener, Mode};
use crate::farm::Wanted;
use crate::generation::Generation;
use crate::io::{Activity, Buffer, Transport};
use crate::outcome::Refusal;
use crate::telemetry::{RequestLog, Side, Source, StatusClass};

const MAX_IP_LEN: usize = "ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255".len();

/// A client's own `L5-Key` would let it store a page under any URL.
const WITHOUT_KEY: FieldEdit<'_> = FieldEdit { name: KEY_FIELD, value: None };

pub struct Client {
    ip: IpAddr,
    /// The address is formatted once for all of the client's requests.
    ip_text: ArrayString<MAX_IP_LEN>,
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

/// A request that is being forwarded.
pub(super) struct Request<'a, S> {
    pub context: Context<'a>,
    pub received: Instant,
    pub head: &'a RequestHead<'a>,
    pub plan: &'a Plan<'a>,
    pub attempts: RefCell<Attempts>,
    pub late: LateResponses<S>,
    /// Set if the request is one of a download's fetches, and not a client's own.
    pub part: Option<&'a Part>,
    pub follow_up: Cell<Option<Box<FollowUp>>>,
}

/// What is still to be done for the client when forwarding has ended.
pub(super) enum FollowUp {
    Resume(Interrupted),
    /// The client has been sent nothing.
    Redirect(Redirect),
}

impl<'a, S: Transport> Request<'a, S> {
    pub fn new(
        context: Context<'a>,
        received: Instant,
        head: &'a RequestHead<'a>,
        plan: &'a Plan<'a>,
    ) -> Self {
        let attempts = Attempts::new(context.listener.excluded).into();
        Self {
            context,
            received,
            head,
            plan,
            attempts,
            late: LateResponses::new(),
            part: None,
            follow_up: None.into(),
        }
    }

    /// The head to send to the cache at this position, or else to the origin.
    pub fn head_for(&self, cache: Option<usize>) -> Buffer {
        let Context { generation, listener, client, .. } = self.context;
        let Generation { config, via, anonymous_via, .. } = &**generation;
        let url = self.plan.url;
        let mut edits = RequestEdits::default();
        edits.forwarded_for = listener.forwarded_for.then_some(&client.ip_text);
        edits.max_forwards = self.plan.max_forwards;
        edits.was_http2 = client.is_http2();
        edits.fields = &[WITHOUT_KEY];
        match cache {
            Some(index) => {
                edits.url = Some(url);
                edits.absolute_form = config.caches[index].takes_absolute_form(url);
                // A cache always gets Via, so that its own fetch is known if it comes back here.
                edits.via = Some(if listener.forwarded_for { via } else { anonymous_via });
            }
            None => {
                edits.url = self.plan.rewrite_for_origin.then_some(url);
                if let Origin::Pool(pool) = self.plan.origin
                    && let Some(host) = &pool.settings.origin_host
                {
                    edits.url = Some(url.at(host.authority()));
                }
                edits.via = listener.via.then_some(via);
                edits.keep_proxy_credentials = client.intercepted.is_some();
            }
        }
        let mut out = Buffer::default();
        if config.sends_keys || self.plan.edits.is_some() || self.part.is_some() {
            self.forward_with_fields(edits, cache, &mut out);
        } else {
            self.head.forward(&edits, out.tail());
        }
        out
    }

    /// What to add to the URL, and the value of `Range`, for a request that is for a part or a slice.
    fn slice_form(&self, cache: Option<usize>) -> (String, Option<String>) {
        let Generation { config, farm, .. } = &**self.context.generation;
        let Some(part) = self.part else {
            let slice = self.plan.keyed.as_ref().and_then(|it| it.slice);
            return (String::new(), slice.map(|(slicing, index)| slicing.suffix(index)));
        };
        let takes_url = |&index: &usize| {
            config.has_parent
                && !config.caches[index].slices_itself
                && !farm.cache(index).is_asked_by_range(Instant::now())
        };
        let by_url = cache.filter(takes_url).and_then(|index| part.ask_by_url(index));
        by_url.unwrap_or_else(|| (String::new(), Some(part.range_of_file())))
    }

    /// Adds the key, the scheme, a range and the rules' edits, as far as the request has them.
    #[inline(never)]
    fn forward_with_fields(&self, edits: RequestEdits<'_>, cache: Option<usize>, out: &mut Buffer) {
        let Context { generation, listener, .. } = self.context;
        let sends_keys = generation.config.sends_keys;
        let is_for_cache = cache.is_some();
        let url = self.plan.url;
        let (suffix, range) = self.slice_form(cache);
        let mut key = Buffer::default();
        if sends_keys && is_for_cache {
            self.plan.key_url().write_to(key.tail());
            key.tail().extend(suffix.bytes());
        }
        let mut fields = SmallVec::<[FieldEdit<'_>; 8]>::new();
        fields.push(FieldEdit { value: Some(&*key).filter(|it| !it.is_empty()), ..WITHOUT_KEY });
        fields.extend(range.as_deref().map(|range| with("Range", range)));
        match &self.plan.keyed {
            Some(keyed) if keyed.slice.is_some() => {
                fields.extend(["If-Range", "Accept-Encoding"].map(without))
            }
            Some(keyed) if keyed.rule.ttl.is_some() && is_for_cache => {
                fields.extend(["Cache-Control", "Pragma"].map(without));
            }
            _ => {}
        }
        // A forward proxy's origins are strangers, who are sent what the client sent.
        let is_own_origin = matches!(listener.mode, Mode::Reverse { .. } | Mode::Parent { .. });
        if sends_keys && (is_for_cache || is_own_origin) {
            let scheme = url.scheme().as_str().as_bytes();
            fields.push(FieldEdit { name: FORWARDED_PROTO_FIELD, value: Some(scheme) });
        }
        fields.extend(self.plan.edits.iter().flat_map(|edits| edits.request.iter()));
        let mut target = Vec::new();
        let mut edits = edits;
        if !suffix.is_empty() {
            url.write_origin_form(&mut target);
            target.extend(suffix.bytes());
            edits.url = Some(Url::new(url.authority(), &target));
        }
        edits.fields = &fields;
        self.head.forward(&edits, out.tail());
    }

    #[inline]
    pub fn wanted(&self, key: Key) -> Wanted<'_> {
        match self.part {
            Some(Part { slice: Some((_, slice)), .. }) => {
                Wanted::Slice(slice, self.context.listener)
            }
            None if self.head.fields.get("range").is_none() => Wanted::Object(key),
            _ => Wanted::Range(key),
        }
    }

    /// Whether the request may be sent again after a server has had it. No body is kept once sent.
    pub fn is_repeatable(&self) -> bool {
        self.head.is_idempotent() && self.head.framing == Framing::NONE
    }

    /// Whether the credentials may sign in the connection, and not just the request.
    pub fn signs_in_connection(&self) -> bool {
        let fields = &self.head.fields;
        // Proxy credentials are passed on only if they were meant for a proxy beyond the switch.
        let is_intercepted = self.context.client.intercepted.is_some();
        let for_proxy = fields.values("proxy-authorization").filter(|_| is_intercepted);
        fields.values("authorization").chain(for_proxy).any(lbl5::http::signs_in_connection)
    }
}
