//! A new process takes over from the old one. docs/changing.md gives the messages, which releases
//! must agree on.
//!
//! The sockets themselves pass, so the kernel's queues of new clients never close. Until the new
//! process says that it serves, the old one does, and goes on doing so if the new one fails.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lbl5::url::Url;
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

use super::{StartError, Switch};
use crate::config::Config;
use crate::ports::Bequest;
use crate::shared::Shared;
use crate::{purge, sys};

const PATIENCE: Duration = Duration::from_secs(30);

/// The old process routes well meanwhile, so the new one can wait for digests.
const LONGEST_WARM_UP: Duration = Duration::from_secs(5);
const RECHECK: Duration = Duration::from_millis(10);

/// No cache is asked for a URL that would not fit.
const MAX_MESSAGE: usize = 16 * 1024;

struct Channel(UnixStream);

struct Message {
    word: String,
    text: String,
    socket: Option<OwnedFd>,
}

impl Channel {
    fn new(socket: OwnedFd) -> io::Result<Self> {
        UnixStream::from_std(socket.into()).map(Self)
    }

    async fn send(&self, word: &str, text: &str, socket: Option<&OwnedFd>) -> io::Result<()> {
        let line = format!("{word} {text}");
        self.0
            .async_io(Interest::WRITABLE, || sys::send_message(&self.0, line.as_bytes(), socket))
            .await
    }

    async fn receive(&self) -> io::Result<Message> {
        let mut line = vec![0; MAX_MESSAGE];
        let (len, socket) = self
            .0
            .async_io(Interest::READABLE, || sys::receive_message(&self.0, &mut line))
            .await?;
        let line = String::from_utf8_lossy(&line[..len]);
        let (word, text) = line.split_once(' ').ok_or(ErrorKind::UnexpectedEof)?;
        Ok(Message { word: word.into(), text: text.into(), socket })
    }

    async fn expect(&self, word: &str) -> io::Result<()> {
        while self.receive().await?.word != word {}
        Ok(())
    }

    async fn send_written(&self, shared: &Shared, since: Option<Instant>) -> io::Result<()> {
        for url in
            shared.purges.written_since(since).iter().filter(|url| url.len() < MAX_MESSAGE / 2)
        {
            self.send("written", &String::from_utf8_lossy(url), None).await?;
        }
        Ok(())
    }
}

/// The new process, to the old one.
pub struct Successor {
    child: Child,
    channel: Channel,
    started: Instant,
}

impl Successor {
    pub fn id(&self) -> u32 {
        self.child.id()
    }
}

impl Switch {
    /// Runs `command`, and gives it the sockets. On an error this switch is as it was.
    pub(crate) async fn start_successor(&mut self, mut command: Command) -> io::Result<Successor> {
        let (own, theirs) = sys::message_pair()?;
        let channel = Channel::new(own)?;
        let child = command.stdin(theirs).spawn()?;
        // It holds a copy of the other end, which would hide the child's exit.
        drop(command);
        let mut successor = Successor { child, channel, started: Instant::now() };
        let error = match timeout(PATIENCE, self.brief(&successor.channel)).await {
            Ok(Ok(())) => return Ok(successor),
            Ok(Err(_)) => "it ended before it served, and should have said why",
            Err(_) => "it did not serve within 30 s",
        };
        // It may be about to give its reason.
        for _ in 0..100 {
            if successor.child.try_wait()?.is_none() {
                sleep(RECHECK).await;
            }
        }
        let _ = successor.child.kill().and_then(|()| successor.child.wait());
        self.duties.tend_farm(&self.current.subscribe(), &self.ports)?;
        Err(io::Error::other(error))
    }

    async fn brief(&mut self, channel: &Channel) -> io::Result<()> {
        channel.expect("hello").await?;
        // Two readers of the socket would each get half of a digest.
        self.duties.stop_reports().await;
        for Bequest { purpose, listen, socket } in self.ports.bequeath(&self.config)? {
            channel.send(purpose.into(), &listen, Some(&socket)).await?;
        }
        let shared = self.shared();
        for name in shared.farm.drained_names() {
            channel.send("drained", &name, None).await?;
        }
        channel.send_written(&shared, None).await?;
        channel.send("end", "", None).await?;
        channel.expect("serving").await
    }

    /// As [`Self::drain`], and passes on the URLs that are written meanwhile.
    pub(crate) async fn retire(mut self, Successor { channel, started, .. }: Successor) {
        self.duties.stop_admin().await;
        let (shared, mut told_until) = (self.shared(), started);
        let mut tell = async || {
            let since = std::mem::replace(&mut told_until, Instant::now());
            let _ = timeout(PATIENCE, channel.send_written(&shared, Some(since))).await;
        };
        let mut drain = std::pin::pin!(self.drain_workers());
        while timeout(10 * RECHECK, &mut drain).await.is_err() {
            tell().await;
        }
        tell().await;
        super::duties::finish(&shared).await;
    }
}

/// The old process, to the new one.
pub struct Predecessor(Channel);

impl Predecessor {
    pub fn on_standard_input() -> io::Result<Self> {
        Channel::new(io::stdin().as_fd().try_clone_to_owned()?).map(Self)
    }

    pub async fn take_over(self, config: Config) -> Result<Switch, StartError> {
        self.0.send("hello", "1", None).await?;
        let (mut sockets, mut notes) = (Vec::new(), Vec::new());
        loop {
            let Message { word, text, socket } = self.0.receive().await?;
            match (word.parse(), socket) {
                (Ok(purpose), Some(socket)) => {
                    sockets.push(Bequest { purpose, listen: text, socket })
                }
                _ if word == "end" => break,
                _ => notes.push((word, text)),
            }
        }
        let mut switch = Switch::prepare(config, sockets).await?;
        let (shared, deadline) = (switch.shared(), Instant::now() + LONGEST_WARM_UP);
        while !shared.farm.is_known(&shared.config) && Instant::now() < deadline {
            sleep(RECHECK).await;
        }
        notes.iter().for_each(|(word, text)| take_note(&shared, word, text));
        switch.open_doors().await?;
        self.0.send("serving", "", None).await?;
        let current = switch.current.subscribe();
        tokio::spawn(async move {
            while let Ok(Message { word, text, .. }) = self.0.receive().await {
                take_note(&Arc::clone(&current.borrow()), &word, &text);
            }
        });
        Ok(switch)
    }
}

/// A word that this release does not know is from a later one, and is passed over.
fn take_note(shared: &Shared, word: &str, text: &str) {
    match (word, Url::parse(text.as_bytes())) {
        ("drained", _) => drop(shared.farm.set_drained(&shared.config, text, true)),
        ("written", Some(url)) => drop(purge::invalidate_everywhere(shared, Instant::now(), url)),
        _ => {}
    }
}
