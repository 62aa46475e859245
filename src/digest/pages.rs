//! The memory that a digest is made in.
//!
//! Probes are random accesses, so with small pages most of them would also miss the TLB. Huge pages
//! are also far quicker to fault in and to free.

use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;
use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;

#[derive(Debug)]
pub(crate) enum Pages {
    Small(Vec<u8>),
    Huge(MmapMut, Range<usize>),
}

impl Pages {
    pub fn zeroed(len: usize) -> Self {
        let huge = if len >= HUGE_PAGE / 2 { Self::huge(len) } else { None };
        huge.unwrap_or_else(|| Self::Small(vec![0; len]))
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut pages = Self::zeroed(bytes.len());
        pages.copy_from_slice(bytes);
        pages
    }

    pub fn freeze(self) -> Bytes {
        match self {
            Self::Small(bytes) => bytes.into(),
            Self::Huge(map, used) => Bytes::from_owner(map).slice(used),
        }
    }

    fn huge(len: usize) -> Option<Self> {
        // The extra page leaves room for alignment. Untouched pages take no memory.
        let map = MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE) + HUGE_PAGE).ok()?;
        #[cfg(target_os = "linux")]
        map.advise(memmap2::Advice::HugePage).ok()?;
        let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        Some(Self::Huge(map, start..start + len))
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Huge(map, used) => &map[used.clone()],
        }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Huge(map, used) => &mut map[used.clone()],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_of_any_size_start_clear_and_keep_what_is_written() {
        for len in [0, 1, HUGE_PAGE / 2 - 1, HUGE_PAGE / 2, HUGE_PAGE, HUGE_PAGE + 1] {
            let mut bytes = vec![0; len];
            assert!(*Pages::zeroed(len) == *bytes, "{len}");
            fastrand::Rng::with_seed(1).fill(&mut bytes);
            assert!(Pages::copy_of(&bytes).freeze() == bytes, "{len}");
        }
    }

    #[test]
    fn a_large_digest_begins_at_a_huge_page_where_linux_has_them() {
        let has_them = std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists();
        let bytes = Pages::zeroed(2_000_000).freeze();
        assert_eq!(bytes.as_ptr().addr().is_multiple_of(HUGE_PAGE), has_them);
    }
}
