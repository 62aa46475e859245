use lbl5::icp::SharedKey;
use subtle::ConstantTimeEq;

use crate::LinkError;

pub(crate) type Tag = [u8; 16];

/// What both ends sign with. Ends without a key file share one that everybody knows.
#[derive(Clone)]
pub struct Secret([u8; 32]);

impl Secret {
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
    ) -> Result<(&'a [u8], Tag), LinkError> {
        let (message, tag): (_, &Tag) = sealed.split_last_chunk().ok_or(LinkError::Malformed)?;
        match self.tag(context, message).ct_eq(tag).into() {
            true => Ok((message, *tag)),
            false => Err(LinkError::Signature),
        }
    }
}
