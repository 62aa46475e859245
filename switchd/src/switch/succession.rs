//! A new process takes over from the old one.
//!
//! The sockets themselves pass, so the kernel's queues of new clients never close. Until the new
//! process says that it serves, the old one does, and goes on doing so if the new one fails.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::channel::{Channel, Message};
use super::{StartError, Switch, duties};
use crate::config::Config;
use crate::kin::{News, Relative};
use crate::ports::Bequest;
use crate::sys;

const PATIENCE: Duration = Duration::from_secs(30);

/// The old process routes well meanwhile, so the new one can wait for digests.
const LONGEST_WARM_UP: Duration = Duration::from_secs(5);

/// A process that has failed may be about to give its reason.
const TIME_FOR_LAST_WORDS: Duration = Duration::from_secs(1);
const RECHECK: Duration = Duration::from_millis(10);

impl Switch {
    /// Runs `command`, and gives it the sockets. On an error this switch is as it was.
    pub(crate) async fn start_successor(&mut self, mut command: Command) -> io::Result<Child> {
        let (own, theirs) = sys::message_pair()?;
        let channel = Channel::new(own)?;
        let mut child = command.stdin(theirs).spawn()?;
        // It holds a copy of the other end, which would hide the child's exit.
        drop(command);
        let error = match timeout(PATIENCE, self.brief(channel)).await {
            Ok(Ok(())) => return Ok(child),
            Ok(Err(_)) => "it ended before it served, and should have said why",
            Err(_) => "it did not serve within 30 s",
        };
        wait_until(TIME_FOR_LAST_WORDS, || !matches!(child.try_wait(), Ok(None))).await;
        let _ = child.kill().and_then(|()| child.wait());
        self.duties.tend_farm(&self.current.subscribe(), &self.ports)?;
        Err(io::Error::other(error))
    }

    async fn brief(&mut self, channel: Arc<Channel>) -> io::Result<()> {
        while channel.receive().await?.word != "hello" {}
        // Two readers of the socket would each get half of a digest.
        self.duties.stop_reports().await;
        for Bequest { purpose, listen, socket } in self.ports.bequeath(&self.config)? {
            channel.send(purpose.into(), &listen, Some(&socket)).await?;
        }
        let news = self.shared().kin.subscribe();
        let current = self.current.subscribe();
        channel.send_news(News::so_far(&self.shared())).await?;
        channel.send("end", "", None).await?;
        let (serves, mut serving) = mpsc::channel(1);
        let hear = move |word: &str| _ = (word == "serving").then(|| serves.try_send(()));
        tokio::spawn(async move {
            channel.exchange_news(Relative::Successor, news, current, hear).await
        });
        serving.recv().await.ok_or(ErrorKind::UnexpectedEof.into())
    }

    /// As [`Self::drain`], once a successor serves.
    pub(crate) async fn retire(mut self) {
        self.duties.stop_admin().await;
        self.drain_workers().await;
        let shared = self.shared();
        // Its news reaches the successor only through this process.
        wait_until(shared.config.limits.drain_timeout, || !shared.kin.has_predecessor()).await;
        duties::finish(&shared).await;
    }

    /// Starts as the successor of the process that is at the other end of standard input.
    pub(crate) async fn take_over(config: Config) -> Result<Self, StartError> {
        let channel = Channel::new(io::stdin().as_fd().try_clone_to_owned()?)?;
        channel.send("hello", "1", None).await?;
        let mut sockets = Vec::new();
        let mut so_far = Vec::new();
        loop {
            let Message { word, text, socket } = channel.receive().await?;
            match (word.parse(), socket) {
                (Ok(purpose), Some(socket)) => {
                    sockets.push(Bequest { purpose, listen: text, socket })
                }
                _ if word == "end" => break,
                _ => so_far.extend(News::read(&word, &text)),
            }
        }
        let mut switch = Self::prepare(config, sockets).await?;
        let shared = switch.shared();
        so_far.into_iter().for_each(|news| news.take(&shared, Relative::Predecessor));
        shared.kin.set_has_predecessor(true);
        let own = channel.clone();
        let kin = shared.kin.clone();
        let current = switch.current.subscribe();
        let news = kin.subscribe();
        tokio::spawn(async move {
            own.exchange_news(Relative::Predecessor, news, current, |_| {}).await;
            kin.set_has_predecessor(false);
        });
        wait_until(LONGEST_WARM_UP, || {
            shared.farm.is_checked() && shared.farm.is_known(&shared.config)
        })
        .await;
        switch.open_doors().await?;
        channel.send("serving", "", None).await?;
        Ok(switch)
    }
}

pub(super) async fn wait_until(patience: Duration, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + patience;
    while !holds() && Instant::now() < deadline {
        sleep(RECHECK).await;
    }
}
