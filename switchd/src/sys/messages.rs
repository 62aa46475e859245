//! Messages between two processes, each of which may carry a descriptor.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};

const ROOM_FOR_ONE: usize = rustix::cmsg_space!(ScmRights(1));

pub fn message_pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    Ok(rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?)
}

pub fn send_message(socket: impl AsFd, bytes: &[u8], enclosed: Option<&OwnedFd>) -> io::Result<()> {
    let mut room = [MaybeUninit::uninit(); ROOM_FOR_ONE];
    let enclosed = enclosed.map(AsFd::as_fd);
    let mut control = SendAncillaryBuffer::new(&mut room);
    if enclosed.is_some() {
        control.push(SendAncillaryMessage::ScmRights(enclosed.as_slice()));
    }
    rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

pub fn receive_message(
    socket: impl AsFd,
    bytes: &mut [u8],
) -> io::Result<(usize, Option<OwnedFd>)> {
    let mut room = [MaybeUninit::uninit(); ROOM_FOR_ONE];
    let mut control = RecvAncillaryBuffer::new(&mut room);
    let message = rustix::net::recvmsg(
        socket,
        &mut [IoSliceMut::new(bytes)],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    )?;
    let enclosed = control.drain().find_map(|part| match part {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((message.bytes, enclosed))
}
