//! A few requests a second, so that the caches and the metrics have something to show.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::HOST;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::sample_site::ARTICLES;

const PAUSE: Duration = Duration::from_millis(100);

pub async fn run(site: SocketAddr) -> Infallible {
    loop {
        // A visit ends when its connection does, and the next one starts afresh.
        let _ = visit(site).await;
        tokio::time::sleep(PAUSE).await;
    }
}

async fn visit(site: SocketAddr) -> anyhow::Result<Infallible> {
    let stream = TokioIo::new(TcpStream::connect(site).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    loop {
        // Uniform in the logarithm, which is near to Zipf's law.
        let article = f64::from(ARTICLES).powf(fastrand::f64()) as u32;
        let request = match fastrand::u8(..20) {
            0 => Request::post("/account"),
            _ => Request::get(format!("/articles/{article}")),
        };
        let request = request.header(HOST, site.to_string()).body(Empty::<Bytes>::new())?;
        sender.send_request(request).await?.into_body().collect().await?;
        tokio::time::sleep(PAUSE).await;
    }
}
