//! A template reads the same however it is cut into pieces, and includes nothing from elsewhere.
#![no_main]

use l5_cache::fuzzing::expand;
use lbl5::url::Url;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&size, template)) = bytes.split_first() else { return };
    let base = Url::parse(b"http://a.test/folder/page?query").unwrap();
    let page = expand(base, [template].into_iter());
    assert_eq!(page, expand(base, template.chunks(usize::from(size) + 1)));
    for (_, url) in page.into_iter().flat_map(|page| page.includes) {
        assert!(url.starts_with(b"http://a.test/") && url.iter().all(u8::is_ascii_graphic));
    }
});
