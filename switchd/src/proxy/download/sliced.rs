//! Joins a file from its slices.

use std::cell::{Cell, OnceCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use lbl5::http::{RequestHead, byte_ranges};
use lbl5::route::CacheSet;
use lbl5::transfer::{self, Slicing, Transfer};

use super::joined::Joined;
use super::piece::{Piece, Reservation};
use super::{Download, Stop, head_of_fetches};
use crate::io::{Buffer, Phase, Watchdog};
use crate::proxy::part::Responder;
use crate::proxy::plan::Plan;
use crate::proxy::restate::{RestatedHead, limits_for};
use crate::proxy::{HeadOptions, Outcome, Proxy, ResponseWriter, Sending};
use crate::shared_slices::{Follower, Role};
use crate::upstream::Dial;

/// A piece, and the future that fetches and sends it.
struct Running<'a> {
    piece: Rc<Piece>,
    /// The position of the range that it begins, if it begins one.
    begins_range: Option<usize>,
    run: Pin<Box<dyn Future<Output = Result<(), Stop>> + 'a>>,
}

/// The first response, and the piece that is being fetched with it.
struct Opening<'a> {
    head: RestatedHead,
    responder: Responder,
    asked: Range<u64>,
    running: Running<'a>,
}

/// `None` if the response is no file that can be joined. The client has then been sent nothing, and
/// its request is to be forwarded as it is.
pub(in crate::proxy) async fn sliced<C: ResponseWriter, D: Dial>(
    proxy: &mut Proxy<'_, C, D>,
    received: Instant,
    head: &RequestHead<'_>,
    plan: &Plan<'_>,
    slicing: Slicing,
) -> Option<Outcome<D::Stream>> {
    let text = head_of_fetches(head, &["Accept-Encoding"]);
    let download = Download {
        context: proxy.context,
        connector: proxy.connector,
        client: proxy.downstream,
        plan,
        head: &RequestHead::parse(&text, limits_for(&text)).ok()??,
        slicing: Some(slicing).into(),
        has_mirrors: plan.keyed.as_ref()?.rule.has_mirrors(),
        version: OnceCell::new(),
        first_response: Cell::new(None),
    };
    download.serve(&mut proxy.watchdog, received, head, slicing).await
}

/// The bytes that the client will most likely need first, before the file's length is known.
fn first_bytes(head: &RequestHead<'_>, slicing: Slicing) -> Range<u64> {
    /// No file is as long, so a range that begins beyond half of this counts from the end.
    const ANY_LEN: u64 = 1 << 62;
    let ranges = head.fields.get("range").and_then(|value| byte_ranges(value, ANY_LEN));
    match (head.method, ranges.as_deref()) {
        ("GET", None) => slicing.range(0),
        ("GET", Some([first, ..])) if first.start < ANY_LEN / 2 => {
            first.start..first.end.min(slicing.range(slicing.index_of(first.start)).end)
        }
        _ => 0..1,
    }
}

impl<D: Dial> Download<'_, D> {
    async fn serve(
        &self,
        watchdog: &mut Watchdog<'_>,
        received: Instant,
        head: &RequestHead<'_>,
        slicing: Slicing,
    ) -> Option<Outcome<D::Stream>> {
        let context = self.context;
        let generation = context.generation;
        context.activity.enter(Phase::AwaitingUpstream, received);
        let bytes = first_bytes(head, slicing);
        let opening = match self.open(bytes.clone()).await {
            // Whether the client is told so depends on the file's length and its validators.
            Err(Stop::NoPart(416)) if bytes.start > 0 => self.open(0..1).await,
            opening => opening,
        };
        let opening = match opening {
            Ok(opening) => opening,
            Err(Stop::Refused(refusal)) => return Some(Outcome::Refused(refusal)),
            Err(stop @ (Stop::ClientGone | Stop::Stalled)) => return Some(self.finish(Err(stop))),
            Err(Stop::NoPart(_) | Stop::Changed | Stop::Cut) => return None,
        };
        let version = self.version.get()?;
        let selection = version.select(head.method, &head.fields);
        let mut joined = Joined::new(&opening.head.parse("GET")?, version.total(), selection);
        if head.method == "HEAD" {
            joined.ranges.clear();
        }
        let is_opening = |bytes: &Range<u64>| {
            *bytes == (opening.asked.start..opening.asked.end.min(version.total()))
        };
        let needs_more = joined.ranges.len() > 1 || joined.ranges.iter().any(|it| !is_opening(it));
        if needs_more && !version.is_provable() && !self.has_mirrors {
            return None;
        }
        generation.farm.note_size(self.plan.key_url().key(), version.total());

        let response = joined.head.parse(head.method)?;
        let Responder { reason, cache, was_hit } = opening.responder;
        let now = Instant::now();
        context.count_request(reason);
        context.log_route(reason, cache);
        context.record_response(received, now, &response, cache.is_some(), was_hit);
        context.activity.enter(Phase::Transferring, now);
        let via = context.listener.via.then_some(&*generation.via);
        let sending =
            self.client.write_head(&response, HeadOptions { via, fields: &[], must_close: false });
        drop(response);
        let result = async {
            self.unless_stalled(watchdog, sending).await?;
            self.send_body(watchdog, &joined, slicing, opening).await
        };
        Some(self.finish(result.await))
    }

    /// Begins to fetch these bytes, and waits for the head of their response.
    async fn open(&self, asked: Range<u64>) -> Result<Opening<'_>, Stop> {
        let mut running = self.start(asked.clone(), None, Role::Alone);
        let opened = poll_fn(|cx| {
            let polled = running.run.as_mut().poll(cx);
            match (self.first_response.take(), polled) {
                (Some(response), _) => Poll::Ready(Ok(response)),
                (None, polled) => polled.map(|ended| Err(ended.err().unwrap_or(Stop::Cut))),
            }
        });
        let (head, responder) = opened.await?;
        Ok(Opening { head, responder, asked, running })
    }

    fn start(
        &self,
        bytes: Range<u64>,
        reservation: Option<Reservation>,
        role: Role,
    ) -> Running<'_> {
        self.context.generation.metrics.slices.inc();
        let piece = Rc::new(Piece::new(bytes, reservation));
        let own = piece.clone();
        let follower = match role {
            Role::Leader(leader) => {
                piece.lead(leader);
                None
            }
            Role::Follower(follower) => Some(follower),
            Role::Alone => None,
        };
        let run = Box::pin(async move {
            if let Some(follower) = follower {
                self.follow(follower, &own).await;
            }
            self.run(&own, CacheSet::default()).await
        });
        Running { piece, begins_range: None, run }
    }

    /// Only a whole slice that is fetched ahead is shared, since all of it must be held in memory.
    fn role_for(&self, piece: &transfer::Piece, slicing: Slicing, total: u64) -> Role {
        let whole = slicing.range(piece.slice);
        if piece.bytes != (whole.start..whole.end.min(total)) || piece.begins_range.is_some() {
            return Role::Alone;
        }
        let key = slicing.key(self.plan.key_url(), piece.slice);
        self.context.generation.shared_slices.join(key, self.context.listener.excluded)
    }

    /// The piece is left as it is, unless the leader's slice is of this download's version.
    async fn follow(&self, follower: Follower, piece: &Piece) {
        let Some(slice) = follower.slice().await.filter(|it| self.accepts(&it.version)) else {
            return;
        };
        if !slice.was_hit {
            self.note_miss();
        }
        self.context.generation.metrics.shared_slices.inc_by(piece.try_fill(slice).into());
    }

    async fn send_body<'s>(
        &'s self,
        watchdog: &mut Watchdog<'_>,
        joined @ Joined { ranges, delimiters, .. }: &Joined,
        slicing: Slicing,
        Opening { asked, running, .. }: Opening<'s>,
    ) -> Result<(), Stop> {
        let total = self.version.get().map_or(0, |it| it.total());
        let mut opening = Some(running);
        let mut transfer = Transfer::new(slicing, ranges.clone());
        let mut queue = VecDeque::new();
        let mut current_range = 0;
        loop {
            let mut reservation = None;
            while let Some(next) = transfer.poll_piece(|| {
                reservation = Reservation::take(self.context.generation, slicing.size());
                reservation.is_some()
            }) {
                let begun =
                    opening.take().filter(|_| next.bytes == (asked.start..asked.end.min(total)));
                let running = begun.unwrap_or_else(|| {
                    let role = reservation
                        .as_ref()
                        .map_or(Role::Alone, |_| self.role_for(&next, slicing, total));
                    self.start(next.bytes.clone(), reservation.take(), role)
                });
                if let Some(delimiter) = next.begins_range.and_then(|range| delimiters.get(range)) {
                    running.piece.prepend(delimiter);
                }
                queue.push_back(Running { begins_range: next.begins_range, ..running });
            }
            let Some(Running { piece, begins_range, mut run }) = queue.pop_front() else { break };
            current_range = begins_range.unwrap_or(current_range);
            let all = poll_fn(|cx| {
                let polled = run.as_mut().poll(cx);
                // None of these can end before its turn.
                queue.iter_mut().for_each(|later| _ = later.run.as_mut().poll(cx));
                polled
            });
            let sent = self.take_turn(watchdog, &piece, pin!(all)).await;
            if let Err(Stop::NoPart(200)) = sent {
                queue.clear();
                self.send_unsliced(watchdog, joined, current_range, piece.missing().start).await?;
                break;
            }
            transfer.handle_sent(sent?);
        }
        if let Some(last) = delimiters.last() {
            self.unless_stalled(watchdog, self.client.write(Buffer::copy_of(last))).await?;
        }
        Ok(())
    }

    /// The origin has begun to ignore ranges, and would send the file from its start for each slice.
    /// This sends the rest, from `offset` in the range at position `first`, with one fetch a range.
    async fn send_unsliced(
        &self,
        watchdog: &mut Watchdog<'_>,
        joined: &Joined,
        first: usize,
        offset: u64,
    ) -> Result<(), Stop> {
        self.slicing.set(None);
        for (position, range) in joined.ranges.iter().enumerate().skip(first) {
            let start = if position == first { offset } else { range.start };
            let piece = Piece::new(start..range.end, None);
            joined
                .delimiters
                .get(position)
                .filter(|_| position > first)
                .inspect(|it| piece.prepend(it));
            self.take_turn(watchdog, &piece, pin!(self.run(&piece, CacheSet::default()))).await?;
        }
        Ok(())
    }

    async fn unless_stalled(
        &self,
        watchdog: &mut Watchdog<'_>,
        mut sending: Sending<'_>,
    ) -> Result<(), Stop> {
        let deadline = Instant::now() + self.context.generation.config.limits.stall_timeout;
        Ok(watchdog.guard(|| deadline, Pin::new(&mut sending)).await.ok_or(Stop::Stalled)??)
    }
}
