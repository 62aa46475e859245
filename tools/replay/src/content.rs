//! An object's bytes are derived from its path, so the origin and the clients need no table, and
//! caches that are still warm from another run hold nothing wrong.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use lbl5::url::Url;

const PIECE_LEN: u64 = 64 * 1024;
const MAX_NAME_LEN: usize = 2048;

/// `/SIZE/NAME`, with `name` escaped so that every cache takes it.
pub fn path(size: u64, name: &[u8]) -> String {
    let mut path = format!("/{size}/");
    for &byte in name.iter().take(MAX_NAME_LEN) {
        match byte {
            _ if byte.is_ascii_alphanumeric() || b"-._~/?&=:,+".contains(&byte) => {
                path.push(byte.into())
            }
            _ => path += &format!("%{byte:02X}"),
        }
    }
    if name.len() > MAX_NAME_LEN {
        path += &format!("~{:x}", seed(name));
    }
    path
}

fn seed(text: &[u8]) -> u64 {
    let key = Url::parse(b"http://replay").map(|base| Url::new(base.authority(), text).key());
    key.map_or(0, |key| u128::from_be_bytes(key.to_bytes()) as u64)
}

/// The rest of one object's bytes.
#[derive(Default)]
pub struct Content {
    seed: u64,
    position: u64,
    size: u64,
}

impl Content {
    pub fn of(path: &str) -> Option<Self> {
        let size = path.strip_prefix('/')?.split_once('/')?.0.parse().ok()?;
        Some(Self { seed: seed(path.as_bytes()), position: 0, size })
    }

    pub fn remaining(&self) -> u64 {
        self.size - self.position
    }

    /// Whether `data` is what comes next.
    pub fn continues_with(&mut self, data: &[u8]) -> bool {
        self.take(data.len() as u64) == data
    }

    /// Every eight bytes depend on the object and the offset, so misplaced bytes are always
    /// detected.
    fn take(&mut self, most: u64) -> Bytes {
        let start = self.position;
        let end = self.position + most.min(self.remaining());
        let mut words = Vec::with_capacity((end - start) as usize + 16);
        for index in start / 8..end.div_ceil(8) {
            let word = self.seed.wrapping_add(index).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            words.extend((word ^ (word >> 32)).to_le_bytes());
        }
        self.position = end;
        Bytes::from(words).slice((start % 8) as usize..).slice(..(end - start) as usize)
    }
}

impl Body for Content {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready((self.remaining() > 0).then(|| Ok(Frame::data(self.take(PIECE_LEN)))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_objects_own_bytes_in_order_pass() {
        let content = |path| Content::of(path).unwrap();
        let body = content("/100/a").take(1000);
        let mut checker = content("/100/a");
        assert!(body.chunks(7).all(|piece| checker.continues_with(piece)));
        assert!(!checker.continues_with(b"x"));
        assert!(!content("/100/b").continues_with(&body));
        assert!(!content("/100/a").continues_with(&body[8..]));
    }
}
