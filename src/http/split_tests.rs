//! However a stream of messages is split, it is framed the same.

use fastrand::Rng;

use super::*;

const LIMITS: HeadLimits = HeadLimits { bytes: 200, fields: 8 };

/// Each message's head and content, and then how the stream ended.
type Framed = (Vec<(Vec<u8>, Vec<u8>)>, Result<(), String>);

fn frame<'a>(responses: bool, pieces: impl Iterator<Item = &'a [u8]>) -> Framed {
    let mut messages = Vec::new();
    let mut inbox = Vec::new();
    let mut body = BodyTracker::new(Framing::NONE);
    for piece in pieces {
        inbox.extend_from_slice(piece);
        loop {
            if let Some((_, content)) = messages.last_mut() {
                match body.scan(&inbox, |data| Vec::extend_from_slice(content, data)) {
                    Ok(len) => drop(inbox.drain(..len)),
                    Err(error) => return (messages, Err(error.to_string())),
                }
            }
            let head = match responses {
                true => ResponseHead::parse(&inbox, "GET", LIMITS)
                    .map(|it| it.map(|it| (it.len, it.framing))),
                false => {
                    RequestHead::parse(&inbox, LIMITS).map(|it| it.map(|it| (it.len, it.framing)))
                }
            };
            match head {
                Ok(Some((len, framing))) => {
                    messages.push((inbox.drain(..len).collect(), Vec::new()));
                    body = BodyTracker::new(framing);
                }
                Ok(None) => break,
                Err(error) => return (messages, Err(error.to_string())),
            }
        }
    }
    let whole = inbox.is_empty() && (body.is_done() || body.ends_at_close());
    (messages, if whole { Ok(()) } else { Err("cut".into()) })
}

/// A head, its content, and that content as it is sent. The content is full of false endings.
fn message(random: &mut Rng, response: bool) -> (Vec<u8>, Vec<u8>, Vec<u8>) {
    let traps = ["0\r\n\r\n", "\r\n", "GET / HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK\r\n", "5", "x"];
    let content = (0..random.usize(..8))
        .flat_map(|_| traps[random.usize(..traps.len())].bytes())
        .collect::<Vec<_>>();
    let start = if response { "HTTP/1.1 200 OK" } else { "POST /a HTTP/1.1" };
    let start = format!("{start}{}", "\r\nA: b".repeat(random.usize(..4)));
    if random.bool() {
        return (
            format!("{start}\r\nContent-Length: {}\r\n\r\n", content.len()).into(),
            content.clone(),
            content,
        );
    }
    let mut sent = Vec::new();
    for chunk in content.chunks(random.usize(1..20)) {
        let extension = if random.bool() { ";a=\"b\"" } else { "" };
        sent.extend(
            [format!("{:02X}{extension}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat(),
        );
    }
    sent.extend(if random.bool() { &b"0\r\nT: 1\r\n\r\n"[..] } else { b"0\r\n\r\n" });
    (format!("{start}\r\nTransfer-Encoding: chunked\r\n\r\n").into(), content, sent)
}

#[test]
fn any_split_of_any_stream_gives_the_same_framing() {
    let mut damaged_endings = std::collections::BTreeSet::new();
    for seed in 0..3000 {
        let mut random = Rng::with_seed(seed);
        let responses = random.bool();
        let messages: Vec<_> =
            (0..random.usize(1..5)).map(|_| message(&mut random, responses)).collect();
        let mut stream: Vec<u8> =
            messages.iter().flat_map(|(head, _, sent)| [&head[..], sent].concat()).collect();
        let written = messages.into_iter().map(|(head, content, _)| (head, content)).collect();
        assert_eq!(frame(responses, [&stream[..]].into_iter()), (written, Ok(())), "seed {seed}");

        for _ in 0..random.usize(..3) {
            let at = random.usize(..stream.len());
            let harm = [&b""[..], b"\n", b"\r", b" ", b"\0", b"9", &[b'a'; 200]][random.usize(..7)];
            stream.splice(at..=at, harm.iter().copied());
        }
        let at_once = frame(responses, [&stream[..]].into_iter());
        assert_eq!(frame(responses, stream.chunks(1)), at_once, "seed {seed}");
        assert_eq!(
            frame(responses, stream.split_inclusive(|_| random.u8(..20) == 0)),
            at_once,
            "seed {seed}"
        );
        damaged_endings.extend(at_once.1.err());
    }
    assert!(damaged_endings.len() >= 6, "the damage is too mild: {damaged_endings:?}");
}
