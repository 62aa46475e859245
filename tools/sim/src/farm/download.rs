//! A file that is joined from slices, by the product's own plan. The client is never the slower end.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use lbl5::route::Slice;
use lbl5::transfer::{Pace, Piece, Slicing, Transfer};

use super::Farm;
use crate::load::{Object, Request, key_of};
use crate::outcome::Served;

enum Fetch<'a> {
    Running(Pin<Box<dyn Future<Output = Served> + 'a>>),
    Done(Served),
}

impl Farm<'_> {
    /// The download is a hit only if every slice is.
    pub(super) async fn download(
        &self,
        request: &Request,
        slicing: Slicing,
        is_measured: bool,
    ) -> Served {
        let file = request.object;
        let start = |Piece { slice: index, bytes, .. }: Piece| {
            let key = key_of(&[&file.key.to_bytes()[..], &index.to_le_bytes()].concat());
            let object = Object { key, size: bytes.end - bytes.start, ..file };
            // The same switch gets every slice.
            let luck = request.luck.wrapping_add(index * self.switches.len() as u64);
            let part = Request { object, luck, ..*request };
            let slice = Slice { file: file.key, key, index };
            Fetch::Running(Box::pin(
                async move { self.forward(&part, Some(slice), is_measured).await },
            ))
        };
        let mut transfer = Transfer::new(slicing, Vec::from_iter(std::iter::once(0..file.size)));
        let mut fetches = VecDeque::new();
        let mut worst = Served::Hit;
        let mut knows_length = false;
        while !transfer.is_done() && worst != Served::Error {
            fetches.extend(std::iter::from_fn(|| transfer.poll_piece(|| knows_length)).map(start));
            let began = self.clock.now();
            let served = poll_fn(|cx| {
                for fetch in &mut fetches {
                    if let Fetch::Running(running) = fetch
                        && let Poll::Ready(served) = running.as_mut().poll(cx)
                    {
                        *fetch = Fetch::Done(served);
                    }
                }
                match fetches.pop_front_if(|it| matches!(it, Fetch::Done(_))) {
                    Some(Fetch::Done(served)) => Poll::Ready(served),
                    _ => Poll::Pending,
                }
            })
            .await;
            knows_length = true;
            worst = if served == Served::Hit { worst } else { served };
            transfer.handle_sent(Pace { for_cache: self.clock.now() - began, ..Pace::default() });
        }
        // A fetch that was dropped would stay counted at its cache.
        for fetch in fetches {
            if let Fetch::Running(running) = fetch {
                running.await;
            }
        }
        worst
    }
}
