mod blocks;
mod directory;
mod pregeneration;
mod templates;

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::Response;
use tower::ServiceExt;

use crate::{Block, Monitored, Page};

const HOUR: Duration = Duration::from_secs(3600);

/// `start` is the method and target, and `fields` are lines.
async fn send(app: &Monitored<Router>, start: &str, fields: &str) -> Response {
    let (method, target) = start.split_once(' ').unwrap();
    let mut request = http::Request::builder().method(method).uri(target);
    for (name, value) in fields.lines().map(|line| line.split_once(": ").unwrap()) {
        request = request.header(name, value);
    }
    app.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap()
}

async fn bytes(response: Response) -> bytes::Bytes {
    axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap()
}

async fn text(app: &Monitored<Router>, start: &str, fields: &str) -> String {
    String::from_utf8(bytes(send(app, start, fields).await).await.into()).unwrap()
}

async fn add(page: &mut Page, block: Block, text: impl Future<Output = String>) {
    let Ok(()) = page.block(block, async { Ok::<_, Infallible>(text.await) }).await;
}
