//! The socket between an old process and its successor. docs/operating/changing.md gives the messages, which
//! releases must agree on.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use crate::kin::{News, Relative};
use crate::shared::Current;
use crate::sys;

/// No cache is asked for a URL that would not fit.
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

    pub async fn send_news(&self, news: impl IntoIterator<Item = News>) -> io::Result<()> {
        for news in news {
            let (word, text) = news.word_and_text();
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

    /// Passes news both ways until the other process has ended. `hear` gets its other words.
    pub async fn exchange_news(
        &self,
        with: Relative,
        mut ours: Receiver<(News, Option<Relative>)>,
        current: Current,
        mut hear: impl FnMut(&str),
    ) {
        let shared = || current.borrow().clone();
        let tell = async {
            loop {
                // If the other has ended, the listening finds that out, after its last words.
                let _ = match ours.recv().await {
                    Ok((_, from)) if from == Some(with) => continue,
                    Ok((news, _)) => self.send_news([news]).await,
                    Err(RecvError::Lagged(_)) => self.send_news(News::so_far(&shared())).await,
                    Err(RecvError::Closed) => return,
                };
            }
        };
        let listen = async {
            loop {
                match self.receive().await {
                    Ok(Message { word, text, .. }) => match News::read(&word, &text) {
                        Some(news) => news.take(&shared(), with),
                        None => hear(&word),
                    },
                    // It ended with news of ours unread. Its own may still be waiting.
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
