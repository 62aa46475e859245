//! A request for some bytes of a download: how it is put to a server, and how to read the answer.

use std::cell::Cell;
use std::ops::Range;

use lbl5::http::{ContentRange, Framing, ResponseHead, SLICE_FIELD};
use lbl5::route::{CacheSet, Reason, Slice};
use lbl5::transfer::Slicing;

pub(super) struct Part {
    /// Counted from the start of the file.
    pub bytes: Range<u64>,
    /// The slice that has them, if the file is sliced.
    pub slice: Option<(Slicing, Slice)>,
    pub excluded: CacheSet,
    /// The caches that were asked for the slice by a URL of its own, and not by a range of the file.
    asked_by_url: Cell<CacheSet>,
    pub responder: Cell<Responder>,
}

/// Who was last asked.
#[derive(Clone, Copy)]
pub(super) struct Responder {
    pub reason: Reason,
    /// `None` for the origin.
    pub cache: Option<usize>,
    pub was_hit: Option<bool>,
}

impl Part {
    pub fn new(bytes: Range<u64>, slice: Option<(Slicing, Slice)>, excluded: CacheSet) -> Self {
        let responder = Responder { reason: Reason::NoCache, cache: None, was_hit: None }.into();
        Self { bytes, slice, excluded, asked_by_url: Cell::default(), responder }
    }

    /// The value of `Range` for a request that names the file.
    pub fn range_of_file(&self) -> String {
        format!("bytes={}-{}", self.bytes.start, self.bytes.end - 1)
    }

    /// Notes that the cache is asked by the slice's URL. Gives that URL's suffix, and the value of
    /// `Range` unless all of the slice is wanted.
    pub fn ask_by_url(&self, cache: usize) -> Option<(String, Option<String>)> {
        let (slicing, Slice { index, .. }) = self.slice?;
        self.asked_by_url.update(|asked| asked.union([cache].into_iter().collect()));
        let whole = slicing.range(index);
        let [first, last] = [self.bytes.start, self.bytes.end - 1].map(|it| it - whole.start);
        Some((
            slicing.suffix(index),
            (self.bytes != whole).then(|| format!("bytes={first}-{last}")),
        ))
    }

    pub fn was_asked_by_url(&self) -> bool {
        self.responder.get().cache.is_some_and(|cache| self.asked_by_url.get().contains(cache))
    }

    /// Which bytes of the file the responder's body has.
    pub fn content_of(&self, response: &ResponseHead<'_>) -> Option<ContentRange> {
        if !self.was_asked_by_url() {
            return ContentRange::of_response(response);
        }
        let ContentRange { range: slice, total } =
            ContentRange::parse(response.fields.get(SLICE_FIELD)?)?;
        if response.status == 200 && !matches!(response.framing, Framing::Length(_)) {
            return Some(ContentRange { range: slice, total });
        }
        let within =
            ContentRange::of_response(response).filter(|it| it.total == slice.end - slice.start)?;
        Some(ContentRange {
            range: slice.start + within.range.start..slice.start + within.range.end,
            total,
        })
    }
}
