use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use http::{HeaderMap, HeaderValue, Method};
use lbl5::icp::SharedKey;

use super::*;

const SESSION: SessionId = SessionId { cache: CacheId([1; 8]), serial: 1 };
const URL: &[u8] = b"http://site.test/news";

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn secret(text: &str) -> SigningKey {
    SigningKey::new(Some(&SharedKey::from_file_contents(text.repeat(16).as_bytes()).unwrap()))
}

fn ask(kind: RequestKind) -> GatewayRequest {
    let evicted = vec![Value::new(b"old").digest().short()];
    GatewayRequest { cache: CacheId(*b"child id"), capacity: 1 << 20, evicted, kind }
}

fn headers(text: &'static str) -> HeaderMap {
    let fields = text.lines().map(|line| line.split_once(": ").unwrap());
    fields.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn blocks(body: &[u8]) -> Vec<Value> {
    let mut chunker = Chunker::default();
    chunker.push(body);
    std::iter::from_fn(|| chunker.next_block(true)).map(|(block, _)| block).collect()
}

#[test]
fn blocks_are_about_2_kib_and_an_edit_changes_only_its_neighbours() {
    let mut body = noise(1, 1 << 20);
    let before: HashSet<_> = blocks(&body).iter().map(Value::digest).collect();
    assert!((1800..2800).contains(&(body.len() / before.len())), "{}", before.len());
    body.splice(300_000..300_000, *b"inserted");
    let new = blocks(&body).iter().filter(|block| !before.contains(&block.digest())).count();
    assert!((1..=3).contains(&new), "{new}");
    assert!(blocks(&[0; 100_000]).iter().all(|block| block.size() <= MAX_BLOCK));
}

#[test]
fn the_cuts_do_not_depend_on_how_bytes_arrive_and_each_byte_is_sent_once() {
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let body = [noise(seed, random.usize(..40_000)), vec![0; random.usize(..20_000)]].concat();
        let mut chunker = Chunker::default();
        let mut cut = Vec::new();
        let mut sent = Vec::<u8>::new();
        let mut rest = body.as_slice();
        let most = [2, 50, 5000][seed as usize % 3];
        while !rest.is_empty() {
            chunker.push(rest.split_off(..random.usize(1..=most.min(rest.len()))).unwrap());
            while let Some((block, ahead)) = chunker.next_block(rest.is_empty()) {
                sent.extend(&block.bytes()[ahead..]);
                cut.push(block);
            }
            if random.bool() {
                sent.extend(chunker.take_unsent());
            }
        }
        assert!(cut == blocks(&body) && sent == body, "seed {seed}");
    }
}

#[test]
fn frames_can_be_read_as_soon_as_they_are_written() {
    let mut writer = FrameWriter::new().unwrap();
    let mut reader = FrameReader::new().unwrap();
    let head = Head { status: 200, fields: Fields::new(&headers("a: 1\na: 2")), len: Some(9) };
    let large = Frame::Pushes(vec![7; MAX_PAGE].into());
    for frame in [Frame::Head(head), Frame::Block(noise(1, 3000).into()), large] {
        let mut read = Vec::new();
        for &byte in &writer.write(std::slice::from_ref(&frame)).unwrap() {
            reader.push(&[byte]);
            read.extend(reader.next_frame().unwrap());
        }
        assert!(read == [frame]);
    }
}

#[test]
fn a_frame_that_is_too_large_or_no_frame_is_an_error() {
    let bomb = FrameWriter::new().unwrap().write(&[Frame::Pushes(vec![0; 3 * MAX_PAGE].into())]);
    for bytes in [bomb.unwrap(), Bytes::from_static(b"<html>a captive portal</html>")] {
        let mut reader = FrameReader::new().unwrap();
        reader.push(&bytes);
        assert_eq!(reader.next_frame(), Err(ProtocolError::Malformed));
    }
}

#[test]
fn a_patch_is_small_and_gives_its_page_or_nothing() {
    for len in [0, 1000, 60_000, 200_000, MAX_PAGE - 4] {
        let mut bytes = noise(1, len);
        let base = Value::new(&bytes);
        bytes.splice(len / 2..len / 2, *b"edit");
        let page = Value::new(&bytes);
        let patch = Patch::new(Some(&base), &page).unwrap();
        assert!(patch.size() < 64 + len / 1000, "{} for {len}", patch.size());
        assert!(patch.apply(Some(&base)).unwrap() == page);
        if len > 0 {
            assert_eq!(
                patch.apply(Some(&Value::new(&noise(2, len)))),
                Err(ProtocolError::Mismatch)
            );
            assert_eq!(patch.apply(None), Err(ProtocolError::Mismatch));
        }
        let same = Patch::new(Some(&page), &page).unwrap();
        assert_eq!((same.size(), same.apply(Some(&base))), (0, Err(ProtocolError::Mismatch)));
        assert!(Patch::new(None, &base).unwrap().apply(None).unwrap() == base);
    }
}

#[test]
fn an_ask_holds_only_for_its_key_method_and_url() {
    let ask = ask(RequestKind::Response(PageMode::Never));
    let (field, request_tag) = ask.write(&secret("a"), &Method::GET, URL).unwrap();
    assert_eq!(
        GatewayRequest::read(&field, &secret("a"), &Method::GET, URL),
        Ok((ask, request_tag))
    );
    for (secret, method, url) in [
        (secret("b"), Method::GET, URL),
        (SigningKey::new(None), Method::GET, URL),
        (secret("a"), Method::POST, URL),
        (secret("a"), Method::GET, b"http://site.test/"),
    ] {
        assert_eq!(
            GatewayRequest::read(&field, &secret, &method, url),
            Err(ProtocolError::Signature)
        );
    }
    let later = HeaderValue::from_static("2 abc");
    assert_eq!(
        GatewayRequest::read(&later, &secret("a"), &Method::GET, URL),
        Err(ProtocolError::Version)
    );
}

#[test]
fn news_is_believed_only_unchanged_and_for_the_poll_that_it_answers() {
    let poll = |number| {
        let session = SESSION;
        let timeout = Duration::from_secs(60);
        let kind = RequestKind::Poll(Poll { session, number, unsubscribe: vec![], timeout });
        ask(kind).write(&secret("a"), &Method::GET, URL).unwrap().1
    };
    let changes = vec![(SubscriptionId(1), PageChange::Invalidated)];
    let batch = PushBatch { lease: Duration::from_secs(30), changes };
    let frame = batch.seal(&secret("a"), poll(0)).unwrap();
    assert_eq!(PushBatch::open(&frame, &secret("a"), poll(0)), Ok(batch));
    assert_eq!(PushBatch::open(&frame, &secret("a"), poll(1)), Err(ProtocolError::Signature));
    assert_eq!(PushBatch::open(&frame, &secret("b"), poll(0)), Err(ProtocolError::Signature));
    let Frame::Pushes(sealed) = frame else { unreachable!() };
    for index in 0..sealed.len() {
        let mut changed = sealed.to_vec();
        changed[index] ^= 1;
        let opened = PushBatch::open(&Frame::Pushes(changed.into()), &secret("a"), poll(0));
        assert_eq!(opened, Err(ProtocolError::Signature));
    }
}

/// The order of variants and fields is part of the protocol, since other releases read these bytes.
#[test]
fn version_1_is_written_as_ever() {
    let digest = Value::new(b"a").digest();
    let session = SESSION;
    let id = SubscriptionId(300);
    let time = Duration::from_millis(1500);
    let mut record = Vec::new();
    for kind in [
        RequestKind::Response(PageMode::Never),
        RequestKind::Response(PageMode::IfNamed { held: Some(digest) }),
        RequestKind::Blocks(vec![digest]),
        RequestKind::Subscription { session, id, held: digest },
        RequestKind::Poll(Poll { session, number: 2, unsubscribe: vec![id], timeout: time }),
    ] {
        let (field, request_tag) = ask(kind).write(&secret("a"), &Method::GET, URL).unwrap();
        record.extend([field.as_bytes(), request_tag.mark(&secret("a")).as_bytes()].concat());
    }
    let fields = Fields::new(&headers("a: b"));
    let bytes = Bytes::from_static(b"a");
    let patch = Patch::new(Some(&Value::new(b"a")), &Value::new(b"a")).unwrap();
    let changes = [
        PageChange::Current(fields.clone(), patch.clone()),
        PageChange::Invalidated,
        PageChange::Ended,
    ];
    let batch = PushBatch { lease: time, changes: changes.map(|change| (id, change)).into() };
    for frame in [
        Frame::Head(Head { status: 200, fields: fields.clone(), len: Some(1) }),
        Frame::Part(bytes.clone()),
        Frame::Block(bytes.clone()),
        Frame::Known(digest),
        Frame::End(fields.clone()),
        Frame::Page(fields, Some(bytes), patch),
        batch.seal(&secret("a"), RequestTag([2; 16])).unwrap(),
    ] {
        record.extend(postcard::to_stdvec(&frame).unwrap());
    }
    assert_eq!(&blake3::hash(&record).to_hex()[..32], "2819b4d14752eb3f33ba3dbe772c0e1a");
}

#[test]
fn any_sign_of_being_personal_keeps_a_response_from_being_a_page() {
    for (request, response, expected) in [
        ("", "", true),
        ("", "cache-control: no-cache, max-age=0\nvary: Accept-Encoding", true),
        ("cookie: a=1", "cache-control: Public, no-cache", true),
        ("cookie: a=1", "cache-control: max-age=60", false),
        ("authorization: Basic eDp4", "cache-control: public", false),
        ("", "cache-control: public\nset-cookie: a=1", false),
        ("", "cache-control: public\ncache-control: PRIVATE", false),
        ("", "cache-control: no-store", false),
        ("", "cache-control: max-age=1; private", false),
        ("", "cache-control: no cache", false),
        ("", "cache-control: no-cache=\"x-user\"", false),
        ("", "cache-control: equivalent_result=cookie:a=1", false),
        ("", "vary: accept-encoding, cookie", false),
        ("", "vary: *", false),
        ("", "content-encoding: gzip", false),
    ] {
        let verdict = is_shareable(&headers(request), &headers(response));
        assert_eq!(verdict, expected, "{request} / {response}");
    }
}
