//! The socket between an old process and its successor. docs/operating/changing.md gives the messages, which
//! releases must agree on.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::messages;
use crate::generation::{Current, UpgradeMessage, UpgradePeer};
use crate::sys;

/// A URL that is too long for a message is never sent to a cache, so it needs no purge.
const MAX_MESSAGE: usize = 16 * 1024;

pub(super) struct Channel(UnixStream);

pub(super) struct Message {
    pub word: String,
    pub text: String,
    pub socket: Option<OwnedFd>,
}

impl Channel {
    pub fn new(socket: OwnedFd) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self(UnixStream::from_std(socket.into())?)))
    }

    pub async fn send(&self, word: &str, text: &str, socket: Option<&OwnedFd>) -> io::Result<()> {
        let line = format!("{word} {text}");
        self.0
            .async_io(Interest::WRITABLE, || sys::send_message(&self.0, line.as_bytes(), socket))
            .await
    }

    pub async fn send_all(&self, all: impl IntoIterator<Item = UpgradeMessage>) -> io::Result<()> {
        for message in all {
            let (word, text) = messages::word_and_text(&message);
            self.send(word, &text, None).await?;
        }
        Ok(())
    }

    pub async fn receive(&self) -> io::Result<Message> {
        let mut line = vec![0; MAX_MESSAGE];
        let receive = || sys::receive_message(&self.0, &mut line);
        let (len, socket) = self.0.async_io(Interest::READABLE, receive).await?;
        let line = String::from_utf8_lossy(&line[..len]);
        let (word, text) = line.split_once(' ').ok_or(ErrorKind::UnexpectedEof)?;
        Ok(Message { word: word.into(), text: text.into(), socket })
    }

    /// Passes messages both ways until the other process has ended.
    pub async fn exchange_messages(
        &self,
        with: UpgradePeer,
        mut ours: Receiver<(UpgradeMessage, Option<UpgradePeer>)>,
        current: Current,
        mut on_other_word: impl FnMut(&str),
    ) {
        let generation = || current.borrow().clone();
        let tell = async {
            loop {
                // A failed send is ignored: `listen` notices the peer's end, after its last messages.
                let _ = match ours.recv().await {
                    Ok((_, from)) if from == Some(with) => continue,
                    Ok((message, _)) => self.send_all([message]).await,
                    Err(RecvError::Lagged(_)) => {
                        self.send_all(messages::current_state(&generation())).await
                    }
                    Err(RecvError::Closed) => return,
                };
            }
        };
        let listen = async {
            loop {
                match self.receive().await {
                    Ok(Message { word, text, .. }) => match messages::parse(&word, &text) {
                        Some(message) => messages::apply(message, &generation(), with),
                        None => on_other_word(&word),
                    },
                    // The peer ended with messages unread. Those that it sent may still be waiting.
                    Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
                    Err(_) => return,
                }
            }
        };
        tokio::select! {
            () = tell => {}
            () = listen => {}
        }
    }
}
