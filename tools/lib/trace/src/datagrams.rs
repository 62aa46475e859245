//! The UDP in a packet capture.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice, UdpHeader};

use crate::capture::{Capture, Next};
use crate::input::Input;

pub struct Datagrams {
    capture: Capture,
    was_cut: bool,
}

pub struct Datagram {
    /// The time since 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// The bytes that were captured, which may be fewer than were sent.
    pub payload: Vec<u8>,
    /// The length of the payload that was sent.
    pub len: usize,
}

impl Datagrams {
    /// Opens a capture. The path `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        match Input::open(path)? {
            Input::Capture(capture) => Ok(Self { capture, was_cut: false }),
            _ => {
                bail!("it is no pcap or pcapng capture; make one with: tcpdump -i any -w FILE udp")
            }
        }
    }

    pub fn read_next(&mut self) -> anyhow::Result<Option<Datagram>> {
        loop {
            match self.capture.next()? {
                Next::Frame(frame) => {
                    if let Some(datagram) =
                        frame.slice()?.and_then(|packet| udp(frame.time, packet))
                    {
                        return Ok(Some(datagram));
                    }
                }
                end => {
                    self.was_cut = matches!(end, Next::Cut);
                    return Ok(None);
                }
            }
        }
    }

    /// Whether the file ended inside a packet.
    pub fn was_cut(&self) -> bool {
        self.was_cut
    }
}

fn udp(time: Duration, packet: LaxSlicedPacket<'_>) -> Option<Datagram> {
    let Some(TransportSlice::Udp(udp)) = &packet.transport else { return None };
    let (from, to) = packet.net.as_ref().and_then(addresses)?;
    Some(Datagram {
        time,
        from: (from, udp.source_port()).into(),
        to: (to, udp.destination_port()).into(),
        payload: udp.payload().to_vec(),
        len: usize::from(udp.length()).saturating_sub(UdpHeader::LEN),
    })
}

/// The sender's address and the receiver's.
pub(crate) fn addresses(net: &LaxNetSlice<'_>) -> Option<(IpAddr, IpAddr)> {
    match net {
        LaxNetSlice::Ipv4(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        LaxNetSlice::Ipv6(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        _ => None,
    }
}
