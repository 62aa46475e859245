//! A small site that is slow enough for a cache to show.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::net::TcpListener;

pub const ARTICLES: u32 = 500;

const DELAY: Duration = Duration::from_millis(200);
const MAX_CONNECTIONS: usize = 1024;
const HTML: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const CACHEABLE: &str = "max-age=600";

pub async fn serve(listener: TcpListener) -> Infallible {
    l5_http::serve(listener, MAX_CONNECTIONS, |request, _| respond(request)).await
}

async fn respond(request: Request<Incoming>) -> Response<Full<Bytes>> {
    tokio::time::sleep(DELAY).await;
    let path = request.uri().path();
    let article = path.strip_prefix("/articles/").and_then(|number| number.parse::<u32>().ok());
    let (status, content_type, control, body) = match (path, article) {
        ("/", _) => (StatusCode::OK, HTML, CACHEABLE, include_str!("sample_site.html").to_owned()),
        ("/hello", _) => {
            (StatusCode::OK, TEXT, CACHEABLE, "Hello from the sample site.\n".to_owned())
        }
        ("/account", _) => (
            StatusCode::OK,
            TEXT,
            "private",
            "This page is private, so no cache keeps it.\n".to_owned(),
        ),
        (_, Some(number @ 1..=ARTICLES)) => (
            StatusCode::OK,
            TEXT,
            CACHEABLE,
            format!("This is article {number}.\n").repeat(number as usize),
        ),
        _ => (
            StatusCode::NOT_FOUND,
            TEXT,
            "max-age=10",
            "The sample site has no such page.\n".to_owned(),
        ),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static(control));
    response
}
