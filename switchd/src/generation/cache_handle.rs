use std::sync::Arc;

use super::{Current, Generation};
use crate::farm::Cache;

/// Lets a task that serves one cache find that cache in whichever generation is in force.
#[derive(Clone)]
pub struct CacheHandle {
    current: Current,
    pub cache: Arc<Cache>,
}

impl CacheHandle {
    pub fn new(current: Current, cache: Arc<Cache>) -> Self {
        Self { current, cache }
    }

    /// The generation, and the cache's position in it. `None` once the cache has left the farm.
    pub fn locate(&self) -> Option<(Arc<Generation>, usize)> {
        let generation = self.current.borrow().clone();
        let index = generation.farm.position(&self.cache)?;
        Some((generation, index))
    }
}

impl PartialEq for CacheHandle {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.cache, &other.cache)
    }
}
