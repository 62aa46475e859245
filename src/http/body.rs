use super::ChunkError;
use super::chunked::ChunkLines;

/// How the end of a body is marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// The length is known in advance.
    Length(u64),
    /// A last chunk ends the body.
    Chunked,
    /// The body ends when the connection closes.
    UntilClose,
}

impl Framing {
    /// No body.
    pub const NONE: Self = Self::Length(0);
}

/// Follows a body as it is relayed, to find its end. The tracker keeps none of the bytes.
#[derive(Clone, Debug)]
pub struct BodyTracker {
    data_ahead: u64,
    chunks: Option<ChunkLines>,
    until_close: bool,
}

impl BodyTracker {
    /// A tracker at the start of a body.
    pub fn new(framing: Framing) -> Self {
        let (data_ahead, chunks) = match framing {
            Framing::Length(len) => (len, None),
            Framing::Chunked => (0, Some(ChunkLines::START)),
            Framing::UntilClose => (u64::MAX, None),
        };
        Self { data_ahead, chunks, until_close: framing == Framing::UntilClose }
    }

    /// Whether the whole body has passed.
    pub fn is_done(&self) -> bool {
        self.data_ahead == 0 && self.chunks.as_ref().is_none_or(ChunkLines::is_done)
    }

    /// Whether the end of the stream is this body's proper end.
    pub fn ends_at_close(&self) -> bool {
        self.until_close
    }

    /// How many of the next bytes are plain data, which may be relayed without being scanned.
    pub fn data_ahead(&self) -> u64 {
        self.data_ahead
    }

    /// Notes that `len` bytes, no more than [`Self::data_ahead`], were relayed without being
    /// scanned.
    pub fn skip_data(&mut self, len: usize) {
        self.data_ahead = self.data_ahead.saturating_sub(len as u64);
    }

    /// Follows the body through `bytes`, and returns how many of them belong to it.
    /// `on_data` gets the content, without the chunks' lines.
    pub fn scan(&mut self, bytes: &[u8], on_data: impl FnMut(&[u8])) -> Result<usize, ChunkError> {
        self.scan_with_trailers(bytes, on_data, |_| {})
    }

    /// As [`Self::scan`]. `on_trailer` gets each byte after the last chunk, the final empty line
    /// included.
    pub fn scan_with_trailers(
        &mut self,
        bytes: &[u8],
        mut on_data: impl FnMut(&[u8]),
        mut on_trailer: impl FnMut(u8),
    ) -> Result<usize, ChunkError> {
        let mut rest = bytes;
        while let [first, others @ ..] = rest
            && !self.is_done()
        {
            rest = match &mut self.chunks {
                Some(lines) if self.data_ahead == 0 => {
                    if lines.is_in_trailers() {
                        on_trailer(*first);
                    }
                    self.data_ahead = lines.push(*first)?;
                    others
                }
                _ => {
                    let (data, after) =
                        rest.split_at(self.data_ahead.min(rest.len() as u64) as usize);
                    self.skip_data(data.len());
                    on_data(data);
                    after
                }
            };
        }
        Ok(bytes.len() - rest.len())
    }
}
