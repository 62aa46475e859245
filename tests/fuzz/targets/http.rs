//! Whatever is forwarded must be read again the same way, with no line that the sender did not
//! put there.
#![no_main]

use lbl5::cacheability::bypass_reason;
use lbl5::http::*;
use lbl5::url::{Authority, Url};

const LIMITS: HeadLimits = HeadLimits { bytes: 1024, fields: 30 };
const ROOMY: HeadLimits = HeadLimits { bytes: 8192, fields: 64 };

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    request(bytes);
    response(bytes);
});

fn request(bytes: &[u8]) {
    let Ok(Some(head)) = RequestHead::parse(bytes, LIMITS) else { return };
    assert!(matches!(RequestHead::parse(&bytes[..head.len - 1], LIMITS), Ok(None)));
    let url = match head.target_form() {
        Target::Absolute(url) => Some(url),
        Target::Local if head.target != b"*" => head
            .fields
            .get("host")
            .and_then(Authority::parse)
            .map(|host| Url::new(host, head.target)),
        _ => None,
    };
    let mut edits = RequestEdits::default();
    edits.url = url;
    edits.absolute_form = true;
    edits.via = Some("via");
    edits.forwarded_for = Some("::1");
    let mut out = Vec::new();
    head.forward(&edits, &mut out);

    let again = RequestHead::parse(&out, ROOMY).unwrap().unwrap();
    assert_eq!((again.len, again.method, again.framing), (out.len(), head.method, head.framing));
    assert!(again.fields.list("x-forwarded-for").last().unwrap() == b"::1");
    assert_lines_are_whole(&out, &again.fields);
    if let Some(url) = url {
        assert_eq!(Url::parse(again.target).unwrap().key(), url.key());
        bypass_reason(&head, &url, &[]);
    }
}

fn response(bytes: &[u8]) {
    let Ok(Some(head)) = ResponseHead::parse(bytes, "GET", LIMITS) else { return };
    let mut out = Vec::new();
    head.forward(&ResponseEdits::new(Version::Http11, Persistence::Close), &mut out);
    let again = ResponseHead::parse(&out, "GET", ROOMY).unwrap().unwrap();
    assert_eq!((again.len, again.status, again.framing), (out.len(), head.status, head.framing));
    assert_lines_are_whole(&out, &again.fields);
}

fn assert_lines_are_whole(head: &[u8], fields: &Fields<'_>) {
    let count = |wanted| head.iter().filter(|&&byte| byte == wanted).count();
    let crlfs = head.windows(2).filter(|pair| pair == b"\r\n").count();
    assert_eq!([count(b'\r'), count(b'\n'), crlfs], [fields.iter().len() + 2; 3]);
}
