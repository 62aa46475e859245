//! Reading a body at once, a byte at a time, or with its data skipped must find the same end.
#![no_main]

use lbl5::http::{BodyTracker, ChunkError, Framing};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut whole = BodyTracker::new(Framing::Chunked);
    let mut content = Vec::new();
    let end = whole.scan(bytes, |data| content.extend_from_slice(data));
    let at_once = end.map(|len| (len, whole.is_done(), content.len()));
    assert_eq!(in_steps(bytes, false), at_once);
    assert_eq!(in_steps(bytes, true), at_once);
});

fn in_steps(bytes: &[u8], skip_data: bool) -> Result<(usize, bool, usize), ChunkError> {
    let mut tracker = BodyTracker::new(Framing::Chunked);
    let mut at = 0;
    let mut content = 0;
    while at < bytes.len() && !tracker.is_done() {
        let skipped = if skip_data {
            tracker.data_ahead().min((bytes.len() - at) as u64) as usize
        } else {
            0
        };
        tracker.skip_data(skipped);
        content += skipped;
        at += if skipped > 0 {
            skipped
        } else {
            tracker.scan(&bytes[at..=at], |data| content += data.len())?
        };
    }
    Ok((at, tracker.is_done(), content))
}
