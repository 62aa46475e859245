//! The clients: each takes the trace's next request as soon as it is free.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use http::header::HOST;
use http::{HeaderMap, Method, Request, StatusCode};
use indicatif::{ProgressBar, ProgressStyle};
use l5_http::client::{Client, Limits, Timeout};
use lbl5::http::CacheStatus;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::Options;
use crate::content::{self, Content};
use crate::origin::{STAMP, StubOrigin};
use crate::report::{Answer, Report, Tally};
use crate::script::Script;

const STARTUP_TIMEOUT: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(60);

/// Where no bar can be drawn, a line is printed this often.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

struct Replayer {
    options: Options,
    script: Script,
    switch: SocketAddr,
    origin: SocketAddr,
    /// A random number that keeps this run's stamps apart from those that warm caches hold.
    run: u32,
    next: AtomicUsize,
    tally: Mutex<Tally>,
    progress: ProgressBar,
}

pub async fn play(options: Options, script: Script, origin: &StubOrigin) -> anyhow::Result<Report> {
    let style =
        ProgressStyle::with_template("{bar:40} {human_pos} of {human_len} requests, {eta} left")?;
    let replayer = Arc::new(Replayer {
        switch: l5_http::resolve(&options.switch).await?,
        origin: origin.address,
        run: fastrand::u32(..),
        next: AtomicUsize::new(0),
        tally: Mutex::new(Tally::new()?),
        progress: ProgressBar::new(script.len() as u64).with_style(style),
        options,
        script,
    });
    replayer.check_route().await?;

    let start = Instant::now();
    let fetches_before = origin.fetches();
    let mut clients = JoinSet::new();
    for _ in 0..replayer.options.connections {
        clients.spawn(replayer.clone().run_client(start));
    }
    tokio::select! {
        _ = clients.join_all() => replayer.progress.finish_and_clear(),
        () = replayer.print_progress() => {}
    }
    Ok(replayer.tally.lock().report(
        replayer.script.objects(),
        origin.fetches() - fetches_before,
        start.elapsed(),
    ))
}

impl Replayer {
    /// Sends one request first, so that a switch in front of a real site is not sent the whole
    /// trace.
    async fn check_route(&self) -> anyhow::Result<()> {
        let Self { switch, origin, run, .. } = self;
        let path = content::path(0, format!("wiring-{run:x}").as_bytes());
        // The farm may have been started a moment ago.
        let deadline = Instant::now() + STARTUP_TIMEOUT;
        while TcpStream::connect(switch).await.is_err() {
            ensure!(
                Instant::now() < deadline,
                "nothing listens on {switch}; start the switch, or give --switch"
            );
            tokio::time::sleep(STARTUP_TIMEOUT / 30).await;
        }
        let answer = self.ask(&mut self.client(), Method::GET, &path, usize::MAX).await;
        answer.map(drop).with_context(|| {
            format!("a first request did not get through {switch} to {origin}, which must be the farm's origin")
        })
    }

    async fn run_client(self: Arc<Self>, start: Instant) {
        let mut client = self.client();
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
            let answer = self.ask(&mut client, method, path, index).await;
            if answer.is_err() {
                client.disconnect();
            }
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

    fn client(&self) -> Client {
        let timeout = Timeout::Total(TIMEOUT + self.options.origin_delay);
        // Bodies are checked as they arrive and never kept, so their size needs no limit.
        Client::new(self.switch.into(), Limits { timeout, max_body_bytes: u64::MAX })
    }

    async fn ask(
        &self,
        client: &mut Client,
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
        let (head, mut body) =
            client.send(request.header(STAMP, &stamp).body(())?).await?.into_parts();
        if head.status != StatusCode::OK {
            let start = body.chunk().await.ok().flatten().unwrap_or_default();
            let words: String = String::from_utf8_lossy(&start).trim().chars().take(200).collect();
            bail!("the answer was {} {words:?}", head.status);
        }
        let fetched_for =
            head.headers.get(STAMP).context("the response came from some other origin")?;

        let mut bytes = 0;
        let mut right = true;
        while let Some(data) = body.chunk().await? {
            bytes += data.len() as u64;
            right &= expected.continues_with(&data);
        }
        let right = right && expected.remaining() == 0;
        Ok(Answer { hit: *fetched_for != stamp, right, bytes, cache: cache_name(&head.headers) })
    }
}

/// The name of the last cache in `Cache-Status`, which is the one that the switch chose.
fn cache_name(headers: &HeaderMap) -> Option<String> {
    let line = headers.get_all("cache-status").iter().next_back()?.to_str().ok()?;
    let name = str::from_utf8(CacheStatus::of_value(line.as_bytes()).name()).ok()?;
    Some(name.trim_matches('"').chars().take(64).collect())
}
