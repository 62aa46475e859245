//! The blocks and bases that the gateway may name.

use std::collections::VecDeque;

use l5_gateway_protocol::{Digest, MAX_CAST_OUT, ShortDigest, Value};
use l5_http::Shelf;

/// The gateway evicts from its model as this store does, so older notices would tell it little.
const MAX_UNTOLD: usize = 4 * MAX_CAST_OUT;

pub struct Blocks {
    held: Shelf<Digest, Value>,
    /// What was cast out since the gateway was last told.
    untold: VecDeque<Digest>,
}

impl Blocks {
    pub fn new(memory: usize) -> Self {
        Self { held: Shelf::new(memory), untold: VecDeque::new() }
    }

    pub fn get(&mut self, digest: Digest) -> Option<Value> {
        self.held.get(&digest).cloned()
    }

    pub fn keep(&mut self, block: &Value) {
        let cast_out = self.held.put(block.digest(), block.clone(), block.size());
        self.untold.extend(cast_out.into_iter().map(|(digest, _)| digest));
        self.untold.drain(..self.untold.len().saturating_sub(MAX_UNTOLD));
    }

    /// The latest, without those that have come back.
    pub fn take_cast_out(&mut self) -> Vec<ShortDigest> {
        let latest = self.untold.drain(self.untold.len().saturating_sub(MAX_CAST_OUT)..);
        latest.filter(|digest| self.held.peek(digest).is_none()).map(Digest::short).collect()
    }

    pub fn bytes(&self) -> usize {
        self.held.bytes()
    }
}
