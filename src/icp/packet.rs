//! The header of RFC 2186.

use super::Rejection;
use crate::url::Url;

/// The version is always 2, because Squid 5.7 crashes on version 3.
const VERSION: u8 = 2;
const HEADER_LEN: usize = 20;
const REQUESTER_LEN: usize = 4;

/// What a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
#[non_exhaustive]
pub enum Opcode {
    /// Asks whether the cache holds a URL.
    Query = 1,
    /// The cache holds the URL.
    Hit = 2,
    /// The cache does not hold the URL.
    Miss = 3,
    /// The query was unreadable.
    Error = 4,
    /// A chunk of a digest.
    UpdateContent = 12,
    /// Which chunks have arrived.
    UpdateContentAck = 13,
    /// Asks how busy the cache is.
    QueryWorkload = 14,
    /// Says how busy the cache is.
    UpdateWorkload = 15,
    /// The cache does not hold the URL, and should not be asked to fetch it now.
    MissNoFetch = 21,
    /// The sender is not allowed to query this cache.
    Denied = 22,
}

impl Opcode {
    pub(super) fn is_extended(self) -> bool {
        (Self::UpdateContent as u8..=Self::UpdateWorkload as u8).contains(&(self as u8))
    }
}

/// An ICP datagram. The option and sender fields are written as zero and never read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// What the packet is for.
    pub opcode: Opcode,
    /// Pairs an answer with its question.
    pub request_number: u32,
    /// Everything after the header.
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads a whole datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Rejection> {
        let (header, payload) =
            datagram.split_first_chunk::<HEADER_LEN>().ok_or(Rejection::Malformed)?;
        let [opcode, version, len_high, len_low, n0, n1, n2, n3, ..] = *header;
        if usize::from(u16::from_be_bytes([len_high, len_low])) != datagram.len() {
            return Err(Rejection::Malformed);
        }
        let opcode = Opcode::from_repr(opcode).filter(|_| version == VERSION);
        let request_number = u32::from_be_bytes([n0, n1, n2, n3]);
        Ok(Self { opcode: opcode.ok_or(Rejection::Unsupported)?, request_number, payload })
    }

    /// The datagram, or `None` if the payload is too long for the length field.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let len = u16::try_from(HEADER_LEN + self.payload.len()).ok()?;
        let start = [self.opcode as u8, VERSION];
        let number = self.request_number.to_be_bytes();
        Some([&start[..], &len.to_be_bytes(), &number, &[0; 12], self.payload].concat())
    }

    /// The datagram of a plain query.
    pub fn query(request_number: u32, url: Url<'_>) -> Option<Vec<u8>> {
        let mut payload = vec![0; REQUESTER_LEN];
        url.write_to(&mut payload);
        payload.push(0);
        Packet { opcode: Opcode::Query, request_number, payload: &payload }.encode()
    }

    /// The datagram that answers this plain query, by what `holds` says of its URL.
    pub fn answer(&self, holds: impl FnOnce(Url<'_>) -> bool) -> Result<Vec<u8>, Rejection> {
        let url =
            self.url().filter(|_| self.opcode == Opcode::Query).ok_or(Rejection::Malformed)?;
        let opcode =
            if Url::parse_any_scheme(url).is_some_and(holds) { Opcode::Hit } else { Opcode::Miss };
        Self { opcode, payload: &self.payload[REQUESTER_LEN..], ..*self }
            .encode()
            .ok_or(Rejection::Malformed)
    }

    /// The URL of a plain query, or of its answer.
    pub fn url(&self) -> Option<&'a [u8]> {
        let requester_len = if self.opcode == Opcode::Query { REQUESTER_LEN } else { 0 };
        self.payload.get(requester_len..)?.strip_suffix(&[0])
    }
}
