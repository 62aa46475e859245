use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashSet;
use tokio::net::TcpSocket;

use super::{Fault, Upstream};
use crate::config::Config;
use crate::sys;

/// While other addresses remain, one that swallows packets is given only this long.
const PATIENCE_WITH_ONE: Duration = Duration::from_secs(2);

/// A connection's source and destination.
type Ends = (SocketAddr, SocketAddr);

/// Opens upstream connections.
#[derive(Default)]
pub struct Dialer {
    /// The open ones, if the switch intercepts and so could be handed one of them back.
    open: Option<Arc<DashSet<Ends>>>,
}

/// Keeps a connection on its dialer's list.
pub struct Listing(Arc<DashSet<Ends>>, Ends);

impl Drop for Listing {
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

    /// Connects to the first of `addresses` that accepts. `source` may be another host's address.
    pub async fn dial(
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
            let share = (deadline.saturating_duration_since(now) / left).min(PATIENCE_WITH_ONE);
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

    async fn connect(
        &self,
        address: SocketAddr,
        source: Option<IpAddr>,
    ) -> std::io::Result<Upstream> {
        let stream =
            TcpSocket::from_std_stream(sys::outgoing(address, source)?).connect(address).await?;
        let mut _listing = None;
        if let Some(open) = &self.open {
            let ends = (stream.local_addr()?, address);
            open.insert(ends);
            _listing = Some(Box::new(Listing(open.clone(), ends)));
        }
        Ok(Upstream { stream, address, source, reused: false, _listing })
    }
}
