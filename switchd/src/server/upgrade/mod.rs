//! An upgrade: a new process replaces the old one, with no request lost.
//!
//! The sockets themselves pass, so the kernel's queues of new clients never close. Until the new
//! process says that it serves, the old one does, and goes on doing so if the new one fails.

mod channel;
mod messages;

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

use self::channel::{Channel, Message};
use super::ports::InheritedSocket;
use super::{StartError, Switch, background, wait_until};
use crate::config::Config;
use crate::generation::UpgradePeer;
use crate::sys;

const UPGRADE_TIMEOUT: Duration = Duration::from_secs(30);

/// The old process serves meanwhile, so the new one can wait this long for digests.
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(5);

/// A new process that has failed gets this long to print why.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

impl Switch {
    /// Runs `command`, and gives it the sockets. On an error this switch is as it was.
    pub(crate) async fn start_successor(&mut self, mut command: Command) -> io::Result<Child> {
        let (own, theirs) = sys::message_pair()?;
        let channel = Channel::new(own)?;
        let mut child = command.stdin(theirs).spawn()?;
        // The command holds a copy of the socket's other end, which would hide the child's exit.
        drop(command);
        let error = match timeout(UPGRADE_TIMEOUT, self.hand_over(channel)).await {
            Ok(Ok(())) => return Ok(child),
            Ok(Err(_)) => "it ended before it served, and should have said why",
            Err(_) => "it did not serve within 30 s",
        };
        wait_until(EXIT_TIMEOUT, || !matches!(child.try_wait(), Ok(None))).await;
        let _ = child.kill().and_then(|()| child.wait());
        self.background.update_farm_tasks(&self.current.subscribe(), &self.ports)?;
        Err(io::Error::other(error))
    }

    async fn hand_over(&mut self, channel: Arc<Channel>) -> io::Result<()> {
        while channel.receive().await?.word != "hello" {}
        // Two readers of the socket would each get half of a digest.
        self.background.stop_reports().await;
        for InheritedSocket { purpose, listen, socket } in self.ports.for_successor(&self.config)? {
            channel.send(purpose.into(), &listen, Some(&socket)).await?;
        }
        let feed = self.generation().upgrade_feed.subscribe();
        let current = self.current.subscribe();
        channel.send_all(messages::current_state(&self.generation())).await?;
        channel.send("end", "", None).await?;
        let (serves, mut serving) = mpsc::channel(1);
        let on_other_word = move |word: &str| _ = (word == "serving").then(|| serves.try_send(()));
        tokio::spawn(async move {
            channel.exchange_messages(UpgradePeer::Successor, feed, current, on_other_word).await
        });
        serving.recv().await.ok_or(ErrorKind::UnexpectedEof.into())
    }

    /// As [`Self::drain`], once a successor serves.
    pub(crate) async fn retire(mut self) {
        self.background.stop_admin().await;
        self.background.stop_acme().await;
        self.generation().upgrade_feed.note_replaced();
        self.drain_workers().await;
        let generation = self.generation();
        // The predecessor's messages reach the successor only through this process.
        wait_until(generation.config.limits.drain_timeout, || {
            !generation.upgrade_feed.has_predecessor()
        })
        .await;
        background::finish(&generation).await;
    }

    /// Starts as the successor of the process that is at the other end of standard input.
    pub(crate) async fn take_over(config: Config) -> Result<Self, StartError> {
        let channel = Channel::new(io::stdin().as_fd().try_clone_to_owned()?)?;
        channel.send("hello", "1", None).await?;
        let mut sockets = Vec::new();
        let mut state = Vec::new();
        loop {
            let Message { word, text, socket } = channel.receive().await?;
            match (word.parse(), socket) {
                (Ok(purpose), Some(socket)) => {
                    sockets.push(InheritedSocket { purpose, listen: text, socket })
                }
                _ if word == "end" => break,
                _ => state.extend(messages::parse(&word, &text)),
            }
        }
        let mut switch = Self::prepare(config, sockets).await?;
        let generation = switch.generation();
        state
            .into_iter()
            .for_each(|message| messages::apply(message, &generation, UpgradePeer::Predecessor));
        generation.upgrade_feed.set_has_predecessor(true);
        let own = channel.clone();
        let upgrade_feed = generation.upgrade_feed.clone();
        let current = switch.current.subscribe();
        let feed = upgrade_feed.subscribe();
        tokio::spawn(async move {
            own.exchange_messages(UpgradePeer::Predecessor, feed, current, |_| {}).await;
            upgrade_feed.set_has_predecessor(false);
        });
        wait_until(WARM_UP_TIMEOUT, || {
            generation.farm.is_checked() && generation.farm.is_known(&generation.config)
        })
        .await;
        switch.start_accepting().await?;
        channel.send("serving", "", None).await?;
        Ok(switch)
    }
}
