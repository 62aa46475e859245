//! Every system call that tokio does not make for us.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use rustix::io::Errno;
use rustix::pipe::{PipeFlags, SpliceFlags};
use rustix::process::{Resource, Rlimit};
use socket2::{Domain, SockRef, Socket, Type};

const BACKLOG: i32 = 4096;
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// Room for many caches' chunks at once. Linux grants no more than `net.core.rmem_max`.
const ICP_RECEIVE_BUFFER: usize = 4 << 20;

/// Raises the limit on open descriptors as far as is allowed, and returns it.
pub fn raise_descriptor_limit() -> usize {
    let Rlimit { current, maximum } = rustix::process::getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(MAX_DESCRIPTORS);
    let raised =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    (if raised.is_ok() { wanted } else { current.unwrap_or(wanted).min(wanted) }) as usize
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    Ok(socket)
}

/// One listening socket for each worker. The kernel spreads connections over them.
pub fn listen(address: SocketAddr, copies: usize) -> io::Result<Vec<TcpListener>> {
    let bind = |address: SocketAddr, shared| {
        let socket = socket(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(shared)?;
        socket.bind(&address.into())?;
        io::Result::Ok(socket)
    };
    // Without this, a second switch on the same port would silently take half of the clients.
    let address = TcpListener::from(bind(address, false)?).local_addr()?;
    let listen = |_| {
        let socket = bind(address, true)?;
        // Accepted sockets inherit it.
        socket.set_tcp_nodelay(true)?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    (0..copies).map(listen).collect()
}

pub fn bind_datagram(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = socket(address, Type::DGRAM)?;
    socket.set_recv_buffer_size(ICP_RECEIVE_BUFFER)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Reads into the spare capacity of `buffer`, which need not be zeroed first.
pub fn receive(socket: impl AsFd, buffer: &mut Vec<u8>) -> io::Result<usize> {
    let room = rustix::buffer::spare_capacity(buffer);
    Ok(rustix::net::recv(socket, room, rustix::net::RecvFlags::empty())?.0)
}

pub fn shut_down_writing(socket: impl AsFd) -> io::Result<()> {
    SockRef::from(&socket).shutdown(std::net::Shutdown::Write)
}

/// Makes the close a reset, which no peer can take for the proper end of a body.
pub fn reset_on_close(socket: impl AsFd) -> io::Result<()> {
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))
}

/// Whether this host, and not the peer, is short of descriptors, ports or memory.
pub fn is_shortage(error: &io::Error) -> bool {
    let shortages = [
        Errno::MFILE,
        Errno::NFILE,
        Errno::ADDRNOTAVAIL,
        Errno::ADDRINUSE,
        Errno::NOBUFS,
        Errno::NOMEM,
    ];
    Errno::from_io_error(error).is_some_and(|errno| shortages.contains(&errno))
}

/// A pipe's read end, its write end and its capacity, which may be less than was `wanted`.
pub fn pipe(wanted: usize) -> io::Result<(OwnedFd, OwnedFd, usize)> {
    let (reader, writer) = rustix::pipe::pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC)?;
    let capacity = rustix::pipe::fcntl_setpipe_size(&writer, wanted)
        .or_else(|_| rustix::pipe::fcntl_getpipe_size(&writer))?;
    Ok((reader, writer, capacity))
}

pub fn splice(from: impl AsFd, to: impl AsFd, len: usize) -> io::Result<usize> {
    Ok(rustix::pipe::splice(from, None, to, None, len, SpliceFlags::MOVE | SpliceFlags::NONBLOCK)?)
}

pub fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}
