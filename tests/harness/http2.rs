//! A client of HTTP/2 that sends whatever frames the test orders, and shares no code with the product.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use crate::{Message, TlsClient, Wire};

const MAX_FRAME: usize = 16_384;
const FIRST_WINDOW: i64 = 65_535;
const END_STREAM: u8 = 0x1;
const ACK: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
const INITIAL_WINDOW_SIZE: u16 = 4;

/// The types of frame.
pub mod frame {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const PRIORITY: u8 = 2;
    pub const RST_STREAM: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const CONTINUATION: u8 = 9;
}

pub struct Http2 {
    wire: Wire,
    host: String,
    decoder: loona_hpack::Decoder<'static>,
    next_stream: u32,
    replies: HashMap<u32, Reply>,
    /// What may be sent, by stream. The connection's is at 0.
    windows: HashMap<u32, i64>,
    first_window: i64,
    /// The last GOAWAY's last stream and error code.
    pub goaway: Option<(u32, u32)>,
}

/// What has come on one stream.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub interim: Vec<Message>,
    pub response: Message,
    pub is_whole: bool,
    /// The error code.
    pub reset: Option<u32>,
    /// The stream's window is not opened again.
    is_unread: bool,
}

impl Http2 {
    #[track_caller]
    pub fn connect(client: &TlsClient, address: SocketAddr, host: &str) -> Self {
        let wire = client.offering(&["h2", "http/1.1"]).connect(address, host);
        assert_eq!(wire.session().alpn_protocol(), Some(&b"h2"[..]));
        let mut client = Self {
            wire,
            host: host.into(),
            decoder: loona_hpack::Decoder::new(),
            next_stream: 1,
            replies: HashMap::new(),
            windows: HashMap::from([(0, FIRST_WINDOW)]),
            first_window: FIRST_WINDOW,
            goaway: None,
        };
        client.wire.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        client.send_frame(frame::SETTINGS, 0, 0, &[]).unwrap();
        client
    }

    pub fn send_frame(
        &mut self,
        kind: u8,
        flags: u8,
        stream: u32,
        payload: &[u8],
    ) -> io::Result<()> {
        let len = (payload.len() as u32).to_be_bytes();
        self.wire.try_send([&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat())
    }

    /// Opens a stream with exactly these fields, and gives its number.
    pub fn open_raw(&mut self, fields: &[(&str, &str)], is_last: bool) -> io::Result<u32> {
        let stream = self.next_stream;
        self.next_stream += 2;
        self.replies.insert(stream, Reply::default());
        self.windows.insert(stream, self.first_window);
        self.send_fields(stream, fields, is_last).map(|()| stream)
    }

    /// `start` is the method and the path.
    pub fn open(&mut self, start: &str, fields: &[(&str, &str)], is_last: bool) -> u32 {
        self.try_open(start, fields, is_last).unwrap()
    }

    pub fn try_open(
        &mut self,
        start: &str,
        fields: &[(&str, &str)],
        is_last: bool,
    ) -> io::Result<u32> {
        let (method, path) = start.split_once(' ').unwrap();
        let host = self.host.clone();
        let pseudo =
            [(":method", method), (":scheme", "https"), (":authority", &host), (":path", path)];
        self.open_raw(&[&pseudo, fields].concat(), is_last)
    }

    pub fn send_fields(
        &mut self,
        stream: u32,
        fields: &[(&str, &str)],
        is_last: bool,
    ) -> io::Result<()> {
        let block: Vec<u8> = fields.iter().flat_map(|(name, value)| literal(name, value)).collect();
        let count = block.len().div_ceil(MAX_FRAME);
        block.chunks(MAX_FRAME).enumerate().try_for_each(|(index, piece)| {
            let end = if index + 1 == count { END_HEADERS } else { 0 };
            match index {
                0 => self.send_frame(
                    frame::HEADERS,
                    end | (u8::from(is_last) * END_STREAM),
                    stream,
                    piece,
                ),
                _ => self.send_frame(frame::CONTINUATION, end, stream, piece),
            }
        })
    }

    /// Waits for the windows as it goes.
    pub fn send_data(&mut self, stream: u32, mut data: &[u8], is_last: bool) {
        loop {
            let len = data.len().min(MAX_FRAME).min(self.window(stream));
            if len == 0 && !data.is_empty() {
                self.step().unwrap();
                continue;
            }
            let flags = u8::from(is_last && len == data.len()) * END_STREAM;
            self.send_frame(frame::DATA, flags, stream, &data[..len]).unwrap();
            [0, stream].iter().for_each(|it| *self.windows.get_mut(it).unwrap() -= len as i64);
            data = &data[len..];
            if data.is_empty() {
                return;
            }
        }
    }

    /// How much may be sent on the stream now.
    pub fn window(&self, stream: u32) -> usize {
        self.windows[&0].min(self.windows[&stream]).max(0) as usize
    }

    pub fn cancel(&mut self, stream: u32) -> io::Result<()> {
        self.send_frame(frame::RST_STREAM, 0, stream, &8_u32.to_be_bytes())
    }

    /// The stream's window stays shut once it is used up.
    pub fn stop_reading(&mut self, stream: u32) {
        self.replies.get_mut(&stream).unwrap().is_unread = true;
    }

    pub fn resume_reading(&mut self, stream: u32) {
        self.replies.get_mut(&stream).unwrap().is_unread = false;
        self.send_frame(frame::WINDOW_UPDATE, 0, stream, &(FIRST_WINDOW as u32).to_be_bytes())
            .unwrap();
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Message {
        let stream = self.open(&format!("GET {path}"), &[], true);
        self.response(stream)
    }

    #[track_caller]
    pub fn response(&mut self, stream: u32) -> Message {
        let reply = self.finish(stream);
        assert!(reply.is_whole, "the stream was reset with {:?}", reply.reset);
        reply.response
    }

    /// Reads until the stream has ended, in whichever way.
    #[track_caller]
    pub fn finish(&mut self, stream: u32) -> Reply {
        self.read_until(stream, |reply| reply.is_whole || reply.reset.is_some()).unwrap()
    }

    pub fn read_until(&mut self, stream: u32, holds: impl Fn(&Reply) -> bool) -> io::Result<Reply> {
        while !holds(&self.replies[&stream]) {
            self.step()?;
        }
        Ok(self.replies[&stream].clone())
    }

    /// Reads until the connection ends, and gives the last GOAWAY.
    pub fn read_to_close(&mut self) -> Option<(u32, u32)> {
        let error = std::iter::repeat_with(|| self.step()).find_map(Result::err).unwrap();
        assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "the connection stayed open");
        self.goaway
    }

    /// Reads one frame. What it answers may be lost, since the server may have closed.
    pub fn step(&mut self) -> io::Result<()> {
        let head = self.wire.try_read_bytes(9)?;
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte));
        let payload = self.wire.try_read_bytes(number(&head[..3]) as usize)?;
        let stream = number(&head[5..]);
        let flags = head[4];
        match head[3] {
            frame::HEADERS => self.take_fields(stream, flags, payload)?,
            frame::DATA => {
                let reply = self.replies.get_mut(&stream).unwrap();
                reply.response.body.extend(&payload);
                reply.is_whole = flags & END_STREAM != 0;
                let own = (!reply.is_unread && !reply.is_whole).then_some(stream);
                for window in own.into_iter().chain([0]).filter(|_| !payload.is_empty()) {
                    let _ = self.send_frame(
                        frame::WINDOW_UPDATE,
                        0,
                        window,
                        &(payload.len() as u32).to_be_bytes(),
                    );
                }
            }
            frame::RST_STREAM => {
                self.replies.entry(stream).or_default().reset.get_or_insert(number(&payload));
            }
            frame::SETTINGS if flags & ACK == 0 => {
                for setting in
                    payload.chunks(6).filter(|it| it[..2] == INITIAL_WINDOW_SIZE.to_be_bytes())
                {
                    let growth = i64::from(number(&setting[2..])) - self.first_window;
                    self.first_window += growth;
                    self.windows.iter_mut().filter(|it| *it.0 > 0).for_each(|it| *it.1 += growth);
                }
                let _ = self.send_frame(frame::SETTINGS, ACK, 0, &[]);
            }
            frame::PING if flags & ACK == 0 => drop(self.send_frame(frame::PING, ACK, 0, &payload)),
            frame::GOAWAY => self.goaway = Some((number(&payload[..4]), number(&payload[4..8]))),
            frame::WINDOW_UPDATE => {
                *self.windows.entry(stream).or_default() += i64::from(number(&payload))
            }
            _ => {}
        }
        Ok(())
    }

    fn take_fields(&mut self, stream: u32, flags: u8, mut block: Vec<u8>) -> io::Result<()> {
        let mut last_flags = flags;
        while last_flags & END_HEADERS == 0 {
            let head = self.wire.try_read_bytes(9)?;
            block.extend(
                self.wire.try_read_bytes(usize::from(u16::from_be_bytes([head[1], head[2]])))?,
            );
            last_flags = head[4];
        }
        let line = |(name, value): (Vec<u8>, Vec<u8>)| match String::from_utf8(name).unwrap() {
            name if name == ":status" => format!("HTTP/2 {} \r\n", String::from_utf8_lossy(&value)),
            name => format!("{name}: {}\r\n", String::from_utf8_lossy(&value)),
        };
        let text: String = self.decoder.decode(&block).unwrap().into_iter().map(line).collect();
        let reply = self.replies.get_mut(&stream).unwrap();
        reply.is_whole = flags & END_STREAM != 0;
        match text.get(..8) {
            Some("HTTP/2 1") => reply.interim.push(Message { head: text, ..Message::default() }),
            _ if reply.response.head.is_empty() => reply.response.head = text,
            _ => reply.response.trailers = text.trim_end().into(),
        }
        Ok(())
    }
}

/// One field in HPACK, with no table and no Huffman code (RFC 7541, section 6.2.2).
fn literal(name: &str, value: &str) -> Vec<u8> {
    let mut out = vec![0];
    for text in [name, value] {
        out.push(text.len().min(127) as u8);
        if let Some(mut rest) = text.len().checked_sub(127) {
            while rest >= 128 {
                out.push(rest as u8 | 0x80);
                rest >>= 7;
            }
            out.push(rest as u8);
        }
        out.extend(text.bytes());
    }
    out
}
