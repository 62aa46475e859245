//! A connection to a TLS listener, up to the end of its handshake. HTTP/1 or HTTP/2 goes on from there.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use lbl5::access::is_within;
use rustls::{HandshakeKind, ServerConfig, ServerConnection};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::accepted::{LINGER, client_permit, linger, read_proxy_header};
use super::admission::ClientPermit;
use super::connection_table::ConnectionState;
use super::{Accepted, ListenerConfig, http1, http2};
use crate::certificates::{ACME_CHALLENGE, HTTP2};
use crate::io::{Buffer, Phase, TlsStream, Transport, Watchdog};
use crate::outcome::Refusal;
use crate::proxy::{Client, ClientTls};
use crate::telemetry::{HandshakeOutcome, Limit};

/// One worker's handshakes, oldest first.
#[derive(Default)]
pub struct Handshakes {
    open: RefCell<BTreeMap<u64, Rc<ConnectionState>>>,
    next_number: Cell<u64>,
}

/// A handshake counts as under way for as long as this lives.
struct UnderWay<'a>(&'a Handshakes, u64);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.open.borrow_mut().remove(&self.1);
    }
}

impl Handshakes {
    /// At the limit the oldest is closed. If the newest were, silent peers could keep all others out.
    fn begin(&self, state: &Rc<ConnectionState>, config: &ListenerConfig) -> UnderWay<'_> {
        let generation = &config.generation;
        let limit = generation.config.limits.handshakes.0.div_ceil(generation.config.workers);
        let mut open = self.open.borrow_mut();
        if open.len() >= limit
            && let Some((_, oldest)) = open.pop_first()
        {
            oldest.shed();
            generation.metrics.limits[Limit::Handshakes].inc();
        }
        let number = self.next_number.replace(self.next_number.get() + 1);
        open.insert(number, state.clone());
        UnderWay(self, number)
    }
}

/// A client whose handshake is done.
pub struct Secured {
    pub stream: TlsStream,
    pub client: Client,
    pub permit: Option<Box<ClientPermit>>,
}

/// Serves the connection in a task of its own.
pub fn spawn(accepted: Accepted, socket: TcpStream, peer: SocketAddr, settings: Arc<ServerConfig>) {
    tokio::task::spawn_local(async move {
        let serial = accepted.listener.config().generation.config.serial;
        match Box::pin(open_in_time(&accepted, socket, peer, settings)).await {
            Some(secured) if secured.client.is_http2() => {
                Box::pin(http2::serve(accepted, *secured, serial)).await
            }
            Some(secured) => Box::pin(http1::Connection::secured(accepted, *secured).run()).await,
            None => {}
        }
    });
}

async fn open_in_time(
    accepted: &Accepted,
    socket: TcpStream,
    peer: SocketAddr,
    settings: Arc<ServerConfig>,
) -> Option<Box<Secured>> {
    let config = accepted.listener.config();
    let metrics = &config.generation.metrics;
    let _under_way = accepted.worker.handshakes.begin(&accepted.state, &config);
    accepted.state.activity.enter(Phase::AwaitingClient, Instant::now());
    let time_limit = config.generation.config.limits.handshake_timeout;
    let opening = pin!(timeout(time_limit, open(accepted, &config, socket, peer, settings)));
    match accepted.state.unless_shed(opening).await? {
        Ok(Ok(secured)) => return secured.map(Box::new),
        Ok(Err(refusal)) => metrics.refusals[refusal].inc(),
        Err(_) => metrics.limits[Limit::HandshakeTimeout].inc(),
    }
    None
}

/// A refusal closes the connection before the handshake, which is the costly part.
async fn open(
    accepted: &Accepted,
    ListenerConfig { generation, listener, .. }: &ListenerConfig,
    socket: TcpStream,
    peer: SocketAddr,
    settings: Arc<ServerConfig>,
) -> Result<Option<Secured>, Refusal> {
    let mut client = Client::new(peer, None);
    let mut inbox = Buffer::default();
    if is_within(peer.ip(), &listener.proxy_protocol_from) {
        read_proxy_header(&socket, &mut inbox, &mut client).await?;
    }
    let permit = client_permit(&accepted.worker.clients, generation, &client)?;
    // A balancer's check connects and says nothing. That is no failed handshake.
    if inbox.is_empty() && !matches!(socket.receive(&mut inbox).await, Ok(1..)) {
        return Ok(None);
    }
    if inbox.first().is_some_and(u8::is_ascii_uppercase) {
        return Err(refuse_plain_http(accepted, &socket).await);
    }
    let Ok(session) = ServerConnection::new(settings) else { return Ok(None) };
    let stream = TlsStream::new(socket, session, inbox);
    let handshakes = &generation.metrics.handshakes;
    if stream.handshake().await.is_err() {
        handshakes[HandshakeOutcome::Failed].inc();
        return Ok(None);
    }
    client.tls = stream.with_session(|session| {
        let is_resumed = session.handshake_kind() == Some(HandshakeKind::Resumed);
        handshakes[if is_resumed { HandshakeOutcome::Resumed } else { HandshakeOutcome::Full }]
            .inc();
        let rustls::Connection::Server(session) = session else { return None };
        let protocol = session.alpn_protocol();
        let server_name = session.server_name().map(str::to_owned);
        (protocol != Some(ACME_CHALLENGE))
            .then(|| Box::new(ClientTls { server_name, is_http2: protocol == Some(HTTP2) }))
    });
    Ok(client.tls.is_some().then_some(Secured { stream, client, permit }))
}

async fn refuse_plain_http(accepted: &Accepted, socket: &TcpStream) -> Refusal {
    let response = Refusal::NotTls.into();
    if socket.send(&http1::encode_own_head(&response, false), &response.body).await.is_ok() {
        let timer = pin!(sleep(LINGER));
        linger(socket, &accepted.state.activity, &mut Watchdog(timer), LINGER).await;
    }
    Refusal::NotTls
}
