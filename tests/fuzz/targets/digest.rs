//! Any digest that is accepted can be searched, changed and encoded again.
#![no_main]

use lbl5::digest::Digest;
use lbl5::url::Key;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&split, bytes)) = bytes.split_first() else { return };
    let (whole, changes) = bytes.split_at(bytes.len().min(split.into()));
    let Ok(digest) = Digest::decode(whole) else { return };
    assert_eq!(digest.encode(), whole);
    digest.lookup(Key::from_bytes(changes.first_chunk().copied().unwrap_or([0xff; 16])));
    if let Ok(changed) = digest.with_changes(changes)
        && let Some(shortest) = changed.encode_changes(&digest)
    {
        assert_eq!(digest.with_changes(&shortest), Ok(changed));
    }
});
