//! Squid's own Cache Digest, version 5: a plain Bloom filter over the same keys.

use super::{DecodeError, Digest, Pages, Probing};

const HEADER_LEN: usize = 128;
const VERSION: u16 = 5;
pub(super) const PROBES: u8 = 4;

impl Digest {
    /// Reads the body of `/squid-internal-periodic/store_digest`.
    pub fn from_squid(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (header, mask) = bytes.split_first_chunk::<HEADER_LEN>().ok_or(DecodeError)?;
        let word = |index: usize| u32::from_be_bytes(header.as_chunks().0[index]);
        let version = (word(0) >> 16) as u16;
        let oldest_reader = word(0) as u16;
        let objects = word(2);
        let mask_len = word(4);
        let valid = (oldest_reader..=version).contains(&VERSION)
            && header[21] == PROBES
            && mask_len as usize == mask.len()
            && mask_len > 0;
        let digest = || Self {
            probing: Probing::Squid,
            weights: [PROBES].into(),
            objects,
            mask: Pages::copy_of(mask).freeze(),
        };
        valid.then(digest).ok_or(DecodeError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::url::Url;
    use crate::url::tests::numbered_key;

    /// Recorded from Squid 5.7, which held objects 0 to 35, a few others and its own icons.
    const RECORDED: &[u8] = include_bytes!("squid57_digest.bin");

    #[test]
    fn a_recorded_digest_has_what_squid_had() {
        let digest = Digest::from_squid(RECORDED).unwrap();
        assert_eq!((digest.objects(), digest.size_in_bytes()), (92, 186));
        assert!((0..36).all(|number| digest.lookup(numbered_key(number)).is_some()));
        let is_listed = |number: &u32| {
            digest
                .lookup(
                    Url::parse(format!("http://a.test/absent/{number}").as_bytes()).unwrap().key(),
                )
                .is_some()
        };
        assert!((0..1250).filter(is_listed).eq([475, 1249]), "Squid's own false positives");
        assert_eq!(Digest::decode(&digest.encode()), Ok(digest));
    }

    #[test]
    fn a_cut_digest_or_an_error_page_is_refused() {
        assert!((0..RECORDED.len()).all(|len| Digest::from_squid(&RECORDED[..len]).is_err()));
        assert!(Digest::from_squid("<html>".repeat(50).as_bytes()).is_err());
    }
}
