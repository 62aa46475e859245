//! Describes a datagram in words, for someone who is reading a capture.

use std::fmt;

use super::link::{Envelope, Link, Signature};
use super::message::{AckStatus, Message};
use super::{Opcode, Packet, Rejection, SharedKey};

/// Any ICP datagram, read without the state of either end. Its text is one line of ASCII.
#[derive(Debug)]
pub struct Dissection<'a> {
    packet: Packet<'a>,
    extension: Option<(Envelope<'a>, Signature)>,
}

impl<'a> Dissection<'a> {
    /// With a `key`, the signature is checked too, and the text gives the result.
    pub fn new(datagram: &'a [u8], key: Option<&SharedKey>) -> Result<Self, Rejection> {
        let packet = Packet::parse(datagram)?;
        let extension =
            packet.opcode.is_extended().then(|| Link::inspect(datagram, key)).transpose()?;
        Ok(Self { packet, extension })
    }
}

impl fmt::Display for Dissection<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} #{}", name(self.packet.opcode), self.packet.request_number)?;
        let Some((Envelope { from, to, sequence, message }, signature)) = &self.extension else {
            return self.packet.url().map_or(Ok(()), |url| write!(f, " {}", url.escape_ascii()));
        };
        match *message {
            Message::Query { rtt, .. } => write!(f, " rtt={}us", rtt.as_micros())?,
            Message::Answer { workload, .. } => {
                write!(f, " in_flight={} capacity={}", workload.in_flight, workload.capacity)?;
            }
            Message::Chunk { update, index, .. } => {
                write!(
                    f,
                    " chunk={}/{} bytes={}",
                    u64::from(index) + 1,
                    update.chunk_count(),
                    update.len
                )?;
                match update.base {
                    Some(base) => write!(f, " changes_to=#{base}")?,
                    None => write!(f, " whole")?,
                }
                write!(f, " crc={:08x}", update.checksum)?;
            }
            Message::Ack { status: AckStatus::Receiving, first_missing, arrived, .. } => {
                let beyond: u32 = arrived.iter().map(|byte| byte.count_ones()).sum();
                write!(f, " receiving has_first={first_missing} has_later={beyond}")?;
            }
            Message::Ack { status: AckStatus::Installed, .. } => write!(f, " installed")?,
            Message::Ack { status: AckStatus::Unusable, .. } => write!(f, " unusable")?,
            Message::Ack { status: AckStatus::TooLarge, .. } => write!(f, " too_large")?,
        }
        let signature = match signature {
            Signature::Absent => "none",
            Signature::Unchecked => "unchecked",
            Signature::Good => "good",
            Signature::Bad => "BAD",
        };
        write!(f, " epochs={from}>{to} sequence={sequence} signature={signature}")
    }
}

fn name(opcode: Opcode) -> &'static str {
    match opcode {
        Opcode::Query => "QUERY",
        Opcode::Hit => "HIT",
        Opcode::Miss => "MISS",
        Opcode::Error => "ERR",
        Opcode::UpdateContent => "UPDATE_CONTENT",
        Opcode::UpdateContentAck => "UPDATE_CONTENT_ACK",
        Opcode::QueryWorkload => "QUERY_WORKLOAD",
        Opcode::UpdateWorkload => "UPDATE_WORKLOAD",
        Opcode::MissNoFetch => "MISS_NOFETCH",
        Opcode::Denied => "DENIED",
    }
}
