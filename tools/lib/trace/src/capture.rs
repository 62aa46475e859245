//! The packets of a pcap or pcapng file.

use std::error::Error;
use std::io::{self, BufRead, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, bail};
use etherparse::{EtherType, LaxSlicedPacket};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// The magic numbers for microsecond and nanosecond times. Either may be in either byte order.
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];

pub fn is_capture(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|&magic| {
        let readings = [u32::from_be_bytes(magic), u32::from_le_bytes(magic)];
        magic == PCAPNG_MAGIC || readings.iter().any(|magic| PCAP_MAGICS.contains(magic))
    })
}

pub enum Capture {
    Pcap(PcapReader<Box<dyn BufRead>>),
    PcapNg(PcapNgReader<Box<dyn BufRead>>),
}

pub struct Frame {
    /// The time since 1970.
    pub time: Duration,
    link: DataLink,
    /// The bytes that were captured, which may be fewer than were sent.
    bytes: Vec<u8>,
}

pub enum Next {
    Frame(Frame),
    End,
    /// The file ends inside a packet, as it does while it is being written.
    Cut,
}

impl Capture {
    pub fn new(mut file: Box<dyn BufRead>) -> anyhow::Result<Self> {
        let damaged = "it begins as a packet capture does, but its header is damaged";
        match file.fill_buf()?.starts_with(&PCAPNG_MAGIC) {
            true => PcapNgReader::new(file).map(Self::PcapNg).context(damaged),
            false => PcapReader::new(file).map(Self::Pcap).context(damaged),
        }
    }

    pub fn next(&mut self) -> anyhow::Result<Next> {
        let frame = match self {
            Self::Pcap(reader) => next_of_pcap(reader),
            Self::PcapNg(reader) => next_of_pcapng(reader),
        };
        let is_cut = |cause: &(dyn Error + 'static)| {
            cause
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == ErrorKind::UnexpectedEof)
        };
        match frame {
            Ok(frame) => Ok(frame.map_or(Next::End, Next::Frame)),
            Err(error) if error.chain().any(is_cut) => Ok(Next::Cut),
            Err(error) => Err(error.context("the capture is damaged")),
        }
    }
}

fn next_of_pcap(reader: &mut PcapReader<impl Read>) -> anyhow::Result<Option<Frame>> {
    let link = reader.header().datalink;
    let packet = reader.next_packet().transpose()?;
    Ok(packet.map(|packet| Frame { time: packet.timestamp(), link, bytes: packet.data().to_vec() }))
}

fn next_of_pcapng(reader: &mut PcapNgReader<impl Read>) -> anyhow::Result<Option<Frame>> {
    while let Some((block, state)) = reader.next_block().transpose()? {
        if let Block::EnhancedPacket(packet) = block {
            let interface = state.interfaces().get(packet.interface_id as usize);
            let link = interface.context("a packet is from no known interface")?.linktype;
            return Ok(Some(Frame { time: packet.timestamp, link, bytes: packet.data.to_vec() }));
        }
    }
    Ok(None)
}

impl Frame {
    /// Returns `None` if the frame is too short to hold any headers.
    pub fn slice(&self) -> anyhow::Result<Option<LaxSlicedPacket<'_>>> {
        let after = |header_len: usize| self.bytes.get(header_len..);
        let cooked = |type_at: usize, header_len: usize| {
            let ether_type = EtherType(u16::from_be_bytes(*after(type_at)?.first_chunk()?));
            Some(LaxSlicedPacket::from_ether_type(ether_type, after(header_len)?))
        };
        let ip = |header_len| LaxSlicedPacket::from_ip(after(header_len)?).ok();
        Ok(match self.link {
            DataLink::ETHERNET => LaxSlicedPacket::from_ethernet(&self.bytes).ok(),
            DataLink::LINUX_SLL => cooked(14, 16),
            DataLink::LINUX_SLL2 => cooked(0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => ip(0),
            DataLink::NULL | DataLink::LOOP => ip(4),
            other => bail!(
                "its link type is {other:?}; capture on an Ethernet interface, or with -i any"
            ),
        })
    }
}
