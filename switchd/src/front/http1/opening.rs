//! Before the first request: who the client is, whether it is served, and whether it speaks first.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Instant;

use l5_host::addresses::is_own;
use lbl5::access::is_within;

use super::session::{Next, Peer, Session};
use crate::front::accepted::{client_permit, read_proxy_header};
use crate::io::{Buffer, Transport};
use crate::outcome::{Refusal, TunnelReason};
use crate::proxy::TunnelStart;
use crate::telemetry::Limit;

pub async fn open(session: &mut Session<'_, impl Transport>) -> Next {
    match admit(session).await {
        Ok(()) if session.is_intercepted() => sniff(session).await,
        Ok(()) => Next::Request,
        Err(refusal) => session.refuse(refusal, None).await,
    }
}

async fn admit(session: &mut Session<'_, impl Transport>) -> Result<(), Refusal> {
    let Session { generation, listener, worker, .. } = *session;
    if is_within(session.peer.client.ip(), &listener.proxy_protocol_from) {
        let deadline = session.activity.progress.get() + generation.config.limits.head_timeout;
        let Peer { stream, inbox, client, .. } = session.peer;
        let header = pin!(read_proxy_header(stream, inbox, client));
        session.watchdog.guard(|| deadline, header).await.ok_or(Refusal::BadProxyHeader)??;
    }
    let client = &session.peer.client;
    if !generation.serves(listener, client.ip()) {
        return Err(Refusal::ClientDenied);
    }
    if client
        .intercepted
        .as_ref()
        .is_some_and(|it| is_listened_on(&generation.listening, it.dialled))
    {
        return Err(Refusal::NotIntercepted);
    }
    // One cache speaks for many clients.
    if !listener.is_parent() {
        session.peer.permit = client_permit(&worker.clients, generation, client)?;
    }
    Ok(())
}

/// Under TPROXY a socket's own address is the origin's, so only the listeners' addresses can show
/// that a client dialled the switch itself.
fn is_listened_on(listening: &[SocketAddr], dialled: SocketAddr) -> bool {
    listening.iter().filter(|own| own.port() == dialled.port()).any(|own| {
        own.ip() == dialled.ip()
            || (own.ip().is_unspecified() && is_own(Instant::now(), dialled.ip()))
    })
}

/// A silent client may be waiting for the server's greeting, or may be a browser that has connected
/// ahead of need. So after a short wait the origin is dialled, and whichever of the two speaks first
/// decides.
async fn sniff(session: &mut Session<'_, impl Transport>) -> Next {
    let limits = &session.generation.config.limits;
    let deadline = session.activity.progress.get() + limits.sniff_timeout;
    let Peer { stream, inbox, .. } = session.peer;
    let arrived = session.watchdog.guard(|| deadline, pin!(stream.receive(inbox))).await;
    match arrived {
        Some(Ok(1..)) => return Next::Request,
        // The client has nothing to say, and may still want to listen.
        Some(Ok(0)) => return session.pass_through(&[], TunnelReason::ServerFirst).await,
        Some(Err(_)) => return Next::Abort,
        None => session.generation.metrics.limits[Limit::SniffTimeout].inc(),
    }
    let Ok(upstream) = session.dial_original_destination().await else { return Next::Abort };
    let Peer { stream, inbox, .. } = session.peer;
    let mut greeting = Buffer::default();
    let client_spoke = async {
        tokio::select! {
            arrived = stream.receive(inbox) => arrived.map(|len| len > 0),
            arrived = upstream.stream.receive(&mut greeting) => arrived.map(|_| false),
        }
    };
    let deadline = Instant::now() + limits.tunnel_idle;
    let client_spoke = session.watchdog.guard(|| deadline, pin!(client_spoke)).await;
    match client_spoke {
        Some(Ok(true)) => {
            session.worker.pool.put(Instant::now(), upstream);
            Next::Request
        }
        Some(Ok(false)) => {
            let reason = TunnelReason::ServerFirst;
            session.open_tunnel(TunnelStart { upstream, early: greeting, reason })
        }
        Some(Err(_)) | None => Next::Abort,
    }
}
