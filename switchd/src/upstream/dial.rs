use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashSet;
use rustls::ClientConnection;
use tokio::net::{TcpSocket, TcpStream};
use tracing::warn;

use super::{Destination, Kind, Stream, Upstream};
use crate::config::{Config, Origin, OriginAddress};
use crate::io::{Buffer, TlsStream, Transport};
use crate::outcome::Fault;
use crate::sys;

/// No event says when a Unix socket's queue has room again.
const FULL_QUEUE_PAUSE: Duration = Duration::from_millis(10);

/// While other addresses remain, one that swallows packets is given only this long.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);

/// A connection's source and destination.
type Ends = (SocketAddr, SocketAddr);

/// A way to open upstream connections.
pub trait Dial: Clone + 'static {
    type Stream: Transport;

    /// Connects to the first of the destination's addresses that accepts.
    async fn dial(
        &self,
        destination: &Destination<'_>,
        timeout: Duration,
    ) -> Result<Upstream<Self::Stream>, Fault>;
}

/// Opens real connections.
#[derive(Clone, Default)]
pub struct Dialer {
    /// The open connections, if the switch intercepts and so could be handed one of them back.
    open: Option<Arc<DashSet<Ends>>>,
}

/// A connection stays on its dialer's list for as long as this lives.
pub struct Registration(Arc<DashSet<Ends>>, Ends);

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.remove(&self.1);
    }
}

impl Dialer {
    pub fn for_config(&self, config: &Config) -> Self {
        let intercepts = config.listeners.iter().any(|listener| listener.interception().is_some());
        Self { open: intercepts.then(|| self.open.clone().unwrap_or_default()) }
    }

    /// Whether this switch made the connection from `source` to `destination`.
    pub fn made(&self, source: SocketAddr, destination: SocketAddr) -> bool {
        self.open.as_ref().is_some_and(|open| open.contains(&(source, destination)))
    }

    async fn connect(
        &self,
        address: SocketAddr,
        destination: &Destination<'_>,
    ) -> io::Result<Upstream> {
        let partition = destination.partition();
        let source = match destination.kind {
            Kind::Origin(Origin { address: OriginAddress::Unix(path), .. }) => {
                return Ok(Upstream::new(
                    Stream::Plain(connect_unix(path).await?),
                    address,
                    partition,
                ));
            }
            Kind::From(source) => Some(source),
            Kind::Plain | Kind::Origin(_) => None,
        };
        let stream =
            TcpSocket::from_std_stream(sys::outgoing(address, source)?).connect(address).await?;
        let mut _registration = None;
        if let Some(open) = &self.open {
            let ends = (stream.local_addr()?, address);
            open.insert(ends);
            _registration = Some(Box::new(Registration(open.clone(), ends)));
        }
        Ok(Upstream { _registration, ..Upstream::new(Stream::Plain(stream), address, partition) })
    }
}

/// Adds TLS to a new connection, if its origin takes that.
async fn secure(mut upstream: Upstream, origin: &Origin) -> Result<Upstream, Fault> {
    upstream.stream = match (upstream.stream, &origin.tls) {
        (Stream::Plain(socket), Some((settings, name))) => {
            let session = ClientConnection::new(settings.clone(), name.clone());
            let session = session.map_err(|_| Fault::Handshake)?;
            let stream = Box::new(TlsStream::new(socket, session, Buffer::default()));
            stream.handshake().await.map_err(|error| explain_handshake(origin, &error))?;
            Stream::Tls(stream)
        }
        (stream, _) => stream,
    };
    Ok(upstream)
}

fn explain_handshake(origin: &Origin, error: &io::Error) -> Fault {
    use rustls::CertificateError::{NotValidForName, NotValidForNameContext, UnknownIssuer};
    use rustls::Error::{InvalidCertificate, InvalidMessage};
    let (fault, remedy) = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(UnknownIssuer)) => (
            Fault::Unverified,
            "; if it is self-signed, or its authority is your own, give that certificate as \
             `origin_ca` (or `--origin-ca`)",
        ),
        Some(InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
            (Fault::Unverified, "; `origin_name` sets the name that is expected")
        }
        Some(InvalidCertificate(_)) => (Fault::Unverified, ""),
        Some(InvalidMessage(_)) => (Fault::Handshake, "; it may speak plain HTTP"),
        _ => (Fault::Handshake, ""),
    };
    if origin.warnings.allows() {
        // The text has names from the peer's certificate.
        let cause = error.to_string().replace(char::is_control, " ");
        warn!("TLS to {} failed: {cause}{remedy}", origin.address);
    }
    fault
}

async fn connect_unix(path: &Path) -> io::Result<TcpStream> {
    loop {
        match sys::connect_unix(path) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                tokio::time::sleep(FULL_QUEUE_PAUSE).await
            }
            connected => return TcpStream::from_std(connected?),
        }
    }
}

impl Dial for Dialer {
    type Stream = Stream;

    async fn dial(
        &self,
        destination: &Destination<'_>,
        timeout: Duration,
    ) -> Result<Upstream, Fault> {
        let deadline = Instant::now() + timeout;
        let addresses = &destination.addresses;
        let mut fault = Fault::Unresolved;
        for (index, &address) in addresses.iter().enumerate() {
            let now = Instant::now();
            let left = (addresses.len() - index) as u32;
            let share = (deadline.saturating_duration_since(now) / left).min(ADDRESS_TIMEOUT);
            let give_up = if left == 1 { deadline } else { now + share };
            fault =
                match tokio::time::timeout_at(give_up.into(), self.connect(address, destination))
                    .await
                {
                    Ok(Ok(upstream)) => {
                        let Kind::Origin(origin) = destination.kind else { return Ok(upstream) };
                        let secured =
                            tokio::time::timeout_at(deadline.into(), secure(upstream, origin));
                        return secured.await.unwrap_or(Err(Fault::ConnectTimeout));
                    }
                    Ok(Err(error)) if sys::is_shortage(&error) && sys::has_source_for(address) => {
                        Fault::LocalShortage
                    }
                    Ok(Err(_)) => Fault::Unreachable,
                    Err(_) => Fault::ConnectTimeout,
                };
        }
        Err(fault)
    }
}
