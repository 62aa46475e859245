//! A header is complete at its last byte, whatever follows, and not before.
#![no_main]

use lbl5::proxy_protocol::ProxyHeader;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(Some(header)) = ProxyHeader::parse(bytes) {
        assert_eq!(ProxyHeader::parse(&bytes[..header.len]), Ok(Some(header)));
        assert!((0..header.len).all(|len| ProxyHeader::parse(&bytes[..len]) == Ok(None)));
    }
});
