//! Tells systemd how the process stands (`sd_notify(3)`).

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

const SEND_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum State {
    Ready,
    Reloading,
    Stopping,
    /// The process with this id serves from now on.
    ReplacedBy(u32),
}

/// Does nothing unless a service manager has asked to be told. A failure stops nothing.
pub fn notify(state: State) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let message = match state {
        State::Ready => "READY=1\n".to_owned(),
        State::Stopping => "STOPPING=1\n".to_owned(),
        State::ReplacedBy(pid) => format!("MAINPID={pid}\n"),
        State::Reloading => {
            let now = clock_gettime(ClockId::Monotonic);
            format!("MONOTONIC_USEC={}\nRELOADING=1\n", now.tv_sec * 1_000_000 + now.tv_nsec / 1000)
        }
    };
    if let Err(error) = send(&socket, &message) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// The `sd-notify` crate takes every name for a path, and so cannot reach an abstract socket.
fn send(name: &OsStr, message: &str) -> io::Result<usize> {
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.send_to_addr(message.as_bytes(), &address)
}
