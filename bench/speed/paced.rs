//! Requests at a fixed rate, which wrk cannot make.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::ensure;
use l5_sim::load::SITE;
use lbl5::http::{HeadLimits, ResponseHead};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::backend::Body;

const CONNECTIONS: u32 = 64;

pub fn p99(
    proxy: SocketAddr,
    rate: f64,
    warm_up: Duration,
    time: Duration,
) -> anyhow::Result<Duration> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (start, gap) = (Instant::now(), Duration::from_secs_f64(1.0 / rate));
        let mut clients = JoinSet::new();
        for turn in 0..CONNECTIONS {
            let moments = (0..).map(move |round| start + gap * (round * CONNECTIONS + turn));
            let moments = moments.take_while(move |due| *due < start + warm_up + time);
            clients.spawn(ask_at(proxy, moments, start + warm_up));
        }
        let mut times =
            clients.join_all().await.into_iter().collect::<anyhow::Result<Vec<_>>>()?.concat();
        let rank = times.len() * 99 / 100;
        Ok(*times.select_nth_unstable(rank).1)
    })
}

async fn ask_at(
    proxy: SocketAddr,
    moments: impl Iterator<Item = Instant>,
    measured_from: Instant,
) -> anyhow::Result<Vec<Duration>> {
    let request = format!("GET {} HTTP/1.1\r\nHost: {SITE}\r\n\r\n", Body::KIB.path());
    let (mut stream, mut response, mut times) =
        (TcpStream::connect(proxy).await?, Vec::new(), Vec::new());
    for due in moments {
        // A wait for the last response counts. The timer's own lateness does not.
        let mut start = due;
        if Instant::now() < due {
            tokio::time::sleep_until(due.into()).await;
            start = Instant::now();
        }
        stream.write_all(request.as_bytes()).await?;
        response.clear();
        response.reserve(4 * Body::KIB.0);
        while !is_whole(&response)? {
            ensure!(stream.read_buf(&mut response).await? > 0, "the proxy closed a connection");
        }
        times.extend((due >= measured_from).then(|| start.elapsed()));
    }
    Ok(times)
}

fn is_whole(response: &[u8]) -> anyhow::Result<bool> {
    let Some(head) = ResponseHead::parse(response, "GET", HeadLimits::default())? else {
        return Ok(false);
    };
    ensure!(head.status == 200, "the proxy answered {}", head.status);
    Ok(response.len() == head.len + Body::KIB.0)
}
