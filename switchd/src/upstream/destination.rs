use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use l5_host::resolver::Resolver;

use super::Addresses;
use crate::config::{Origin, Serial};
use crate::outcome::Fault;

/// Stands for the address of a Unix socket.
const NO_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// Where a connection goes, and how it is made.
pub struct Destination<'a> {
    pub addresses: Addresses,
    pub kind: Kind<'a>,
}

#[derive(Clone, Copy)]
pub enum Kind<'a> {
    Plain,
    /// Plain, and from this client's address in place of the switch's.
    From(IpAddr),
    /// As a pool's origin needs: plain, by TLS, or by a Unix socket.
    Origin(&'a Origin),
}

/// Connections to one address can stand in for each other only within a partition.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Partition {
    Plain,
    From(IpAddr),
    Origin(Serial),
}

impl<'a> Destination<'a> {
    pub fn plain(addresses: Addresses) -> Self {
        Self { addresses, kind: Kind::Plain }
    }

    pub async fn of_origin(
        origin: &'a Origin,
        resolver: &Resolver,
        now: Instant,
    ) -> Result<Self, Fault> {
        let addresses = match origin.address.endpoint() {
            Some(name) => resolver.resolve(now, name).await?,
            None => Addresses::One(NO_ADDRESS),
        };
        Ok(Self { addresses, kind: Kind::Origin(origin) })
    }

    pub fn partition(&self) -> Partition {
        match self.kind {
            Kind::Plain => Partition::Plain,
            Kind::From(source) => Partition::From(source),
            Kind::Origin(origin) => Partition::Origin(origin.serial),
        }
    }
}
