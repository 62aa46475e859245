//! The bodies of opcodes 12 to 15.

use std::time::Duration;

use super::{Opcode, Rejection};

/// The bytes of data in every chunk but a transfer's last.
pub(super) const CHUNK_LEN: usize = 1152;

/// How many chunks past the first missing one an acknowledgement can report.
pub(super) const ACK_SPAN: u32 = 4096;

/// How busy a cache is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Workload {
    /// The requests that the cache is serving now.
    pub in_flight: u32,
    /// The most requests that the cache can serve at once.
    pub capacity: u32,
}

/// One update of a digest. Every chunk carries this whole description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Update {
    /// Updates are numbered from 1 in each session.
    pub number: u32,
    /// The update whose result these changes apply to, or `None` for a whole digest.
    pub base: Option<u32>,
    pub len: u32,
    /// The checksum of the resulting digest.
    pub checksum: u32,
}

impl Update {
    pub fn chunk_count(&self) -> u32 {
        self.len.div_ceil(CHUNK_LEN as u32)
    }

    pub fn chunk_range(&self, index: u32) -> std::ops::Range<usize> {
        let start = index as usize * CHUNK_LEN;
        start..(start + CHUNK_LEN).min(self.len as usize)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub(super) enum AckStatus {
    Receiving = 0,
    Installed = 1,
    /// The switch lacks the base, or the checksum failed.
    Unusable = 2,
    TooLarge = 3,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Message<'a> {
    Chunk { update: Update, index: u32, data: &'a [u8] },
    Ack { update: u32, status: AckStatus, first_missing: u32, arrived: &'a [u8] },
    Query { number: u32, rtt: Duration },
    Answer { number: u32, workload: Workload },
}

impl<'a> Message<'a> {
    /// Appends the body, and returns what goes into the ICP header.
    pub fn write(&self, out: &mut Vec<u8>) -> (Opcode, u32) {
        let mut words =
            |words: &[u32]| out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        match *self {
            Self::Chunk { update, index, data } => {
                words(&[update.base.unwrap_or(0), update.len, update.checksum, index]);
                out.extend_from_slice(data);
                (Opcode::UpdateContent, update.number)
            }
            Self::Ack { update, status, first_missing, arrived } => {
                words(&[first_missing]);
                out.push(status as u8);
                out.extend_from_slice(arrived);
                (Opcode::UpdateContentAck, update)
            }
            Self::Query { number, rtt } => {
                words(&[rtt.as_micros().try_into().unwrap_or(u32::MAX)]);
                (Opcode::QueryWorkload, number)
            }
            Self::Answer { number, workload } => {
                words(&[workload.in_flight, workload.capacity]);
                (Opcode::UpdateWorkload, number)
            }
        }
    }

    /// Bytes after the fields of a query or an answer are ignored, to leave room for more fields.
    pub fn read(opcode: Opcode, number: u32, mut body: &'a [u8]) -> Result<Self, Rejection> {
        let mut word = || take(&mut body).map(u32::from_be_bytes);
        match opcode {
            Opcode::UpdateContent => {
                let base = word()?;
                let len = word()?;
                let checksum = word()?;
                let index = word()?;
                let update = Update { number, base: (base != 0).then_some(base), len, checksum };
                let fits =
                    index < update.chunk_count() && update.chunk_range(index).len() == body.len();
                fits.then_some(Self::Chunk { update, index, data: body })
                    .ok_or(Rejection::Malformed)
            }
            Opcode::UpdateContentAck => {
                let first_missing = word()?;
                let [status] = take(&mut body)?;
                let status = AckStatus::from_repr(status).ok_or(Rejection::Malformed)?;
                Ok(Self::Ack { update: number, status, first_missing, arrived: body })
            }
            Opcode::QueryWorkload => {
                Ok(Self::Query { number, rtt: Duration::from_micros(word()?.into()) })
            }
            Opcode::UpdateWorkload => Ok(Self::Answer {
                number,
                workload: Workload { in_flight: word()?, capacity: word()? },
            }),
            _ => Err(Rejection::Unsupported),
        }
    }
}

pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Rejection> {
    let (taken, rest) = bytes.split_first_chunk().ok_or(Rejection::Malformed)?;
    *bytes = rest;
    Ok(*taken)
}
