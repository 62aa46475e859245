use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::header::{CACHE_CONTROL, CONTENT_LENGTH, HeaderName, HeaderValue};
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use tokio::task::JoinSet;

use crate::Options;
use crate::content::Content;

/// Each request has its own value in this field, and the origin echoes it. A response that carries
/// another request's value is a hit, whatever kind of cache it came from.
pub const STAMP: HeaderName = HeaderName::from_static("x-replay-stamp");

const MAX_CONNECTIONS: usize = 16_384;

/// An origin that has every object.
pub struct StubOrigin {
    pub address: SocketAddr,
    fetches: Arc<AtomicU64>,
    _server: JoinSet<std::convert::Infallible>,
}

impl StubOrigin {
    pub async fn start(options: &Options) -> anyhow::Result<Self> {
        let listener = l5_http::listen("--origin", &options.origin).await?;
        let address = listener.local_addr()?;
        let fetches = Arc::new(AtomicU64::new(0));
        let counter = fetches.clone();
        let delay = options.origin_delay;
        let max_size = options.max_size.as_u64();
        let mut server = JoinSet::new();
        server.spawn(l5_http::serve(listener, MAX_CONNECTIONS, move |request, _| {
            counter.fetch_add(1, Relaxed);
            async move {
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                }
                respond(&request, max_size)
            }
        }));
        Ok(Self { address, fetches, _server: server })
    }

    pub fn fetches(&self) -> u64 {
        self.fetches.load(Relaxed)
    }
}

fn respond(request: &Request<Incoming>, max_size: u64) -> Response<Content> {
    let content = request.uri().path_and_query().and_then(|path| Content::of(path.as_str()));
    let Some(content) = content.filter(|content| content.remaining() <= max_size) else {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::NOT_FOUND;
        return response;
    };
    let len = content.remaining();
    let mut response = Response::new(content);
    let headers = response.headers_mut();
    headers.insert(CONTENT_LENGTH, len.into());
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("public, max-age=86400"));
    headers.extend(request.headers().get(STAMP).map(|stamp| (STAMP, stamp.clone())));
    response
}
