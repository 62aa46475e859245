//! Every system call that tokio does not make for us.

mod messages;

use std::fs::File;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

pub use messages::{message_pair, receive_message, send_message};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::SendFlags;
use rustix::pipe::{PipeFlags, SpliceFlags};
use rustix::process::{Resource, Rlimit};
use socket2::{Domain, SockRef, Socket, Type};

pub const BACKLOG: i32 = 4096;
const KEEPALIVE_AFTER: Duration = Duration::from_secs(75);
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

/// Makes sure that nothing listens at `address`, and gives the port that the kernel chose for 0.
/// Without this, a second switch on the same port would silently take half of the clients.
pub fn claim_port(address: SocketAddr, transparent: bool) -> io::Result<SocketAddr> {
    TcpListener::from(bound(without_missing_ipv6(address), false, transparent)?).local_addr()
}

/// One worker's listening socket. The kernel spreads connections over all that share a port.
/// A `transparent` one takes connections for any address that TPROXY hands it.
pub fn listen(address: SocketAddr, transparent: bool) -> io::Result<TcpListener> {
    let socket = bound(address, true, transparent)?;
    // Accepted sockets inherit these. Only a probe tells a client that has left from one that has
    // half-closed.
    socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE_AFTER))?;
    socket.set_tcp_nodelay(true)?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn bound(address: SocketAddr, shared: bool, transparent: bool) -> io::Result<Socket> {
    let socket = socket(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    if transparent {
        make_transparent(&socket, address)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

pub fn accept_any_address(listener: &TcpListener) -> io::Result<()> {
    make_transparent(&SockRef::from(listener), listener.local_addr()?)
}

/// `[::]` asks for every family that the kernel has.
fn without_missing_ipv6(address: SocketAddr) -> SocketAddr {
    let is_missing = |error: io::Error| Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT);
    match address.ip().is_unspecified() && socket(address, Type::STREAM).is_err_and(is_missing) {
        true => (Ipv4Addr::UNSPECIFIED, address.port()).into(),
        false => address,
    }
}

fn make_transparent(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    if address.is_ipv4() {
        socket.set_ip_transparent_v4(true)
    } else {
        socket.set_ip_transparent_v6(true)
    }
}

/// Fails unless the process may use addresses that are not this host's.
pub fn check_transparency() -> io::Result<()> {
    let any = (Ipv4Addr::UNSPECIFIED, 0).into();
    make_transparent(&socket(any, Type::STREAM)?, any)
}

/// A socket that is ready to connect to `destination`, from a foreign `source` if one is given.
pub fn outgoing(destination: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(destination), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    if let Some(source) = source {
        make_transparent(&socket, destination)?;
        // The port is chosen at connect, when it need be unique only for this destination.
        nix::sys::socket::setsockopt(
            &socket,
            nix::sys::socket::sockopt::IpBindAddressNoPort,
            &true,
        )?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    Ok(socket.into())
}

/// A connection to a Unix socket. It is made at once, or fails with "would block" while the server's
/// queue is full. It is given as TCP, since the switch makes only calls that both families take.
pub fn connect_unix(path: &Path) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&socket2::SockAddr::unix(path)?)?;
    Ok(socket.into())
}

/// Where a connection was going before NAT. The option depends on the peer's family, not the socket's.
pub fn original_destination(
    socket: impl AsFd,
    canonical_peer: SocketAddr,
) -> io::Result<SocketAddr> {
    let socket = SockRef::from(&socket);
    let address =
        if canonical_peer.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
    address?.as_socket().ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// With IPv4 as IPv4, however a dual-stack socket shows it.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The lowest of `addresses` that a datagram socket bound to `local` can send to.
pub fn reachable(local: SocketAddr, addresses: &[SocketAddr]) -> Option<SocketAddr> {
    let dual_stack = local.is_ipv6() && local.ip().is_unspecified();
    addresses
        .iter()
        .filter(|address| dual_stack || address.is_ipv6() == local.is_ipv6())
        .min()
        .copied()
}

/// The reverse of [`canonical`], for a socket bound to `local`.
pub fn as_seen_from(local: SocketAddr, address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if local.is_ipv6() => (ip.to_ipv6_mapped(), address.port()).into(),
        _ => address,
    }
}

/// Linux reports having no IPv6 address as it does having no free port. This tells them apart.
pub fn has_source_for(destination: SocketAddr) -> bool {
    let probe = socket(destination, Type::DGRAM);
    destination.is_ipv4() || !probe.is_ok_and(|probe| probe.connect(&destination.into()).is_err())
}

pub fn bind_datagram(address: SocketAddr) -> io::Result<UdpSocket> {
    let address = without_missing_ipv6(address);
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

pub fn receive_into(socket: impl AsFd, room: &mut [MaybeUninit<u8>]) -> io::Result<&[u8]> {
    let ((filled, _), _) = rustix::net::recv(socket, room, rustix::net::RecvFlags::empty())?;
    Ok(filled)
}

/// Whether the peer has sent a TCP urgent byte that no read has passed yet.
pub fn has_urgent_byte(socket: impl AsFd) -> bool {
    poll_now(socket, PollFlags::PRI).contains(PollFlags::PRI)
}

/// A socket that has failed counts too, since a write would not block.
pub fn is_writable(socket: impl AsFd) -> bool {
    !poll_now(socket, PollFlags::OUT).is_empty()
}

fn poll_now(socket: impl AsFd, wanted: PollFlags) -> PollFlags {
    let mut watched = [PollFd::new(&socket, wanted)];
    let outcome = rustix::event::poll(&mut watched, Some(&Timespec::default()));
    outcome.map_or(PollFlags::empty(), |_| watched[0].revents())
}

pub fn limit_unsent(socket: impl AsFd, bytes: u32) -> io::Result<()> {
    SockRef::from(&socket).set_tcp_notsent_lowat(bytes)
}

/// With `more`, the last packet waits for what follows.
pub fn send(socket: impl AsFd, first: &[u8], second: &[u8], more: bool) -> io::Result<usize> {
    let flags = SendFlags::NOSIGNAL | if more { SendFlags::MORE } else { SendFlags::empty() };
    Ok(match (first, second) {
        (only, []) | ([], only) => rustix::net::send(socket, only, flags)?,
        _ => rustix::net::sendmsg(
            socket,
            &[first, second].map(IoSlice::new),
            &mut Default::default(),
            flags,
        )?,
    })
}

pub fn shut_down_writing(socket: impl AsFd) -> io::Result<()> {
    SockRef::from(&socket).shutdown(std::net::Shutdown::Write)
}

/// A read then gives what has already arrived, and after that the end of the stream.
pub fn shut_down_reading(socket: impl AsFd) -> io::Result<()> {
    SockRef::from(&socket).shutdown(std::net::Shutdown::Read)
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

/// Opens a log. Neither this nor a write waits for the reader of a FIFO.
pub fn open_to_append(path: &Path) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags | OFlags::NONBLOCK, Mode::from_raw_mode(0o640))?.into())
}

pub fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}
