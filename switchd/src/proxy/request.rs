//! What stays the same through all of one request's attempts.

use std::cell::RefCell;
use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayString;
use lbl5::endpoint::Endpoint;
use lbl5::failover::Attempts;
use lbl5::http::{RequestEdits, RequestHead};

use super::late::LateResponses;
use super::plan::Plan;
use crate::config::Listener;
use crate::generation::Generation;
use crate::io::{Activity, Buffer, Transport};
use crate::telemetry::RequestLog;

const MAX_IP_LEN: usize = "ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255".len();

pub struct Client {
    ip: IpAddr,
    /// The address is formatted once for all of the client's requests.
    ip_text: ArrayString<MAX_IP_LEN>,
    pub intercepted: Option<Box<Intercepted>>,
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
        let mut client = Self { ip: peer.ip(), ip_text: ArrayString::new(), intercepted };
        client.set_ip(peer.ip());
        client
    }

    /// The peer's address, or the one that its PROXY header gave.
    pub fn ip(&self) -> IpAddr {
        self.ip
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

/// A request that is being forwarded.
pub(super) struct Request<'a, S> {
    pub context: Context<'a>,
    pub received: Instant,
    pub head: &'a RequestHead<'a>,
    pub plan: &'a Plan<'a>,
    pub attempts: RefCell<Attempts>,
    pub late: LateResponses<S>,
}

impl<'a, S: Transport> Request<'a, S> {
    pub fn new(
        context: Context<'a>,
        received: Instant,
        head: &'a RequestHead<'a>,
        plan: &'a Plan<'a>,
    ) -> Self {
        let attempts = Attempts::new(context.listener.excluded).into();
        Self { context, received, head, plan, attempts, late: LateResponses::new() }
    }

    /// The head to send to the cache at this position, or else to the origin.
    pub fn head_for(&self, cache: Option<usize>) -> Buffer {
        let Context { generation, listener, client, .. } = self.context;
        let Generation { config, via, anonymous_via, .. } = &**generation;
        let url = self.plan.url;
        let mut edits = RequestEdits::default();
        edits.forwarded_for = listener.forwarded_for.then_some(&client.ip_text);
        edits.max_forwards = self.plan.max_forwards;
        match cache {
            Some(index) => {
                edits.url = Some(url);
                edits.absolute_form = config.caches[index].takes_absolute_form(url);
                // A cache always gets Via, so that its own fetch is known if it comes back here.
                edits.via = Some(if listener.forwarded_for { via } else { anonymous_via });
            }
            None => {
                edits.url = self.plan.rewrite_for_origin.then_some(url);
                edits.via = listener.via.then_some(via);
                edits.keep_proxy_credentials = client.intercepted.is_some();
            }
        }
        let mut out = Buffer::default();
        self.head.forward(&edits, out.tail());
        out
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
