//! Message authentication.

use lbl5::icp::SharedKey;
use subtle::ConstantTimeEq;

use crate::ProtocolError;

pub(crate) type Tag = [u8; 16];

/// The key that both ends sign with, derived from the shared key. Without a key file it is all
/// zeros.
#[derive(Clone)]
pub struct SigningKey([u8; 32]);

impl SigningKey {
    pub fn new(key: Option<&SharedKey>) -> Self {
        Self(key.map(|key| key.derive("lbl5 link 1")).unwrap_or_default())
    }

    pub(crate) fn tag(&self, context: &[&[u8]], message: &[u8]) -> Tag {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        for part in context.iter().chain([&message]) {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        let hash = hasher.finalize();
        std::array::from_fn(|index| hash.as_bytes()[index])
    }

    /// Appends the tag, and returns it.
    pub(crate) fn seal(&self, context: &[&[u8]], message: &mut Vec<u8>) -> Tag {
        let tag = self.tag(context, message);
        message.extend(tag);
        tag
    }

    pub(crate) fn open<'a>(
        &self,
        context: &[&[u8]],
        sealed: &'a [u8],
    ) -> Result<(&'a [u8], Tag), ProtocolError> {
        let (message, tag): (_, &Tag) =
            sealed.split_last_chunk().ok_or(ProtocolError::Malformed)?;
        match self.tag(context, message).ct_eq(tag).into() {
            true => Ok((message, *tag)),
            false => Err(ProtocolError::Signature),
        }
    }
}
