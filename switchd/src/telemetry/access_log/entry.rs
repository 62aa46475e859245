//! One line of the log. docs/operating/access-log.md gives both formats.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use lbl5::http::{RequestHead, Version};
use lbl5::url::Url;
use serde::Serialize;

use super::{AccessLog, LogFormat};

/// The rest of a longer text is left out.
const MAX_TEXT: usize = 8 * 1024;

/// A request's line, if there is an access log.
#[derive(Default)]
pub struct RequestLog(Option<Box<Entry>>);

impl RequestLog {
    /// Does nothing if the line has been begun already.
    pub fn begin(&mut self, log: &Arc<AccessLog>, now: Instant, client: IpAddr) {
        self.0.get_or_insert_with(|| Box::new(Entry::new(log.clone(), now, client)));
    }

    pub fn entry(&self) -> Option<&Entry> {
        self.0.as_deref()
    }

    /// Calls `note` only if there is a line.
    pub fn note(&self, note: impl FnOnce(&mut Fields)) {
        if let Some(entry) = &self.0 {
            note(&mut entry.fields.borrow_mut());
        }
    }
}

/// The line is written when the entry is dropped, however its request ends.
pub struct Entry {
    log: Arc<AccessLog>,
    began: Instant,
    client: IpAddr,
    /// The bytes of the body, or of a tunnel, that were sent to the client.
    pub bytes: Cell<u64>,
    pub fields: RefCell<Fields>,
}

/// Every text here but the user agent is ASCII, with no space or control character.
#[derive(Default, Serialize)]
pub struct Fields {
    method: Option<String>,
    url: Option<String>,
    protocol: Option<&'static str>,
    pub status: Option<u16>,
    pub route: &'static str,
    pub reason: &'static str,
    pub cache: Option<String>,
    /// Only for an origin of a pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    origin: Option<String>,
    pub hit: Option<bool>,
    pub attempts: u32,
    pub error: Option<&'static str>,
    pub first_byte_ms: Option<f64>,
    content_type: Option<String>,
    user_agent: Option<String>,
}

#[derive(Serialize)]
struct JsonLine<'a> {
    time: String,
    client: IpAddr,
    #[serde(flatten)]
    fields: &'a Fields,
    bytes: u64,
    duration_ms: f64,
}

impl Entry {
    fn new(log: Arc<AccessLog>, began: Instant, client: IpAddr) -> Self {
        let fields = Fields { route: "switch", reason: "abandoned", ..Fields::default() };
        Self { log, began, client, bytes: Cell::new(0), fields: fields.into() }
    }

    pub fn note_response(&self, now: Instant, status: u16, content_type: Option<&[u8]>) {
        let fields = &mut *self.fields.borrow_mut();
        let media_type = content_type.and_then(|value| value.split(|&byte| byte == b';').next());
        fields.content_type =
            media_type.map(<[u8]>::trim_ascii).filter(|it| !it.is_empty()).map(word);
        (fields.status, fields.first_byte_ms) = (Some(status), Some(millis(now - self.began)));
    }

    pub(super) fn line(&self, format: LogFormat) -> Vec<u8> {
        let fields = &*self.fields.borrow();
        let time = SystemTime::now();
        let taken = self.began.elapsed();
        let client = self.client;
        let bytes = self.bytes.get();
        let mut line = match format {
            LogFormat::Json => {
                let time =
                    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string();
                let line = JsonLine { time, client, fields, bytes, duration_ms: millis(taken) };
                printable(serde_json::to_string(&line).unwrap_or_default()).into_bytes()
            }
            LogFormat::Squid => {
                let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
                let [method, url, peer, media_type] =
                    [&fields.method, &fields.url, &fields.cache, &fields.content_type]
                        .map(|it| it.as_deref().unwrap_or("-"));
                let result = fields.squid_result();
                let status = fields.status.unwrap_or(0);
                let hierarchy = format!("{}_{}", fields.route, fields.reason).to_ascii_uppercase();
                format!(
                    "{}.{:03} {:6} {client} {result}/{status:03} {bytes} {method} {url} - {hierarchy}/{peer} {media_type}",
                    time.as_secs(),
                    time.subsec_millis(),
                    taken.as_millis()
                )
                .into_bytes()
            }
        };
        line.push(b'\n');
        line
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.log.add(self);
    }
}

impl Fields {
    pub fn note_request(&mut self, head: &RequestHead<'_>, is_http2: bool) {
        self.protocol = Some(match head.version {
            _ if is_http2 => "HTTP/2",
            Version::Http10 => "HTTP/1.0",
            Version::Http11 => "HTTP/1.1",
        });
        self.method = Some(head.method.into());
        self.url = Some(word(&without_credentials(head.target)));
        let agent = head.fields.get("user-agent");
        self.user_agent = agent
            .map(|text| String::from_utf8_lossy(text.get(..MAX_TEXT).unwrap_or(text)).into_owned());
    }

    pub fn note_url(&mut self, url: Url<'_>) {
        let mut text = Vec::with_capacity(128);
        url.write_to(&mut text);
        self.url = Some(word(&text));
    }

    pub fn note_origin(&mut self, address: &impl std::fmt::Display) {
        self.origin = Some(word(address.to_string().as_bytes()));
    }

    /// For a tunnel that no request asked for.
    pub fn note_destination(&mut self, address: std::net::SocketAddr) {
        self.url.get_or_insert_with(|| address.to_string());
    }

    fn squid_result(&self) -> &'static str {
        match (self.route, self.status, self.hit) {
            ("tunnel", ..) => "TCP_TUNNEL",
            ("switch", Some(403), _) => "TCP_DENIED",
            ("switch", ..) => "NONE",
            (_, None, _) => "TCP_MISS_ABORTED",
            (_, _, Some(true)) => "TCP_HIT",
            _ => "TCP_MISS",
        }
    }
}

fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

/// JSON lets a string hold characters that end a line or command a terminal, such as U+2028 and
/// U+009B. So all but printable ASCII is escaped.
fn printable(json: String) -> String {
    if json.bytes().all(|byte| byte < 0x7f) {
        return json;
    }
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(escape).collect()
}

/// Percent-encodes whatever could end a field or a line, or move a terminal's cursor.
fn word(text: &[u8]) -> String {
    let mut word = String::with_capacity(text.len().min(MAX_TEXT));
    for &byte in text.iter().take(MAX_TEXT) {
        match byte.is_ascii_graphic() {
            true => word.push(byte.into()),
            false => word += &format!("%{byte:02X}"),
        }
    }
    word
}

fn without_credentials(target: &[u8]) -> Cow<'_, [u8]> {
    let host_at =
        memchr::memmem::find(target, b"://").filter(|_| target[0] != b'/').map_or(0, |at| at + 3);
    let (scheme, rest) = target.split_at(host_at);
    let authority = rest.split(|&byte| byte == b'/').next().unwrap_or_default();
    memchr::memrchr(b'@', authority)
        .map_or(target.into(), |at| [scheme, &rest[at + 1..]].concat().into())
}
