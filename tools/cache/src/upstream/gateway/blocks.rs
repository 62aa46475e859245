//! The blocks and delta bases that the gateway may refer to by digest.

use std::collections::VecDeque;

use l5_gateway_protocol::{Digest, MAX_EVICTED, ShortDigest, Value};
use l5_http::SizedLru;

/// The gateway's model evicts as this store does, so reports of older evictions would add little.
const MAX_UNREPORTED: usize = 4 * MAX_EVICTED;

pub struct BlockStore {
    held: SizedLru<Digest, Value>,
    /// The evictions that have not been reported to the gateway.
    unreported: VecDeque<Digest>,
}

impl BlockStore {
    pub fn new(memory: usize) -> Self {
        Self { held: SizedLru::new(memory), unreported: VecDeque::new() }
    }

    pub fn get(&mut self, digest: Digest) -> Option<Value> {
        self.held.get(&digest).cloned()
    }

    pub fn keep(&mut self, block: &Value) {
        let evicted = self.held.put(block.digest(), block.clone(), block.size());
        self.unreported.extend(evicted.into_iter().map(|(digest, _)| digest));
        self.unreported.drain(..self.unreported.len().saturating_sub(MAX_UNREPORTED));
    }

    /// Takes the latest evictions, except blocks that have been stored again since.
    pub fn take_evicted(&mut self) -> Vec<ShortDigest> {
        let latest = self.unreported.drain(self.unreported.len().saturating_sub(MAX_EVICTED)..);
        latest.filter(|digest| self.held.peek(digest).is_none()).map(Digest::short).collect()
    }

    pub fn bytes(&self) -> usize {
        self.held.bytes()
    }
}
