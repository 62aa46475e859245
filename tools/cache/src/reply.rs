//! Responses: from the store, from the origin, and of the cache's own making.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};
use hyper::body::{Body as _, Frame, SizeHint};
use l5_gateway_protocol::Page;
use l5_http::fields::{OF_THE_CONTENT, remove_all};
use l5_http::pipe::{CutShort, Piped};
use l5_http::surrogate::CONTROL;
use l5_origin_client::{OriginError, Refusal, Relayed, text_response};
use lbl5::url::Key;
use tokio::sync::OwnedSemaphorePermit;

use crate::semantics::{Part, is_not_modified, wanted_part};
use crate::status::CacheStatus;
use crate::store::{Entry, Reader};

const NAME: &str = "l5 cache";

/// A response, and what the cache did to get it. One of its own making has no status.
pub struct Reply {
    pub response: Response<Body>,
    pub status: Option<CacheStatus>,
}

pub struct Body {
    source: Source,
    /// The request counts as workload until its body is sent.
    pub slot: Option<OwnedSemaphorePermit>,
}

enum Source {
    Text(Option<Bytes>),
    Stored(Reader),
    Origin(Relayed),
    Piped(Piped),
    Failed,
}

impl Body {
    pub fn piped(body: Piped) -> Self {
        Source::Piped(body).into()
    }
}

impl Source {
    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Text(text) => {
                SizeHint::with_exact(text.as_ref().map_or(0, |text| text.len() as u64))
            }
            Self::Stored(reader) => {
                reader.remaining().map(SizeHint::with_exact).unwrap_or_default()
            }
            Self::Origin(body) => body.size_hint(),
            Self::Piped(body) => body.size_hint(),
            Self::Failed => SizeHint::default(),
        }
    }

    /// For those that a [`Whole`] can have.
    fn narrow(&mut self, range: Range<u64>) {
        match self {
            Self::Text(Some(text)) => *text = text.slice(range.start as usize..range.end as usize),
            Self::Stored(reader) => reader.narrow(range),
            _ => *self = Self::Failed,
        }
    }
}

impl From<Source> for Body {
    fn from(source: Source) -> Self {
        Self { source, slot: None }
    }
}

/// A whole response, which the client's conditions and range have yet to be held against.
pub struct Whole {
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Source,
    /// If it has rules: the key that it is listed by, and the seconds for which it is fresh.
    listing: Option<(Key, i64)>,
}

impl Whole {
    /// Takes on the lifetime and rules that a validation has given it.
    pub fn renew(&mut self, entry: &Entry) {
        self.listing = listing(entry);
    }

    pub fn of(entry: &Entry) -> Option<Self> {
        Some(Self {
            status: entry.status,
            headers: entry.headers.clone(),
            body: Source::Stored(entry.content.reader()?),
            listing: listing(entry),
        })
    }

    pub fn page(page: &Page) -> Self {
        let body = Source::Text(Some(page.body.bytes().clone()));
        Self { status: StatusCode::OK, headers: page.headers.clone(), body, listing: None }
    }

    /// The same, for a response that the origin has not just sent or vouched for.
    pub fn aged(entry: &Entry, now: Instant) -> Option<Self> {
        let mut whole = Self::of(entry)?;
        whole.headers.insert(header::AGE, entry.freshness.age(now).as_secs().into());
        Some(whole)
    }

    pub fn answer(self, method: &Method, request: &HeaderMap, cache_status: CacheStatus) -> Reply {
        let Self { status, mut headers, mut body, listing } = self;
        let (key, ttl) = listing.unzip();
        let cache_status = CacheStatus { key, ttl: cache_status.ttl.or(ttl), ..cache_status };
        let len = body.size_hint().exact();
        let reply = |status, headers, source: Source| {
            Reply::new(status, headers, source, Some(cache_status))
        };
        if status.is_success() && is_not_modified(request, &headers) {
            remove_all(&mut headers, &OF_THE_CONTENT);
            remove_all(
                &mut headers,
                &[header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LANGUAGE],
            );
            return reply(StatusCode::NOT_MODIFIED, headers, Source::Text(None));
        }
        let Some(len) = len.filter(|_| status != StatusCode::NO_CONTENT) else {
            return reply(status, headers, body);
        };
        let takes_range = status == StatusCode::OK && method == Method::GET;
        let content_range =
            |text: String| HeaderValue::try_from(text).ok().map(|it| (header::CONTENT_RANGE, it));
        match if takes_range { wanted_part(request, &headers, len) } else { Part::Whole } {
            Part::Whole => {
                headers.insert(header::CONTENT_LENGTH, len.into());
                reply(status, headers, body)
            }
            Part::Bytes(range) => {
                remove_all(&mut headers, &OF_THE_CONTENT);
                headers.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
                headers.extend(content_range(format!(
                    "bytes {}-{}/{len}",
                    range.start,
                    range.end - 1
                )));
                body.narrow(range);
                reply(StatusCode::PARTIAL_CONTENT, headers, body)
            }
            Part::Unsatisfiable => {
                // A page that is assembled may be longer than its template.
                let control = headers.remove(CONTROL).map(|value| (CONTROL, value));
                let headers =
                    content_range(format!("bytes */{len}")).into_iter().chain(control).collect();
                reply(StatusCode::RANGE_NOT_SATISFIABLE, headers, Source::Text(None))
            }
        }
    }
}

fn listing(entry: &Entry) -> Option<(Key, i64)> {
    entry.rules.as_ref().map(|rules| (rules.key, entry.freshness.ttl(Instant::now())))
}

impl Reply {
    pub fn relayed(response: Response<Relayed>, status: CacheStatus) -> Self {
        let (head, body) = response.into_parts();
        let status = CacheStatus {
            origin_status: Some(head.status),
            making: head.extensions.get().copied(),
            ..status
        };
        Self::new(head.status, head.headers, Source::Origin(body), Some(status))
    }

    /// `text` never repeats anything that the client sent.
    pub fn text(status: StatusCode, text: &str) -> Self {
        Self::own(text_response(status, NAME, text))
    }

    pub fn own(response: Response<Bytes>) -> Self {
        Self { response: response.map(|body| Source::Text(Some(body)).into()), status: None }
    }

    pub fn new(
        code: StatusCode,
        headers: HeaderMap,
        body: impl Into<Body>,
        status: Option<CacheStatus>,
    ) -> Self {
        let mut response = Response::new(body.into());
        *response.status_mut() = code;
        *response.headers_mut() = headers;
        Self { response, status }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::own(refusal.response(NAME))
    }
}

impl From<OriginError> for Reply {
    fn from(error: OriginError) -> Self {
        error.refusal().into()
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = match &mut self.source {
            Source::Failed => return Poll::Ready(Some(Err(CutShort))),
            Source::Text(text) => Poll::Ready(text.take().map(|text| Ok(Frame::data(text)))),
            Source::Stored(reader) => reader.poll_next(cx).map_ok(Frame::data),
            Source::Origin(body) => Pin::new(body).poll_frame(cx),
            Source::Piped(body) => Pin::new(body).poll_frame(cx),
        };
        if !matches!(frame, Poll::Ready(Some(Err(_)))) {
            return frame;
        }
        // hyper drops what it has buffered at an error. One pause lets it send that first.
        self.source = Source::Failed;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
