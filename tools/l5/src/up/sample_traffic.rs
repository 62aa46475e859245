//! A few requests a second, so that the caches and the metrics have something to show.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use http::Request;
use http::header::HOST;
use l5_http::client::{Client, Limits, Timeout};

use super::sample_site::ARTICLES;

const PAUSE: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(60);
const LIMITS: Limits = Limits { timeout: Timeout::Total(TIMEOUT), max_body_bytes: 1 << 20 };

pub async fn run(site: SocketAddr) -> Infallible {
    loop {
        // A failed request is ignored, and the next one makes a new connection.
        let _ = visit(site).await;
        tokio::time::sleep(PAUSE).await;
    }
}

async fn visit(site: SocketAddr) -> anyhow::Result<Infallible> {
    let mut client = Client::new(site.into(), LIMITS);
    loop {
        // Uniform in the logarithm, which is near to Zipf's law.
        let article = f64::from(ARTICLES).powf(fastrand::f64()) as u32;
        let request = match fastrand::u8(..20) {
            0 => Request::post("/account"),
            _ => Request::get(format!("/articles/{article}")),
        };
        let request = request.header(HOST, site.to_string()).body(())?;
        client.send(request).await?.into_body().read_to_end(&mut Vec::new()).await?;
        tokio::time::sleep(PAUSE).await;
    }
}
