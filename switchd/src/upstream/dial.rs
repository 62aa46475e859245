use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;

use super::{Fault, Upstream};
use crate::sys;

/// While other addresses remain, one that swallows packets is given only this long.
const PATIENCE_WITH_ONE: Duration = Duration::from_secs(2);

/// Connects to the first of `addresses` that accepts.
pub async fn dial(addresses: &[SocketAddr], timeout: Duration) -> Result<Upstream, Fault> {
    let deadline = Instant::now() + timeout;
    let mut fault = Fault::Unresolved;
    for (index, &address) in addresses.iter().enumerate() {
        let is_last = index + 1 == addresses.len();
        let give_up =
            if is_last { deadline } else { deadline.min(Instant::now() + PATIENCE_WITH_ONE) };
        fault = match tokio::time::timeout_at(give_up.into(), TcpStream::connect(address)).await {
            Ok(Ok(stream)) if stream.set_nodelay(true).is_ok() => {
                return Ok(Upstream { stream, address, reused: false });
            }
            Ok(Err(error)) if sys::is_shortage(&error) => Fault::LocalShortage,
            Ok(_) => Fault::Unreachable,
            Err(_) => Fault::ConnectTimeout,
        };
    }
    Err(fault)
}
