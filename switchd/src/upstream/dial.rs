use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashSet;
use tokio::net::{TcpSocket, TcpStream};

use super::Upstream;
use crate::config::Config;
use crate::io::Transport;
use crate::outcome::Fault;
use crate::sys;

/// While other addresses remain, one that swallows packets is given only this long.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);

/// A connection's source and destination.
type Ends = (SocketAddr, SocketAddr);

/// A way to open upstream connections.
pub trait Dial: Clone + 'static {
    type Stream: Transport;

    /// Connects to the first of `addresses` that accepts. `source` may be another host's address.
    async fn dial(
        &self,
        addresses: &[SocketAddr],
        source: Option<IpAddr>,
        timeout: Duration,
    ) -> Result<Upstream<Self::Stream>, Fault>;
}

/// Opens TCP connections.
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
        source: Option<IpAddr>,
    ) -> std::io::Result<Upstream> {
        let stream =
            TcpSocket::from_std_stream(sys::outgoing(address, source)?).connect(address).await?;
        let mut _registration = None;
        if let Some(open) = &self.open {
            let ends = (stream.local_addr()?, address);
            open.insert(ends);
            _registration = Some(Box::new(Registration(open.clone(), ends)));
        }
        Ok(Upstream { source, _registration, ..Upstream::new(stream, address) })
    }
}

impl Dial for Dialer {
    type Stream = TcpStream;

    async fn dial(
        &self,
        addresses: &[SocketAddr],
        source: Option<IpAddr>,
        timeout: Duration,
    ) -> Result<Upstream, Fault> {
        let deadline = Instant::now() + timeout;
        let mut fault = Fault::Unresolved;
        for (index, &address) in addresses.iter().enumerate() {
            let now = Instant::now();
            let left = (addresses.len() - index) as u32;
            let share = (deadline.saturating_duration_since(now) / left).min(ADDRESS_TIMEOUT);
            let give_up = if left == 1 { deadline } else { now + share };
            fault = match tokio::time::timeout_at(give_up.into(), self.connect(address, source))
                .await
            {
                Ok(Ok(upstream)) => return Ok(upstream),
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
