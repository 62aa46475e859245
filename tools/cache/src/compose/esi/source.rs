//! Reads a template or an include, and decompresses it if the origin has gzipped it.

use std::io::Write;

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use l5_http::fields::list;

use crate::assembly::AssemblyError;
use crate::serve::Body;

/// gzip compresses by 1,032 to 1 at most, so one step of input yields about 1 MiB at most.
const STEP: usize = 1024;

pub struct BodyReader {
    body: Body,
    gzip: Option<Box<MultiGzDecoder<Vec<u8>>>>,
    compressed: Bytes,
}

/// Fails if the response has a coding other than gzip.
pub fn is_gzipped(response: &HeaderMap) -> Result<bool, AssemblyError> {
    let codings: Vec<_> =
        list(response, &CONTENT_ENCODING).map(<[u8]>::to_ascii_lowercase).collect();
    match codings.join(&b',').as_slice() {
        b"" | b"identity" => Ok(false),
        b"gzip" | b"x-gzip" => Ok(true),
        _ => Err(AssemblyError::Coding),
    }
}

impl BodyReader {
    pub fn new(response: &HeaderMap, body: Body) -> Result<Self, AssemblyError> {
        let gzip = is_gzipped(response)?.then(|| MultiGzDecoder::new(Vec::new()).into());
        Ok(Self { body, gzip, compressed: Bytes::new() })
    }

    /// Returns `None` at the end of the body.
    pub async fn next(&mut self) -> Result<Option<Bytes>, AssemblyError> {
        if self.compressed.is_empty() {
            match self.body.frame().await.transpose()?.and_then(|frame| frame.into_data().ok()) {
                Some(data) => self.compressed = data,
                None => {
                    let rest = self.gzip.take().map(|gzip| gzip.finish().map(Bytes::from));
                    return rest.transpose().map_err(|_| AssemblyError::CutShort);
                }
            }
        }
        let Some(gzip) = &mut self.gzip else {
            return Ok(Some(std::mem::take(&mut self.compressed)));
        };
        let step = self.compressed.split_to(self.compressed.len().min(STEP));
        gzip.write_all(&step).and_then(|()| gzip.flush()).map_err(|_| AssemblyError::Malformed)?;
        Ok(Some(std::mem::take(gzip.get_mut()).into()))
    }
}
