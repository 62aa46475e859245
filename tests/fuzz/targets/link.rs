//! Whatever a gateway sends can be read, or is an error. A delta gives its page or nothing.
#![no_main]

use l5_gateway_protocol::{Frame, FrameReader, Page, Patch, Value};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (base, page) = bytes.split_at(bytes.len() / 2);
    let base = Value::new(base);
    let page = Value::new(page);
    if page.size() <= l5_gateway_protocol::MAX_PAGE {
        assert!(Patch::new(Some(&base), &page).unwrap().apply(Some(&base)).unwrap() == page);
    }

    // As they are, and as one uncompressed zstd block, so that the frames' own reader is reached.
    let raw = &bytes[..bytes.len().min(1024)];
    let block_head = ((raw.len() as u32) << 3).to_le_bytes();
    for stream in [bytes, &[b"\x28\xb5\x2f\xfd\0\0", &block_head[..3], raw].concat()] {
        let mut reader = FrameReader::new().unwrap();
        reader.push(stream);
        for frame in std::iter::from_fn(|| reader.next_frame().ok()?).take(1000) {
            match frame {
                Frame::Head(head) => drop(head.fields.into_headers()),
                Frame::Page(fields, _, patch) => {
                    drop((patch.apply(Some(&base)), Page::new(fields, base.clone())))
                }
                _ => {}
            }
        }
    }
});
