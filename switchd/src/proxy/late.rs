//! Caches that a request has left because they were slow. Their connections stay open, since one of
//! them may still answer first, or be the only one that has a stale copy to give.

use std::cell::RefCell;
use std::io::ErrorKind;

use lbl5::failover::Failure;
use lbl5::http::{RequestHead, ResponseHead};

use crate::config::Config;
use crate::io::{Buffer, Transport};
use crate::upstream::Upstream;

/// A connection on which a cache has been sent the request, and has not answered yet.
pub(super) struct OpenConnection<S> {
    pub upstream: Upstream<S>,
    pub received: Buffer,
}

struct Awaited<S> {
    cache: usize,
    connection: OpenConnection<S>,
    has_answered: bool,
}

pub(super) struct LateResponses<S>(RefCell<Vec<Awaited<S>>>);

impl<S: Transport> LateResponses<S> {
    pub fn new() -> Self {
        Self(RefCell::default())
    }

    pub fn add(&self, cache: usize, connection: OpenConnection<S>) {
        self.0.borrow_mut().push(Awaited { cache, connection, has_answered: false });
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn has_answer(&self) -> bool {
        self.0.borrow().iter().any(|awaited| awaited.has_answered)
    }

    /// Reads what has arrived, without waiting, and closes the connections that have failed.
    pub fn read(&self, config: &Config, request: &RequestHead<'_>) {
        self.0.borrow_mut().retain_mut(|awaited| {
            let outcome = awaited.read(config, request);
            awaited.has_answered = outcome == Some(true);
            outcome.is_some()
        });
    }

    /// A cache that has answered, or else the first that was left, with its connection.
    pub fn take(&self) -> Option<(usize, OpenConnection<S>)> {
        let mut all = self.0.borrow_mut();
        let position = all.iter().position(|awaited| awaited.has_answered).unwrap_or(0);
        let Awaited { cache, connection, .. } = (!all.is_empty()).then(|| all.remove(position))?;
        Some((cache, connection))
    }

    pub fn close_all(&self) {
        self.0.take();
    }
}

impl<S: Transport> Awaited<S> {
    /// Whether the head of a usable response has come, or `None` if none ever will.
    fn read(&mut self, config: &Config, request: &RequestHead<'_>) -> Option<bool> {
        let OpenConnection { upstream, received } = &mut self.connection;
        let limits = config.limits.head();
        // These turns are enough for the largest head, and bound a flood of interim responses.
        for _ in 0..=limits.bytes / 1024 {
            let interim_len = match ResponseHead::parse(received, request.method, limits).ok()? {
                Some(response) if response.is_interim() => response.len,
                Some(response) => {
                    let mark = config.caches[self.cache].hit_mark;
                    return Failure::of_response(request, &response, mark)
                        .is_none()
                        .then_some(true);
                }
                None => match upstream.stream.try_receive_short(received) {
                    Ok(1..) => continue,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    _ => return None,
                },
            };
            received.consume(interim_len);
        }
        Some(false)
    }
}
