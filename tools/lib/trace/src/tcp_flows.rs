//! Finds the HTTP in a capture. A head is recognised where it begins a segment or follows another
//! head, which is how clients and servers write. Bodies therefore need no reassembly, and a lost
//! packet loses little.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::ensure;
use etherparse::{LaxSlicedPacket, TcpSlice, TransportSlice};
use lbl5::http::{Framing, HeadLimits, RequestHead, ResponseHead, Target};
use lbl5::url::{Authority, Url};
use lru::LruCache;

use crate::TraceBuilder;
use crate::capture::{Capture, Next};
use crate::datagrams::addresses;

/// The most senders that are followed at once.
const MAX_STREAMS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const MAX_HEAD_LEN: usize = 16 * 1024;
const MAX_UNANSWERED: usize = 32;

/// A sender and its receiver.
type Direction = (SocketAddr, SocketAddr);

#[derive(Default)]
struct Stream {
    next_sequence: Option<u32>,
    acknowledged: u32,
    /// The start of a head that is not yet complete.
    pending: Vec<u8>,
    /// One entry for each unanswered request, with its object if the response will give that
    /// object's size.
    unanswered: VecDeque<Option<u32>>,
}

struct Flows<'a> {
    streams: LruCache<Direction, Stream>,
    builder: &'a mut TraceBuilder,
    lost_heads: usize,
}

pub fn read(mut capture: Capture, builder: &mut TraceBuilder) -> anyhow::Result<bool> {
    let mut flows = Flows { streams: LruCache::new(MAX_STREAMS), builder, lost_heads: 0 };
    let ended = loop {
        match capture.next()? {
            Next::Frame(_) if flows.builder.is_full() => break false,
            Next::Frame(frame) => {
                if let Some((direction, segment)) = frame.slice()?.and_then(tcp) {
                    flows.handle_segment(frame.time, direction, &segment);
                }
            }
            Next::Cut => {
                flows.builder.trace.notes.push("the capture ends in the middle of a packet".into());
                break true;
            }
            Next::End => break true,
        }
    };
    let unfinished = flows.streams.iter().filter(|(_, stream)| begins_a_read(&stream.pending));
    let lost = flows.lost_heads + unfinished.count();
    ensure!(
        builder.requests_seen() > 0,
        "the capture has no whole request in plain HTTP/1; HTTPS cannot be read, and tcpdump needs -s 0"
    );
    if lost > 0 {
        builder.trace.notes.push(format!("requests left out as not captured whole: {lost}"));
    }
    Ok(ended)
}

impl Flows<'_> {
    fn handle_segment(&mut self, time: Duration, direction: Direction, segment: &TcpSlice<'_>) {
        let stream = self.streams.get_or_insert_mut(direction, Stream::default);
        if segment.syn() {
            *stream = Stream::default();
        }
        let sequence = segment.sequence_number();
        let payload = segment.payload();
        let ahead = stream.next_sequence.map_or(0, |next| sequence.wrapping_sub(next) as i32);
        // Bytes before the expected sequence number were retransmitted, or seen on a second
        // interface.
        let new = payload.get(ahead.min(0).unsigned_abs() as usize..).unwrap_or_default();
        if new.is_empty() {
            return;
        }
        stream.next_sequence = Some(sequence.wrapping_add(payload.len() as u32));
        // If the sender has acknowledged more bytes, its earlier requests were answered, captured
        // or not.
        let acknowledged = segment.acknowledgment_number();
        if std::mem::replace(&mut stream.acknowledged, acknowledged) != acknowledged {
            stream.unanswered.clear();
        }
        let mut bytes = std::mem::take(&mut stream.pending);
        if ahead > 0 || bytes.len() > MAX_HEAD_LEN {
            self.lost_heads += usize::from(begins_a_read(&bytes));
            bytes.clear();
        }
        bytes.extend(new);
        let rest = match bytes.starts_with(b"HTTP/1.") {
            true => self.take_response(direction, &bytes),
            false => self.take_requests(time, direction, &bytes),
        };
        self.streams.get_or_insert_mut(direction, Stream::default).pending = rest.to_vec();
    }

    /// Returns the leftover bytes that may yet become a head.
    fn take_requests<'b>(
        &mut self,
        time: Duration,
        direction: Direction,
        mut bytes: &'b [u8],
    ) -> &'b [u8] {
        while bytes.first().is_some_and(u8::is_ascii_uppercase) && !self.builder.is_full() {
            let head = match RequestHead::parse(bytes, HeadLimits::default()) {
                Ok(Some(head)) => head,
                Ok(None) => return bytes,
                Err(_) => break,
            };
            let object = self.builder.add(head.method.as_bytes(), &name(&head), Some(time));
            let unanswered =
                &mut self.streams.get_or_insert_mut(direction, Stream::default).unanswered;
            if unanswered.len() == MAX_UNANSWERED {
                unanswered.clear();
            }
            unanswered.push_back(object);
            if head.framing != Framing::NONE {
                break;
            }
            bytes = &bytes[head.len..];
        }
        &[]
    }

    /// Returns the leftover bytes that may yet become a head.
    fn take_response<'b>(&mut self, (server, client): Direction, bytes: &'b [u8]) -> &'b [u8] {
        match ResponseHead::parse(bytes, "GET", HeadLimits::default()) {
            Ok(None) => return bytes,
            Ok(Some(head)) if !head.is_interim() => {
                let asked = self.streams.get_mut(&(client, server));
                let object = asked.and_then(|stream| stream.unanswered.pop_front()).flatten();
                if let Framing::Length(size) = head.framing {
                    self.builder.note_size(object, size);
                }
            }
            _ => {}
        }
        &[]
    }
}

fn tcp(packet: LaxSlicedPacket<'_>) -> Option<(Direction, TcpSlice<'_>)> {
    let TransportSlice::Tcp(segment) = packet.transport? else { return None };
    let (from, to) = addresses(&packet.net?)?;
    Some((((from, segment.source_port()).into(), (to, segment.destination_port()).into()), segment))
}

fn begins_a_read(bytes: &[u8]) -> bool {
    bytes.starts_with(b"GET ") || bytes.starts_with(b"HEAD ")
}

/// The URL as a switch would spell it, or else the target.
fn name(head: &RequestHead<'_>) -> Vec<u8> {
    let host = head.fields.get("host").and_then(Authority::parse);
    let url = match (head.target_form(), host) {
        (Target::Absolute(url), _) => url,
        (Target::Local, Some(host)) => Url::new(host, head.target),
        _ => return head.target.to_vec(),
    };
    let mut name = Vec::new();
    url.write_to(&mut name);
    name
}
