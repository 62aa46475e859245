//! The sockets that a config needs. Each is kept for as long as some config names it, and passes
//! to a successor, so that no client ever finds it closed.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use l5_host::resolver::resolve_once;
use lbl5::endpoint::Endpoint;

use super::StartError;
use crate::config::{Config, Diversion, Listener};
use crate::sys;

#[derive(Clone)]
pub struct Ports {
    /// In the config's order.
    pub clients: Vec<Arc<ClientPort>>,
    pub admin: Arc<TcpListener>,
    /// `None` until some cache reports.
    pub icp: Option<Arc<UdpSocket>>,
}

pub struct ClientPort {
    pub listen: Endpoint,
    pub bound: SocketAddr,
    /// At least one for each worker. A predecessor with more workers leaves more.
    pub sockets: Vec<TcpListener>,
}

#[derive(Clone, Copy, PartialEq, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Purpose {
    Clients,
    Admin,
    Icp,
}

/// A socket from the old process in an upgrade, with the address that its config gave it.
pub struct InheritedSocket {
    pub purpose: Purpose,
    pub listen: String,
    pub socket: OwnedFd,
}

impl Ports {
    /// Binds whatever is not `inherited`.
    pub async fn open(
        config: &Config,
        mut inherited: Vec<InheritedSocket>,
    ) -> Result<Self, StartError> {
        Self::open_or_claim(config, &mut inherited).await.map_err(|error| match error {
            StartError::Listen { address, source, .. }
                if source.kind() == io::ErrorKind::AddrInUse
                    && inherited.iter().any(|it| {
                        it.listen.ends_with(&format!(":{}", address.authority().port()))
                    }) =>
            {
                StartError::Overlap(address)
            }
            other => other,
        })
    }

    async fn open_or_claim(
        config: &Config,
        inherited: &mut Vec<InheritedSocket>,
    ) -> Result<Self, StartError> {
        let mut claim = |purpose, listen: &Endpoint| -> Vec<OwnedFd> {
            let listen = listen.to_string();
            let claimed =
                inherited.extract_if(.., |it| it.purpose == purpose && it.listen == listen);
            claimed.map(|it| it.socket).collect()
        };
        let mut clients = Vec::new();
        for listener in &config.listeners {
            let sockets = claim(Purpose::Clients, &listener.listen).into_iter().map(Into::into);
            clients.push(ClientPort::open(listener, config.workers, sockets.collect()).await?);
        }
        let admin = match claim(Purpose::Admin, &config.admin).pop() {
            Some(socket) => socket.into(),
            None => bind("admin", &config.admin, TcpListener::bind).await?,
        };
        admin.set_nonblocking(true)?;
        let icp = claim(Purpose::Icp, &config.icp).pop().map(|socket| Arc::new(socket.into()));
        Self { clients, admin: Arc::new(admin), icp }.for_config(config).await
    }

    /// The ports for `config`. Those that it shares with the present config stay open.
    pub async fn for_config(&self, config: &Config) -> Result<Self, StartError> {
        let mut next = Self { clients: Vec::new(), ..self.clone() };
        let mut unclaimed = self.clients.clone();
        for listener in &config.listeners {
            if listener.interception().is_some_and(|it| it.keep_source) {
                sys::check_transparency().map_err(StartError::Transparency)?;
            }
            next.clients.push(match unclaimed.iter().position(|it| it.listen == listener.listen) {
                Some(position) => unclaimed.remove(position),
                None => ClientPort::open(listener, config.workers, Vec::new()).await?,
            });
        }
        if next.icp.is_none() && config.any_reports() {
            next.icp = Some(Arc::new(bind("ICP", &config.icp, sys::bind_datagram).await?));
        }
        Ok(next)
    }

    pub fn listening(&self) -> Vec<SocketAddr> {
        self.clients.iter().map(|port| port.bound).collect()
    }

    pub fn for_successor(&self, config: &Config) -> io::Result<Vec<InheritedSocket>> {
        let describe = |purpose, listen: &Endpoint, socket: io::Result<OwnedFd>| {
            Ok(InheritedSocket { purpose, listen: listen.to_string(), socket: socket? })
        };
        let clients = self.clients.iter().flat_map(|port| {
            let copies = port.sockets.iter().map(|socket| socket.try_clone().map(Into::into));
            copies.map(|copy| describe(Purpose::Clients, &port.listen, copy))
        });
        let admin = describe(Purpose::Admin, &config.admin, self.admin.try_clone().map(Into::into));
        let icp = self
            .icp
            .iter()
            .map(|icp| describe(Purpose::Icp, &config.icp, icp.try_clone().map(Into::into)));
        clients.chain([admin]).chain(icp).collect()
    }
}

impl ClientPort {
    async fn open(
        listener: &Listener,
        workers: usize,
        mut sockets: Vec<TcpListener>,
    ) -> Result<Arc<Self>, StartError> {
        let transparent = listener.diversion() == Some(Diversion::Tproxy);
        if transparent {
            sys::check_transparency().map_err(StartError::Transparency)?;
            sockets.iter().try_for_each(sys::accept_any_address)?;
        }
        let inherited = sockets.first().map(TcpListener::local_addr).transpose()?;
        let bound = bind("clients", &listener.listen, |address| {
            let address = inherited.map_or_else(|| sys::claim_port(address, transparent), Ok)?;
            while sockets.len() < workers {
                sockets.push(sys::listen(address, transparent)?);
            }
            Ok(address)
        });
        let bound = bound.await?;
        Ok(Arc::new(Self { listen: listener.listen.clone(), bound, sockets }))
    }
}

/// For one worker's plain ICP queries.
pub async fn open_for_queries(config: &Config) -> Result<UdpSocket, StartError> {
    bind("ICP", &config.icp, |at| sys::bind_datagram((at.ip(), 0).into())).await
}

async fn bind<T>(
    purpose: &'static str,
    address: &Endpoint,
    open: impl FnOnce(SocketAddr) -> io::Result<T>,
) -> Result<T, StartError> {
    let bound = async {
        // `localhost` should mean the same here as to a peer that was given 127.0.0.1.
        let found = resolve_once(address).await.and_then(|found| found.lowest());
        open(found.map_err(io::Error::other)?)
    };
    bound.await.map_err(|source| StartError::Listen { purpose, address: address.clone(), source })
}
