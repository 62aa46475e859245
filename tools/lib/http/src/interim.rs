//! Interim (1xx) responses, on their way from an origin to the client whose request it is serving.
//! The client is a task-local, so that the layers in between need not know of them.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Weak};

use http::{HeaderMap, StatusCode};

use crate::downstream::{ActiveRequest, Downstream};

tokio::task_local! {
    static RECIPIENT: Option<Recipient>;
}

/// One request of one client.
#[derive(Clone)]
pub struct Recipient {
    client: Weak<Downstream>,
    request: u64,
}

impl Recipient {
    /// The request that this task is serving, if it is serving one.
    pub fn current() -> Option<Self> {
        RECIPIENT.try_with(Option::clone).ok().flatten()
    }

    /// `fields` must all be end-to-end.
    pub fn send(&self, status: StatusCode, fields: &HeaderMap) {
        // hyper sends 100 by itself, when the request's body is first read.
        let Some(client) = self.client.upgrade().filter(|_| status != StatusCode::CONTINUE) else {
            return;
        };
        let reason = status.canonical_reason().unwrap_or_default();
        let mut head = format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).into_bytes();
        for (name, value) in fields {
            head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        head.extend(b"\r\n");
        client.send_interim(self.request, &head);
    }
}

/// Passes the current recipient on to work that is about to be spawned.
pub fn inherit<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    RECIPIENT.scope(Recipient::current(), work)
}

/// Runs `answer`, and returns the final response once all interim ones have been sent.
pub(crate) async fn relay_during<T>(serving: &ActiveRequest, answer: impl Future<Output = T>) -> T {
    let recipient = Recipient { client: Arc::downgrade(&serving.client), request: serving.request };
    let mut answer = pin!(RECIPIENT.scope(Some(recipient), answer));
    let response = poll_fn(|cx| {
        let progress = answer.as_mut().poll(cx);
        if progress.is_pending() {
            serving.client.watch_interim(cx);
        }
        progress
    });
    let response = response.await;
    poll_fn(|cx| serving.client.poll_final(cx)).await;
    response
}
