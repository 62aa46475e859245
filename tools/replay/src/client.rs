//! The clients: each takes the trace's next request as soon as it is free.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, Method, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::Options;
use crate::content::{self, Content};
use crate::origin::{STAMP, StandIn};
use crate::report::{Answer, Report, Tally};
use crate::script::Script;

const STARTUP_PATIENCE: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(60);

/// Where no bar can be drawn, a line is printed this often.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

type Connection = Option<SendRequest<Empty<Bytes>>>;

struct Player {
    options: Options,
    script: Script,
    switch: SocketAddr,
    origin: SocketAddr,
    /// Keeps this run's stamps apart from those that warm caches hold.
    run: u32,
    next: AtomicUsize,
    tally: Mutex<Tally>,
    progress: ProgressBar,
}

pub async fn play(options: Options, script: Script, origin: &StandIn) -> anyhow::Result<Report> {
    let style =
        ProgressStyle::with_template("{bar:40} {human_pos} of {human_len} requests, {eta} left")?;
    let player = Arc::new(Player {
        switch: l5_http::resolve(&options.switch).await?,
        origin: origin.address,
        run: fastrand::u32(..),
        next: AtomicUsize::new(0),
        tally: Mutex::new(Tally::new()?),
        progress: ProgressBar::new(script.len() as u64).with_style(style),
        options,
        script,
    });
    player.check_wiring().await?;

    let start = Instant::now();
    let fetches_before = origin.fetches();
    let mut clients = JoinSet::new();
    for _ in 0..player.options.connections {
        clients.spawn(player.clone().run_client(start));
    }
    tokio::select! {
        _ = clients.join_all() => player.progress.finish_and_clear(),
        () = player.print_progress() => {}
    }
    Ok(player.tally.lock().report(
        player.script.objects(),
        origin.fetches() - fetches_before,
        start.elapsed(),
    ))
}

impl Player {
    /// One request first, so that a switch before a real site is not sent the whole trace.
    async fn check_wiring(&self) -> anyhow::Result<()> {
        let Self { switch, origin, run, .. } = self;
        let path = content::path(0, format!("wiring-{run:x}").as_bytes());
        // The farm may have been started a moment ago.
        let deadline = Instant::now() + STARTUP_PATIENCE;
        while TcpStream::connect(switch).await.is_err() {
            ensure!(
                Instant::now() < deadline,
                "nothing listens on {switch}; start the switch, or give --switch"
            );
            tokio::time::sleep(STARTUP_PATIENCE / 30).await;
        }
        let answer = self.ask(&mut None, Method::GET, &path, usize::MAX).await;
        answer.map(drop).with_context(|| {
            format!("a first request did not get through {switch} to {origin}, which must be the farm's origin")
        })
    }

    async fn run_client(self: Arc<Self>, start: Instant) {
        let mut connection = None;
        loop {
            let index = self.next.fetch_add(1, Relaxed);
            let Some((method, path)) = self.script.request(index) else { return };
            // At a set rate, the time spent waiting for a free connection is latency too.
            let due =
                self.options.rate.map(|rate| start + Duration::from_secs(index as u64) / rate);
            if let Some(due) = due {
                tokio::time::sleep_until(due.into()).await;
            }
            let sent = due.unwrap_or_else(Instant::now);
            let answer = self.ask(&mut connection, method, path, index).await;
            self.tally.lock().add(path, answer, sent.elapsed());
            self.progress.inc(1);
        }
    }

    async fn print_progress(&self) {
        loop {
            tokio::time::sleep(PROGRESS_INTERVAL).await;
            if self.progress.is_hidden() {
                use std::io::Write;
                let _ = writeln!(
                    std::io::stderr(),
                    "{} of {} requests",
                    self.progress.position(),
                    self.script.len()
                );
            }
        }
    }

    async fn ask(
        &self,
        connection: &mut Connection,
        method: Method,
        path: &str,
        number: usize,
    ) -> anyhow::Result<Answer> {
        let exchange = async {
            let mut sender = match connection.take() {
                Some(mut sender) => {
                    if sender.ready().await.is_ok() {
                        sender
                    } else {
                        self.connect().await?
                    }
                }
                None => self.connect().await?,
            };
            let answer = self.exchange(&mut sender, method, path, number).await?;
            *connection = Some(sender);
            Ok(answer)
        };
        tokio::time::timeout(TIMEOUT + self.options.origin_delay, exchange)
            .await
            .context("no answer in time")?
    }

    async fn connect(&self) -> anyhow::Result<SendRequest<Empty<Bytes>>> {
        let stream = TcpStream::connect(self.switch).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }

    async fn exchange(
        &self,
        sender: &mut SendRequest<Empty<Bytes>>,
        method: Method,
        path: &str,
        number: usize,
    ) -> anyhow::Result<Answer> {
        let target = if self.options.proxy {
            format!("http://{}{path}", self.origin)
        } else {
            path.to_owned()
        };
        let stamp = format!("{:x}-{number:x}", self.run);
        let mut expected = Content::of(path).filter(|_| method == Method::GET).unwrap_or_default();
        let request =
            Request::builder().method(method).uri(target).header(HOST, self.origin.to_string());
        let (head, mut body) = sender
            .send_request(request.header(STAMP, &stamp).body(Empty::new())?)
            .await?
            .into_parts();
        if head.status != StatusCode::OK {
            let start = body
                .frame()
                .await
                .and_then(|frame| frame.ok()?.into_data().ok())
                .unwrap_or_default();
            let words: String = String::from_utf8_lossy(&start).trim().chars().take(200).collect();
            bail!("the answer was {} {words:?}", head.status);
        }
        let fetched_for =
            head.headers.get(STAMP).context("the response came from some other origin")?;

        let mut bytes = 0;
        let mut right = true;
        while let Some(frame) = body.frame().await {
            let data = frame?.into_data().unwrap_or_default();
            bytes += data.len() as u64;
            right &= expected.continues_with(&data);
        }
        let right = right && expected.remaining() == 0;
        Ok(Answer { hit: *fetched_for != stamp, right, bytes, cache: cache_name(&head.headers) })
    }
}

/// The last cache in `Cache-Status`, which is the one that the switch chose.
fn cache_name(headers: &HeaderMap) -> Option<String> {
    let last =
        headers.get_all("cache-status").iter().next_back()?.to_str().ok()?.rsplit(',').next()?;
    Some(last.split(';').next()?.trim().trim_matches('"').chars().take(64).collect())
}
