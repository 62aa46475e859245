//! Any digest of Squid's that is accepted can be searched, and keeps its meaning in our encoding.
#![no_main]

use lbl5::digest::Digest;
use lbl5::url::Key;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(digest) = Digest::from_squid(bytes) else { return };
    digest.lookup(Key::from_bytes(*bytes.last_chunk().unwrap()));
    assert_eq!(Digest::decode(&digest.encode()), Ok(digest));
});
