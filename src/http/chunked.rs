//! The lines of a chunked body (RFC 9112, section 7.1).
//!
//! These lines are relayed unchanged, so the grammar is strict: whatever passes here must mean the
//! same to the next parser.

const MAX_SIZE_LINE: u32 = 4 * 1024;
const MAX_TRAILERS: u32 = 64 * 1024;
const MAX_SIZE_DIGITS: u32 = 16;

/// A chunked body broke the grammar.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the chunked body is malformed")]
#[non_exhaustive]
pub struct ChunkError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expect {
    Size,
    ExtensionStart,
    Extension,
    Quoted,
    Escaped,
    SizeLf,
    DataCr,
    DataLf,
    TrailerStart,
    TrailerName,
    TrailerValue,
    TrailerLf,
    FinalLf,
    Nothing,
}

/// Reads everything between the chunks' data, a byte at a time.
#[derive(Clone, Debug)]
pub(super) struct ChunkLines {
    expect: Expect,
    size: u64,
    /// The bytes read so far of this size line, or of all the trailers.
    seen: u32,
}

impl ChunkLines {
    pub(super) const START: Self = Self { expect: Expect::Size, size: 0, seen: 0 };

    pub(super) fn is_done(&self) -> bool {
        self.expect == Expect::Nothing
    }

    pub(super) fn is_in_trailers(&self) -> bool {
        use Expect::*;
        matches!(self.expect, TrailerStart | TrailerName | TrailerValue | TrailerLf | FinalLf)
    }

    /// Takes one byte, and returns how many bytes of data come straight after it.
    pub(super) fn push(&mut self, byte: u8) -> Result<u64, ChunkError> {
        use Expect::*;
        let is_text = byte == b'\t' || !byte.is_ascii_control();
        let is_name = byte.is_ascii_graphic() && byte != b':';
        self.seen += 1;
        self.expect = match (self.expect, byte) {
            (Size, _) if byte.is_ascii_hexdigit() && self.seen <= MAX_SIZE_DIGITS => {
                let digit = char::from(byte).to_digit(16).ok_or(ChunkError)?;
                self.size = self.size << 4 | u64::from(digit);
                Size
            }
            (Size, _) if self.seen == 1 || i64::try_from(self.size).is_err() => {
                return Err(ChunkError);
            }
            (Size | ExtensionStart, b' ' | b'\t') => ExtensionStart,
            (Size | ExtensionStart, b';') => Extension,
            (Size | ExtensionStart | Extension, b'\r') => SizeLf,
            (Extension, b'"') => Quoted,
            (Extension, _) if is_text => Extension,
            (Quoted, b'"') => Extension,
            (Quoted, b'\\') => Escaped,
            (Quoted | Escaped, _) if is_text => Quoted,
            (SizeLf, b'\n') => {
                let size = self.size;
                let expect = if size == 0 { TrailerStart } else { DataCr };
                *self = Self { expect, ..Self::START };
                return Ok(size);
            }
            (DataCr, b'\r') => DataLf,
            (DataLf, b'\n') => {
                self.seen = 0;
                Size
            }
            (TrailerStart, b'\r') => FinalLf,
            (TrailerStart | TrailerName, _) if is_name => TrailerName,
            (TrailerName, b':') => TrailerValue,
            (TrailerValue, b'\r') => TrailerLf,
            (TrailerValue, _) if is_text => TrailerValue,
            (TrailerLf, b'\n') => TrailerStart,
            (FinalLf, b'\n') => Nothing,
            _ => return Err(ChunkError),
        };
        let in_size_line = matches!(self.expect, ExtensionStart | Extension | Quoted | Escaped);
        let limit = if in_size_line { MAX_SIZE_LINE } else { MAX_TRAILERS };
        if self.seen > limit { Err(ChunkError) } else { Ok(0) }
    }
}
