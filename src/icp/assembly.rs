//! Reassembles one update from its chunks.

use super::message::{ACK_SPAN, Update};
use crate::digest::{Decoder, Digest, Pages};

#[derive(Debug)]
pub(super) struct Assembly {
    pub update: Update,
    bytes: Pages,
    arrived: Vec<bool>,
    first_missing: u32,
}

impl Assembly {
    pub fn new(update: Update) -> Self {
        let arrived = vec![false; update.chunk_count() as usize];
        Self { update, bytes: Pages::zeroed(update.len as usize), arrived, first_missing: 0 }
    }

    /// Takes a chunk that [`super::message::Message::read`] found to fit this update.
    pub fn insert(&mut self, index: u32, data: &[u8]) {
        self.bytes[self.update.chunk_range(index)].copy_from_slice(data);
        self.arrived[index as usize] = true;
        while self.arrived.get(self.first_missing as usize) == Some(&true) {
            self.first_missing += 1;
        }
    }

    pub fn is_whole(&self) -> bool {
        self.first_missing == self.update.chunk_count()
    }

    /// The first missing chunk, and a bitmap of the chunks that have arrived from there on.
    pub fn progress(&self) -> (u32, Vec<u8>) {
        let ahead = &self.arrived[self.first_missing as usize..];
        let ahead = ahead.get(..ACK_SPAN as usize).unwrap_or(ahead);
        let len = ahead.iter().rposition(|&arrived| arrived).map_or(0, |last| last + 1);
        let byte = |bits: &[bool]| bits.iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit));
        (self.first_missing, ahead[..len].chunks(8).map(byte).collect())
    }

    /// Returns `None` if the bytes cannot be a digest.
    pub fn into_decoder(self, base: Option<&Digest>) -> Option<Decoder> {
        let checksum = self.update.checksum;
        match self.update.base {
            None => Decoder::of_whole(self.bytes, checksum).ok(),
            Some(_) => Decoder::of_changes(base?, self.bytes.freeze(), checksum).ok(),
        }
    }
}
