//! Models of the blocks that each cache holds, and the transmit buffer that covers for their
//! errors.

use std::sync::Arc;

use bytes::Bytes;
use l5_gateway_protocol::{CacheId, Digest, Fields, Frame, MAX_PAGE, ShortDigest, Value};
use l5_http::SizedLru;
use parking_lot::Mutex;

/// The memory needed to remember that one cache has one block.
const BYTES_PER_DIGEST: usize = 80;

/// One cache's model may take at most this fraction (one in so many) of the models' memory.
const LARGEST_SHARE: usize = 4;

pub struct CacheModels {
    caches: Mutex<SizedLru<CacheId, CacheModel>>,
    max_digests: usize,
    /// The blocks that were recently sent by digest alone, in case a cache asks for their bytes.
    transmitted: Mutex<SizedLru<Digest, Bytes>>,
}

/// A model of a cache's block store, with the same size and order of eviction. The model is nearly
/// right even before the cache reports its evictions.
#[derive(Clone)]
pub struct CacheModel(Arc<Mutex<SizedLru<ShortDigest, ()>>>);

impl CacheModels {
    pub fn new(for_models: usize, for_transmitted: usize) -> Self {
        Self {
            caches: Mutex::new(SizedLru::new(for_models)),
            max_digests: for_models / LARGEST_SHARE / BYTES_PER_DIGEST,
            transmitted: Mutex::new(SizedLru::new(for_transmitted)),
        }
    }

    pub fn update(&self, id: CacheId, capacity: u64, evicted: &[ShortDigest]) -> CacheModel {
        let mut caches = self.caches.lock();
        let new = || CacheModel(Arc::new(Mutex::new(SizedLru::new(capacity as usize))));
        let cache = caches.get(&id).cloned().unwrap_or_else(new);
        let mut held = cache.0.lock();
        evicted.iter().for_each(|digest| _ = held.remove(digest));
        caches.put(id, cache.clone(), held.count() * BYTES_PER_DIGEST);
        drop(held);
        cache
    }

    /// Whether the block may be sent by digest. Either way the cache is assumed to hold it from now
    /// on.
    pub fn may_send_digest(&self, cache: &CacheModel, block: &Value) -> bool {
        if !cache.holds(block) {
            let mut held = cache.0.lock();
            held.put(block.digest().short(), (), block.size());
            if held.count() > self.max_digests {
                held.pop_oldest();
            }
            return false;
        }
        let mut transmitted = self.transmitted.lock();
        transmitted.put(block.digest(), block.bytes().clone(), block.size());
        transmitted.could_hold(block.size())
    }

    /// Returns frames for the requested blocks that are still buffered, followed by `End`.
    pub fn resend<'a>(&self, wanted: impl Iterator<Item = &'a Digest>) -> Vec<Frame> {
        let mut transmitted = self.transmitted.lock();
        let mut room = MAX_PAGE;
        let found = wanted.filter_map(|digest| transmitted.get(digest).cloned());
        let fits = |block: &Bytes| room.checked_sub(block.len()).map(|left| room = left).is_some();
        found.take_while(fits).map(Frame::Block).chain([Frame::End(Fields::default())]).collect()
    }

    pub fn count(&self) -> usize {
        self.caches.lock().count()
    }

    pub fn bytes(&self) -> usize {
        let for_models = self.caches.lock().bytes();
        for_models + self.transmitted.lock().bytes()
    }
}

impl CacheModel {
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
        let caches = CacheModels::new(1 << 20, 1 << 20);
        let [one, other] = [1, 2].map(|id| caches.update(CacheId([id; 8]), 1 << 20, &[]));
        assert!(
            !caches.may_send_digest(&one, &block(1)) && caches.may_send_digest(&one, &block(1))
        );
        assert!(!caches.may_send_digest(&other, &block(1)));
        caches.update(CacheId([1; 8]), 1 << 20, &[block(1).digest().short()]);
        assert!(!caches.may_send_digest(&one, &block(1)));
    }

    #[test]
    fn a_block_that_could_not_be_sent_again_is_not_named() {
        let caches = CacheModels::new(1 << 20, 1000);
        let cache = caches.update(CacheId([1; 8]), 1 << 20, &[]);
        assert!((0..2).all(|_| !caches.may_send_digest(&cache, &block(1))));
    }

    #[test]
    fn memory_is_bounded_whatever_children_claim() {
        let caches = CacheModels::new(100_000, 100_000);
        for id in 0..20 {
            let update = || caches.update(CacheId([id; 8]), u64::MAX, &[]);
            let cache = update();
            (0..2000).for_each(|number| _ = caches.may_send_digest(&cache, &block(number / 2)));
            assert!(update().holds(&block(999)) && !cache.holds(&block(0)));
        }
        assert!(caches.bytes() <= 200_000 && caches.count() < 5);
    }
}
