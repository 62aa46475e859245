//! One budget for fragments, pre-generated pages and compiled templates.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The most of the memory, in percent, that pages and code may take. Fragments get whatever pages
/// and code are not using.
#[derive(Clone, Copy)]
pub(crate) struct Split {
    pub pages: u8,
    pub code: u8,
}

impl Default for Split {
    fn default() -> Self {
        Self { pages: 40, code: 20 }
    }
}

pub(crate) struct Budget {
    total: usize,
    pub pages: Arc<Share>,
    pub code: Arc<Share>,
}

pub(crate) struct Share {
    pub limit: usize,
    used: AtomicUsize,
}

/// Bytes reserved from a share, which are released on drop.
pub(crate) struct Charge(Arc<Share>, usize);

impl Budget {
    pub fn new(total: usize, split: Split) -> Self {
        let share =
            |percent: u8| Share { limit: total / 100 * usize::from(percent), used: 0.into() };
        Self { total, pages: share(split.pages).into(), code: share(split.code).into() }
    }

    pub fn for_fragments(&self) -> usize {
        self.total.saturating_sub(self.pages.used() + self.code.used())
    }
}

impl Share {
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Option<Charge> {
        let add = |used: usize| used.checked_add(bytes).filter(|sum| *sum <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Charge(self.clone(), bytes))
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.1
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.used.fetch_sub(self.1, Relaxed);
    }
}
