//! Before the first request: who the client is, whether it is served, and whether it speaks first.

use std::fmt::Write;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Instant;

use l5_host::addresses::is_own;
use lbl5::access::is_within;
use lbl5::proxy_protocol::ProxyHeader;
use tracing::warn;

use super::{Next, Refusal, Session, TunnelReason};
use crate::admission::OverShare;
use crate::io::{Buffer, Transport};
use crate::metrics::Limit;

impl<C: Transport> Session<'_, C> {
    pub(super) async fn open(&mut self) -> Next {
        match self.admit().await {
            Ok(()) if self.intercepted.is_some() => self.await_first_word().await,
            Ok(()) => Next::Request,
            Err(refusal) => self.refuse(refusal, None).await,
        }
    }

    async fn admit(&mut self) -> Result<(), Refusal> {
        let listener = self.listener;
        if is_within(self.client.ip, &listener.proxy_protocol_from) {
            self.read_proxy_header().await.ok_or(Refusal::BadProxyHeader)?;
        }
        if !listener.serves(self.client.ip) {
            return Err(Refusal::ClientDenied);
        }
        if self.intercepted.is_some_and(|ends| self.is_own_listener(ends.dialled)) {
            return Err(Refusal::NotIntercepted);
        }
        // It has room for any address.
        let _ = write!(self.client.ip_text, "{}", self.client.ip);
        let limit = self.shared.config.limits.connections_per_client.map(|it| it.0);
        let share = self.shared.admission.share(self.client.ip, limit).map_err(|OverShare| {
            self.shared.metrics.limits[Limit::ConnectionsPerClient].inc();
            Refusal::TooManyConnections
        })?;
        self.client.share = share.map(Box::new);
        Ok(())
    }

    async fn read_proxy_header(&mut self) -> Option<()> {
        let deadline = self.seat.progress.get() + self.shared.config.limits.head_timeout;
        loop {
            if let Some(ProxyHeader { client, len, .. }) =
                ProxyHeader::parse(&self.client.inbox).ok()?
            {
                self.client.ip = client.unwrap_or(self.client.ip).to_canonical();
                self.client.inbox.consume(len);
                return Some(());
            }
            let more = self
                .watchdog
                .guard(|| deadline, pin!(self.client.stream.receive(&mut self.client.inbox)))
                .await;
            more?.ok().filter(|&len| len > 0)?;
        }
    }

    /// Under TPROXY a socket's own address is the origin's, so only the real listeners can tell.
    fn is_own_listener(&self, dialled: SocketAddr) -> bool {
        let mut same_port = self.shared.listening.iter().filter(|own| own.port() == dialled.port());
        same_port.any(|own| {
            own.ip() == dialled.ip()
                || (own.ip().is_unspecified() && is_own(Instant::now(), dialled.ip()))
        })
    }

    /// Refuses a connection that this switch made, and that the firewall has handed back to it.
    pub(super) fn check_not_own(&self) -> Result<(), Refusal> {
        if !self.intercepted.is_some_and(|ends| self.shared.dialer.made(ends.peer, ends.dialled)) {
            return Ok(());
        }
        if self.shared.logs.loops.allows() {
            warn!(
                "the switch's own connections are intercepted; exempt them, as the rules of `l5 rules` do"
            );
        }
        Err(Refusal::Loop)
    }

    /// A silent client may be waiting for the server's greeting, or may be a browser that has
    /// connected ahead of need. So after a short wait the origin is dialled, and whichever of the
    /// two speaks first decides.
    async fn await_first_word(&mut self) -> Next {
        let limits = &self.shared.config.limits;
        let deadline = self.seat.progress.get() + limits.sniff_timeout;
        let arrived = self
            .watchdog
            .guard(|| deadline, pin!(self.client.stream.receive(&mut self.client.inbox)))
            .await;
        match arrived {
            Some(Ok(1..)) => return Next::Request,
            // It has nothing to say, and may still want to listen.
            Some(Ok(0)) => return self.pass_through(&[], TunnelReason::ServerFirst).await,
            Some(Err(_)) => return Next::Abort,
            None => self.shared.metrics.limits[Limit::SniffTimeout].inc(),
        }
        let Ok(upstream) = self.dial_original_destination().await else { return Next::Abort };
        let mut greeting = Buffer::default();
        let client_spoke = async {
            tokio::select! {
                arrived = self.client.stream.receive(&mut self.client.inbox) => arrived.map(|len| len > 0),
                arrived = upstream.stream.receive(&mut greeting) => arrived.map(|_| false),
            }
        };
        let deadline = Instant::now() + limits.tunnel_idle;
        let first_word = self.watchdog.guard(|| deadline, pin!(client_spoke)).await;
        match first_word {
            Some(Ok(true)) => {
                self.worker.pool.put(Instant::now(), upstream);
                Next::Request
            }
            Some(Ok(false)) => self.open_tunnel(upstream, greeting, TunnelReason::ServerFirst),
            Some(Err(_)) | None => Next::Abort,
        }
    }
}
