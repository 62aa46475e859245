//! An origin of downloads, which knows ranges.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::{Message, Mock, chunked, dated, noise};

/// A path begins with the file's length, like `/5000/name`. Later segments make the origin odd:
///
/// | segment | the origin |
/// |---|---|
/// | `whole` | ignores ranges |
/// | `bare` | gives no validator |
/// | `dated` | gives a date, and no entity tag |
/// | `undated` | gives an entity tag, and no date |
/// | `mirrored` | gives each host its own entity tag |
/// | `gzip` | calls the bytes compressed |
/// | `chunked` | gives no length |
/// | `no-cache` | forbids caching, and sets a cookie |
pub struct FileOrigin {
    pub address: SocketAddr,
    pub mock: Mock,
    state: Arc<State>,
}

/// By version and length.
type Files = HashMap<(u64, usize), Arc<[u8]>>;

#[derive(Default)]
struct State {
    version: AtomicU64,
    ignores_ranges: AtomicBool,
    sent: AtomicUsize,
    files: Mutex<Files>,
}

impl Default for FileOrigin {
    fn default() -> Self {
        let state = Arc::<State>::default();
        let own = state.clone();
        let mock = Mock::serving(move |request| dated(own.respond(request)));
        Self { address: mock.address, mock, state }
    }
}

impl FileOrigin {
    /// What any file of this length is now.
    pub fn file(&self, len: usize) -> Arc<[u8]> {
        self.state.file(len)
    }

    /// Gives every file new bytes and new validators.
    pub fn change(&self) {
        self.state.version.fetch_add(1, Relaxed);
    }

    pub fn begin_to_ignore_ranges(&self) {
        self.state.ignores_ranges.store(true, Relaxed);
    }

    /// The bytes of bodies that it has sent since the last call.
    pub fn take_sent(&self) -> usize {
        self.state.sent.swap(0, Relaxed)
    }
}

impl State {
    fn file(&self, len: usize) -> Arc<[u8]> {
        let version = self.version.load(Relaxed);
        let mut files = self.files.lock().unwrap();
        files.entry((version, len)).or_insert_with(|| noise(version, len).into()).clone()
    }

    fn respond(&self, request: &Message) -> Vec<u8> {
        let target = request.target();
        let target =
            target.strip_prefix("http://").map_or(target, |it| &it[it.find('/').unwrap()..]);
        let segments: Vec<_> = target.split('?').next().unwrap().split('/').collect();
        let is = |oddity| segments.contains(&oddity);
        let Some(len) = segments[1].parse().ok().filter(|_| !target.contains("bytes=")) else {
            return Message::response("404 Not Found", "no such file");
        };
        if request.method() != "GET" {
            return Message::response("204 No Content", "");
        }
        let version = self.version.load(Relaxed);
        let mirror = if is("mirrored") { request.field("host") } else { String::new() };
        let fields = [
            (!is("no-cache"), "Cache-Control: max-age=600".into()),
            (is("no-cache"), "Cache-Control: private, no-cache\r\nSet-Cookie: id=1".into()),
            (!is("bare") && !is("dated"), format!("ETag: \"v{version}{mirror}\"")),
            (
                !is("bare") && !is("undated"),
                format!("Last-Modified: Mon, 01 Jan 2024 00:00:{version:02} GMT"),
            ),
            (is("gzip"), "Content-Encoding: gzip".into()),
        ];
        let fields: String =
            fields.iter().filter(|it| it.0).map(|it| format!("\r\n{}", it.1)).collect();
        let (start, range) = match range_of(&request.field("range"), len)
            .filter(|_| !is("whole") && !self.ignores_ranges.load(Relaxed))
        {
            None => ("200 OK".into(), 0..len),
            Some(range) if range.is_empty() => {
                return Message::response(
                    &format!("416 Past the End\r\nContent-Range: bytes */{len}"),
                    "",
                );
            }
            Some(it) => {
                (format!("206 Part\r\nContent-Range: bytes {}-{}/{len}", it.start, it.end - 1), it)
            }
        };
        self.sent.fetch_add(range.len(), Relaxed);
        let body = &self.file(len)[range];
        if is("chunked") {
            let head = format!("HTTP/1.1 {start}{fields}\r\nTransfer-Encoding: chunked\r\n\r\n");
            return [head.into_bytes(), chunked(body, 5000)].concat();
        }
        Message::response(&format!("{start}{fields}"), body)
    }
}

fn range_of(field: &str, len: usize) -> Option<std::ops::Range<usize>> {
    Some(match field.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => len.saturating_sub(suffix.parse().ok()?)..len,
        (first, "") => first.parse().ok()?..len,
        (first, last) => first.parse().ok()?..len.min(last.parse::<usize>().ok()? + 1),
    })
}
