//! One line of the log. docs/operating/access-log.md gives both formats.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use lbl5::http::RequestHead;
use lbl5::url::Url;
use serde::Serialize;

use super::AccessLog;
use crate::config::LogFormat;

/// The rest of a longer text is left out.
const MAX_TEXT: usize = 8 * 1024;

/// It is written when it is dropped, however its request ends.
pub struct Entry {
    log: Arc<AccessLog>,
    began: Instant,
    client: IpAddr,
    /// Of the body, or of a tunnel, towards the client.
    pub bytes: Cell<u64>,
    pub outcome: RefCell<Outcome>,
}

/// All its text is ASCII with no space or control character, but for the user agent.
#[derive(Default, Serialize)]
pub struct Outcome {
    method: Option<String>,
    url: Option<String>,
    pub status: Option<u16>,
    pub route: &'static str,
    pub reason: &'static str,
    pub cache: Option<String>,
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
    outcome: &'a Outcome,
    bytes: u64,
    duration_ms: f64,
}

impl Entry {
    pub fn new(log: Arc<AccessLog>, began: Instant, client: IpAddr) -> Self {
        let outcome = Outcome { route: "switch", reason: "abandoned", ..Outcome::default() };
        Self { log, began, client, bytes: Cell::new(0), outcome: outcome.into() }
    }

    pub fn note_response(&self, now: Instant, status: u16, content_type: Option<&[u8]>) {
        let outcome = &mut *self.outcome.borrow_mut();
        let media_type = content_type.and_then(|value| value.split(|&byte| byte == b';').next());
        outcome.content_type =
            media_type.map(<[u8]>::trim_ascii).filter(|it| !it.is_empty()).map(word);
        (outcome.status, outcome.first_byte_ms) = (Some(status), Some(millis(now - self.began)));
    }

    pub(super) fn line(&self, format: LogFormat) -> Vec<u8> {
        let outcome = &*self.outcome.borrow();
        let time = SystemTime::now();
        let taken = self.began.elapsed();
        let client = self.client;
        let bytes = self.bytes.get();
        let mut line = match format {
            LogFormat::Json => {
                let time =
                    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string();
                let line = JsonLine { time, client, outcome, bytes, duration_ms: millis(taken) };
                printable(serde_json::to_string(&line).unwrap_or_default()).into_bytes()
            }
            LogFormat::Squid => {
                let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
                let [method, url, peer, media_type] =
                    [&outcome.method, &outcome.url, &outcome.cache, &outcome.content_type]
                        .map(|it| it.as_deref().unwrap_or("-"));
                let result = outcome.squid_result();
                let status = outcome.status.unwrap_or(0);
                let hierarchy =
                    format!("{}_{}", outcome.route, outcome.reason).to_ascii_uppercase();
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

impl Outcome {
    pub fn note_request(&mut self, head: &RequestHead<'_>) {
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
