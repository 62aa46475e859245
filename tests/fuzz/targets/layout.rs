//! Whatever an application or a cache sends is an error, or reads the same when it is written again.
#![no_main]

use l5_fragment_protocol::{Instruction, Offer, Reader};

fn read(bytes: &[u8]) -> Vec<Instruction> {
    let mut reader = Reader::default();
    reader.push(bytes);
    std::iter::from_fn(|| reader.next_instruction().ok()?).collect()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let layout = read(bytes);
    assert_eq!(read(&Instruction::write_all(layout.clone()).unwrap()), layout);

    let field = http::HeaderValue::from_bytes(&[b"1 ", bytes].concat());
    if let Some(offer) = field.ok().as_ref().and_then(Offer::read) {
        assert_eq!(Offer::read(&offer.write().unwrap()), Some(offer));
    }
});
