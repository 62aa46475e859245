//! Deltas: a page compressed by zstd, with its base as the prefix.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use crate::{Digest, MAX_PAGE, ProtocolError, Value};

const LEVEL: i32 = 6;

/// The window keeps the whole base in reach of the whole page.
const WINDOW_LOG: u32 = (2 * MAX_PAGE).ilog2();

/// zstd's usual tables forget the start of a base that is longer than this.
const LONG_BASE: usize = 64 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Patch {
    pub base: Option<Digest>,
    /// The delta is empty if the result equals the base.
    delta: Bytes,
    result: Digest,
}

impl Patch {
    pub fn new(base: Option<&Value>, result: &Value) -> Result<Self, ProtocolError> {
        let delta = match base {
            Some(base) if base.digest() == result.digest() => Vec::new(),
            _ => compress(prefix(base), result.bytes()).ok_or(ProtocolError::Compression)?,
        };
        Ok(Self { base: base.map(Value::digest), delta: delta.into(), result: result.digest() })
    }

    pub fn size(&self) -> usize {
        self.delta.len()
    }

    pub fn apply(&self, base: Option<&Value>) -> Result<Value, ProtocolError> {
        let result = match base {
            Some(base) if self.delta.is_empty() => Some(base.clone()),
            _ => decompress(prefix(base), &self.delta).map(|bytes| Value::new(&bytes)),
        };
        result.filter(|result| result.digest() == self.result).ok_or(ProtocolError::Mismatch)
    }
}

fn prefix(base: Option<&Value>) -> &[u8] {
    base.map_or(&[], |base| base.bytes())
}

fn compress(base: &[u8], page: &[u8]) -> Option<Vec<u8>> {
    let mut context = CCtx::try_create()?;
    context.set_parameter(CParameter::CompressionLevel(LEVEL)).ok()?;
    context.set_parameter(CParameter::WindowLog(WINDOW_LOG)).ok()?;
    context.set_parameter(CParameter::EnableLongDistanceMatching(base.len() > LONG_BASE)).ok()?;
    context.ref_prefix(base).ok()?;
    let mut delta = Vec::with_capacity(zstd_safe::compress_bound(page.len()));
    context.compress2(&mut delta, page).ok()?;
    delta.shrink_to_fit();
    Some(delta)
}

fn decompress(base: &[u8], delta: &[u8]) -> Option<Vec<u8>> {
    let len = usize::try_from(zstd_safe::get_frame_content_size(delta).ok()??).ok()?;
    let mut page = (len <= MAX_PAGE).then(|| Vec::with_capacity(len))?;
    let mut context = DCtx::try_create()?;
    context.ref_prefix(base).ok()?;
    context.decompress(&mut page, delta).ok()?;
    Some(page)
}
