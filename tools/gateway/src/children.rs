//! What each cache is thought to hold, and the transmit buffer that makes up for being wrong.

use std::sync::Arc;

use bytes::Bytes;
use l5_gateway_protocol::{ChildId, Digest, Fields, Frame, MAX_PAGE, ShortDigest, Value};
use l5_http::Shelf;
use parking_lot::Mutex;

/// What it takes to remember that one child has one block.
const BYTES_PER_NAME: usize = 80;

/// No child takes more than this part of the memory for all.
const LARGEST_SHARE: usize = 4;

pub struct Children {
    children: Mutex<Shelf<ChildId, Child>>,
    max_names: usize,
    /// The blocks that were lately sent by name alone.
    transmitted: Mutex<Shelf<Digest, Bytes>>,
}

/// A model of a cache's block store, with the same size and the same order of eviction. It is
/// nearly right even before the notices of what was cast out arrive.
#[derive(Clone)]
pub struct Child(Arc<Mutex<Shelf<ShortDigest, ()>>>);

impl Children {
    pub fn new(for_names: usize, for_transmitted: usize) -> Self {
        Self {
            children: Mutex::new(Shelf::new(for_names)),
            max_names: for_names / LARGEST_SHARE / BYTES_PER_NAME,
            transmitted: Mutex::new(Shelf::new(for_transmitted)),
        }
    }

    pub fn hear(&self, id: ChildId, capacity: u64, cast_out: &[ShortDigest]) -> Child {
        let mut children = self.children.lock();
        let new = || Child(Arc::new(Mutex::new(Shelf::new(capacity as usize))));
        let child = children.get(&id).cloned().unwrap_or_else(new);
        let mut held = child.0.lock();
        cast_out.iter().for_each(|digest| _ = held.remove(digest));
        children.put(id, child.clone(), held.count() * BYTES_PER_NAME);
        drop(held);
        child
    }

    /// Whether the block may be sent by name. Either way the child is taken to hold it from now on.
    pub fn may_name(&self, child: &Child, block: &Value) -> bool {
        if !child.holds(block) {
            let mut held = child.0.lock();
            held.put(block.digest().short(), (), block.size());
            if held.count() > self.max_names {
                held.pop_oldest();
            }
            return false;
        }
        let mut transmitted = self.transmitted.lock();
        transmitted.put(block.digest(), block.bytes().clone(), block.size());
        transmitted.could_hold(block.size())
    }

    /// Those of the blocks that are still here, and an end.
    pub fn resend<'a>(&self, wanted: impl Iterator<Item = &'a Digest>) -> Vec<Frame> {
        let mut transmitted = self.transmitted.lock();
        let mut room = MAX_PAGE;
        let found = wanted.filter_map(|digest| transmitted.get(digest).cloned());
        let fits = |block: &Bytes| room.checked_sub(block.len()).map(|left| room = left).is_some();
        found.take_while(fits).map(Frame::Block).chain([Frame::End(Fields::default())]).collect()
    }

    pub fn count(&self) -> usize {
        self.children.lock().count()
    }

    pub fn bytes(&self) -> usize {
        let for_names = self.children.lock().bytes();
        for_names + self.transmitted.lock().bytes()
    }
}

impl Child {
    pub fn holds(&self, block: &Value) -> bool {
        self.0.lock().get(&block.digest().short()).is_some()
    }

    pub fn could_hold(&self, block: &Value) -> bool {
        self.0.lock().could_hold(block.size())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(number: u32) -> Value {
        Value::new(&number.to_le_bytes().repeat(500))
    }

    #[test]
    fn a_block_is_named_to_its_holder_until_it_is_cast_out() {
        let children = Children::new(1 << 20, 1 << 20);
        let [one, other] = [1, 2].map(|id| children.hear(ChildId([id; 8]), 1 << 20, &[]));
        assert!(!children.may_name(&one, &block(1)) && children.may_name(&one, &block(1)));
        assert!(!children.may_name(&other, &block(1)));
        children.hear(ChildId([1; 8]), 1 << 20, &[block(1).digest().short()]);
        assert!(!children.may_name(&one, &block(1)));
    }

    #[test]
    fn a_block_that_could_not_be_sent_again_is_not_named() {
        let children = Children::new(1 << 20, 1000);
        let child = children.hear(ChildId([1; 8]), 1 << 20, &[]);
        assert!((0..2).all(|_| !children.may_name(&child, &block(1))));
    }

    #[test]
    fn memory_is_bounded_whatever_children_claim() {
        let children = Children::new(100_000, 100_000);
        for id in 0..20 {
            let hear = || children.hear(ChildId([id; 8]), u64::MAX, &[]);
            let child = hear();
            (0..2000).for_each(|number| _ = children.may_name(&child, &block(number / 2)));
            assert!(hear().holds(&block(999)) && !child.holds(&block(0)));
        }
        assert!(children.bytes() <= 200_000 && children.count() < 5);
    }
}
