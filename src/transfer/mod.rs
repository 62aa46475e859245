//! The plan of one download that is joined from slices: which to ask for, and how far ahead of the
//! client. docs/concepts/large-downloads.md gives the reasons.

mod slices;

use std::ops::Range;
use std::time::Duration;

pub use slices::Slicing;

/// A download never has more slices under way, the one that is being sent included.
pub const MAX_WINDOW: usize = 9;

/// Many clients look at the start of a file and leave.
const FIRST_WINDOW: usize = 3;

/// A client that takes so long over a slice would only hold memory with the next.
const SLOW_CLIENT: Duration = Duration::from_secs(2);

/// The bytes that one slice gives to the response.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Piece {
    /// The slice's number.
    pub slice: u64,
    /// Counted from the start of the file.
    pub bytes: Range<u64>,
    /// The position of the range that this piece begins, if it begins one.
    pub begins_range: Option<usize>,
}

/// Who waited for whom while a piece was sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// How long the piece's bytes were waited for.
    pub for_cache: Duration,
    /// How long the client took to accept them.
    pub for_client: Duration,
}

/// One download.
///
/// Fetch each piece that [`Self::poll_piece`] gives, send them to the client in that order, and call
/// [`Self::handle_sent`] after each.
#[derive(Debug)]
pub struct Transfer {
    slicing: Slicing,
    ranges: Vec<Range<u64>>,
    /// The range that the next piece is of, and how much of it has been given out.
    position: (usize, u64),
    under_way: usize,
    window: usize,
}

impl Transfer {
    /// For a response that has these ranges of a file, in this order.
    pub fn new(slicing: Slicing, mut ranges: Vec<Range<u64>>) -> Self {
        ranges.retain(|range| !range.is_empty());
        Self { slicing, ranges, position: (0, 0), under_way: 0, window: FIRST_WINDOW }
    }

    /// The next piece to fetch, if it is time for one. `may_read_ahead` is asked before any but the
    /// piece that the client needs next, so a refusal slows a download and never stops it.
    pub fn poll_piece(&mut self, may_read_ahead: impl FnOnce() -> bool) -> Option<Piece> {
        let (number, done) = self.position;
        let range = self.ranges.get(number)?;
        if self.under_way > 0 && (self.under_way >= self.window || !may_read_ahead()) {
            return None;
        }
        let start = range.start + done;
        let slice = self.slicing.index_of(start);
        let end = self.slicing.range(slice).end.min(range.end);
        self.position =
            if end == range.end { (number + 1, 0) } else { (number, end - range.start) };
        self.under_way += 1;
        Some(Piece { slice, bytes: start..end, begins_range: (done == 0).then_some(number) })
    }

    /// Notes that the oldest piece has been sent. The window grows while the caches are what the
    /// client waits for, and shrinks while the client is.
    pub fn handle_sent(&mut self, Pace { for_cache, for_client }: Pace) {
        self.under_way = self.under_way.saturating_sub(1);
        self.window = if for_cache > for_client / 4 {
            (2 * self.window).min(MAX_WINDOW)
        } else if for_client > SLOW_CLIENT {
            1
        } else {
            (self.window - 1).max(2)
        };
    }

    /// Whether every piece has been sent.
    pub fn is_done(&self) -> bool {
        self.under_way == 0 && self.position.0 == self.ranges.len()
    }
}

#[cfg(test)]
mod tests;
