//! Resolves an include's `src` against its template's URL (RFC 3986, section 5.2).

use l5_origin_client::CacheKey;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// Returns `None` for a URL on another origin.
pub fn resolve(base: &CacheKey, reference: &str) -> Option<CacheKey> {
    let base = base.requested().as_url()?;
    let reference = percent_encode(reference.trim().as_bytes(), NOT_IN_A_URL).to_string();
    let path = base.path();
    let first_segment = reference.split(['/', '?', '#']).next()?;
    let kept = match reference.as_bytes() {
        [b'/', ..] => &[][..],
        _ if first_segment.contains(':') => &[][..],
        [b'?', ..] => path,
        _ => &path[..=path.iter().rposition(|&byte| byte == b'/')?],
    };
    let merged =
        CacheKey::from(base.same_origin_reference(&[kept, reference.as_bytes()].concat())?);
    let target = merged.target();
    let (path, query) = target.split_at(memchr::memchr(b'?', target).unwrap_or(target.len()));
    let whole = [merged.site(), &without_dot_segments(path), query].concat();
    base.same_origin_reference(&whole).map(CacheKey::from)
}

fn without_dot_segments(path: &[u8]) -> Vec<u8> {
    let mut segments = path.split(|&byte| byte == b'/').skip(1).peekable();
    let mut kept: Vec<&[u8]> = Vec::new();
    while let Some(segment) = segments.next() {
        match segment {
            b"." => {}
            b".." => drop(kept.pop()),
            _ => {
                kept.push(segment);
                continue;
            }
        }
        // A final dot segment names a folder, so the path keeps its trailing slash.
        kept.extend(segments.peek().is_none().then_some(&[][..]));
    }
    [&b"/"[..], &kept.join(&b'/')].concat()
}
