use std::num::NonZeroU32;
use std::ops::Range;

use crate::http::closed_range;
use crate::url::{Key, Url};

const MARK: &str = "bytes=";

/// The longest text that can follow the mark: two numbers and a dash.
const MAX_RANGE_LEN: usize = 41;

/// How a file is cut into slices.
///
/// A slice is named as nginx names it: by its file's URL followed by `bytes=0-1048575`. The last
/// slice's name, too, has a whole slice's range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slicing(NonZeroU32);

impl Slicing {
    /// Slices of so many bytes.
    pub fn new(size: NonZeroU32) -> Self {
        Self(size)
    }

    /// The bytes in a slice.
    pub fn size(self) -> u64 {
        self.0.get().into()
    }

    /// The number of the slice that has this byte.
    pub fn index_of(self, offset: u64) -> u64 {
        offset / self.size()
    }

    /// How many slices a file of `len` bytes has.
    pub fn count(self, len: u64) -> u64 {
        len.div_ceil(self.size())
    }

    /// A slice's bytes, if the file is long enough.
    pub fn range(self, index: u64) -> Range<u64> {
        let start = index.saturating_mul(self.size());
        start..start.saturating_add(self.size())
    }

    /// What follows the URL in a slice's name. It is also the value of `Range` that asks for the slice.
    pub fn suffix(self, index: u64) -> String {
        let Range { start, end } = self.range(index);
        format!("{MARK}{start}-{}", end - 1)
    }

    /// A slice's cache key.
    pub fn key(self, file: Url<'_>, index: u64) -> Key {
        file.key_with_suffix(self.suffix(index).as_bytes())
    }

    /// A digest has this key if its cache has cut the file by itself, in this way.
    pub fn marker(self, file: Url<'_>) -> Key {
        file.key_with_suffix(format!("{MARK}/{}", self.0).as_bytes())
    }

    /// A digest has this key if its cache has cut the file by itself, in whatever way.
    pub fn any_marker(file: Url<'_>) -> Key {
        file.key_with_suffix(format!("{MARK}/").as_bytes())
    }

    /// Reads a slice's name: its file, how that is cut, and its number. `None` for any other URL.
    pub fn read(name: Url<'_>) -> Option<(Url<'_>, Self, u64)> {
        let target = name.path_and_query();
        let tail = target.len().saturating_sub(MARK.len() + MAX_RANGE_LEN);
        let mark = tail + memchr::memmem::rfind(&target[tail..], MARK.as_bytes())?;
        let (file, suffix) = target.split_at(mark);
        let (slicing, index) = Self::of_suffix(suffix)?;
        Some((Url::new(name.authority(), file), slicing, index))
    }

    /// Reads what [`Self::suffix`] has written.
    pub fn of_suffix(suffix: &[u8]) -> Option<(Self, u64)> {
        let range = closed_range(str::from_utf8(suffix).ok()?.strip_prefix(MARK)?)?;
        let slicing = Self(NonZeroU32::new((range.end - range.start).try_into().ok()?)?);
        let index = slicing.index_of(range.start);
        (slicing.suffix(index).as_bytes() == suffix).then_some((slicing, index))
    }
}
