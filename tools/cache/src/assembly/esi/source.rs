//! The text of a template or an include, unpacked if the origin has gzipped it.

use std::io::Write;

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use l5_http::fields::list;

use crate::assembly::Flaw;
use crate::reply::Body;

/// gzip shrinks by 1,032 to 1 at most, so this much gives about 1 MiB at most.
const STEP: usize = 1024;

pub struct Source {
    body: Body,
    gzip: Option<Box<MultiGzDecoder<Vec<u8>>>>,
    packed: Bytes,
}

/// Whether it is gzipped. An error if it has another coding.
pub fn is_gzipped(response: &HeaderMap) -> Result<bool, Flaw> {
    let codings: Vec<_> =
        list(response, &CONTENT_ENCODING).map(<[u8]>::to_ascii_lowercase).collect();
    match codings.join(&b',').as_slice() {
        b"" | b"identity" => Ok(false),
        b"gzip" | b"x-gzip" => Ok(true),
        _ => Err(Flaw::Coding),
    }
}

impl Source {
    pub fn new(response: &HeaderMap, body: Body) -> Result<Self, Flaw> {
        let gzip = is_gzipped(response)?.then(|| MultiGzDecoder::new(Vec::new()).into());
        Ok(Self { body, gzip, packed: Bytes::new() })
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Flaw> {
        if self.packed.is_empty() {
            match self.body.frame().await.transpose()?.and_then(|frame| frame.into_data().ok()) {
                Some(data) => self.packed = data,
                None => {
                    let rest = self.gzip.take().map(|gzip| gzip.finish().map(Bytes::from));
                    return rest.transpose().map_err(|_| Flaw::CutShort);
                }
            }
        }
        let Some(gzip) = &mut self.gzip else { return Ok(Some(std::mem::take(&mut self.packed))) };
        let step = self.packed.split_to(self.packed.len().min(STEP));
        gzip.write_all(&step).and_then(|()| gzip.flush()).map_err(|_| Flaw::Malformed)?;
        Ok(Some(std::mem::take(gzip.get_mut()).into()))
    }
}
