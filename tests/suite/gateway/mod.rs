//! `l5 gateway`, and `l5 cache --via-gateway`.

mod blocks;
mod faults;
mod negotiation;
mod pages;

use harness::{Cache, Message, NewsSite, eventually};

fn unstorable(body: impl AsRef<[u8]>) -> Vec<u8> {
    Message::response("200 OK\r\nCache-Control: no-store", body)
}

fn news_site() -> NewsSite {
    NewsSite::start(|_, response| response)
}

#[track_caller]
fn make_eager(cache: &Cache, target: &str) {
    eventually("the page was eager", || cache.get(target).is_hit());
    // So that a few changes do not make it lazy again.
    (0..10).for_each(|_| drop(cache.get(target)));
}
