//! One response that is made of several fetches: a file that is joined from slices, or the rest of
//! a body that a cache has cut. docs/concepts/large-downloads.md gives the rules.
//!
//! Each fetch is a request of its own, with all the usual failover. Its client is a [`receiver`],
//! which checks the version and hands the bytes to its [`piece`]. A piece keeps them until its turn,
//! and then sends them on. [`sliced`] runs the pieces that [`lbl5::transfer`] plans, under the head
//! that [`joined`] writes. [`resume`] runs just one.

mod joined;
mod piece;
mod receiver;
mod resume;
mod sliced;

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Instant;

use lbl5::http::{Representation, RequestEdits, RequestHead};
use lbl5::route::{CacheSet, Slice};
use lbl5::transfer::{Pace, Slicing};
pub(super) use resume::{Interrupted, resume};
pub(super) use sliced::sliced;

use self::piece::Piece;
use self::receiver::{Receiver, Rejection};
use super::forward::Forwarder;
use super::part::{Part, Responder};
use super::plan::Plan;
use super::request::{FollowUp, Request};
use super::restate::{RestatedHead, without};
use super::{Connector, Context, Outcome, Proxy, ResponseWriter, redirects};
use crate::io::{RelayError, Watchdog};
use crate::outcome::Refusal;
use crate::telemetry::{Limit, RequestLog};
use crate::upstream::Dial;

/// A piece is given up after so many fetches that brought less than [`HEADWAY`].
const MAX_FUTILE_FETCHES: u32 = 4;
const HEADWAY: u64 = 16 * 1024;

/// The switch applies these to the whole, so no fetch has them.
const SELECTING_FIELDS: [&str; 6] =
    ["Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"];

struct Download<'a, D: Dial> {
    context: Context<'a>,
    connector: Connector<'a, D>,
    client: &'a dyn ResponseWriter,
    plan: &'a Plan<'a>,
    /// The head of each fetch, but for its `Range`.
    head: &'a RequestHead<'a>,
    /// `None` while the rest of the body is fetched in one piece.
    slicing: Cell<Option<Slicing>>,
    /// The slices may have come from different servers, each with entity tags of its own.
    has_mirrors: bool,
    /// What every piece must be a part of. The first response sets it.
    version: OnceCell<Representation>,
    first_response: Cell<Option<(RestatedHead, Responder)>>,
}

/// Why a piece cannot be had.
#[derive(Clone, Copy)]
enum Stop {
    /// A response with this status is no part of a file.
    NoPart(u16),
    Refused(Refusal),
    /// The file is no longer the one that the response began with.
    Changed,
    Cut,
    ClientGone,
    Stalled,
}

impl From<RelayError> for Stop {
    fn from(_: RelayError) -> Self {
        Self::ClientGone
    }
}

/// The client's head as a plain GET of the whole, with the fields that are `also_removed` left out.
fn head_of_fetches(head: &RequestHead<'_>, also_removed: &[&str]) -> Vec<u8> {
    let removed = Vec::from_iter(SELECTING_FIELDS.iter().chain(also_removed).copied().map(without));
    let mut edits = RequestEdits::default();
    edits.fields = &removed;
    edits.keep_proxy_credentials = true;
    let mut text = Vec::new();
    head.forward(&edits, &mut text);
    text.splice(..head.method.len(), *b"GET");
    text
}

impl<D: Dial> Download<'_, D> {
    /// Whether a response that has this version may be joined to the first.
    fn accepts(&self, version: &Representation) -> bool {
        self.version.get().is_none_or(|own| {
            own.is_same(version) || (self.has_mirrors && own.agrees_with_mirror(version))
        })
    }

    fn note_miss(&self) {
        self.context.log.note(|it| it.hit = it.hit.and(Some(false)));
    }

    /// Fetches a piece, and sends it in its turn. Once the download has had a first response, this
    /// ends no sooner than that turn.
    async fn run(&self, piece: &Piece, excluded: CacheSet) -> Result<(), Stop> {
        let fetched =
            if piece.missing().is_empty() { Ok(()) } else { self.fetch(piece, excluded).await };
        piece.stop_leading();
        // A fetch that was dropped in the middle of a send has left the body at an unknown place.
        if piece.is_sending() || self.version.get().is_none() {
            return fetched.and(Err(Stop::Cut));
        }
        piece.turn().await;
        piece.flush(self.context, self.client).await?;
        fetched
    }

    async fn fetch(&self, piece: &Piece, mut excluded: CacheSet) -> Result<(), Stop> {
        let generation = self.context.generation;
        let all = CacheSet::default().complement();
        let mut futile_fetches = 0;
        while futile_fetches < MAX_FUTILE_FETCHES {
            let before = piece.missing().start;
            let part = self.part_for(piece, excluded);
            let receiver = Receiver::new(self, piece, &part);
            let (outcome, tried) = self.forward(&receiver, piece, &part).await;
            if piece.missing().is_empty() {
                return Ok(());
            }
            futile_fetches += u32::from(piece.missing().start - before < HEADWAY);
            let cache = part.responder.get().cache;
            match (receiver.rejection(), cache) {
                (Some(Rejection::NotThroughParent), Some(index)) => {
                    generation.farm.cache(index).ask_by_range_for_a_time(Instant::now());
                }
                (Some(Rejection::OtherVersion), _) => {
                    generation.metrics.version_conflicts.inc();
                    // Slices of two versions would break every later download too.
                    if self.slicing.get().is_some() {
                        generation.invalidate(Instant::now(), self.plan.key_url());
                    }
                    cache.ok_or(Stop::Changed)?;
                    excluded = all;
                }
                (Some(Rejection::NoPart(_)), Some(_)) if self.version.get().is_some() => {
                    excluded = all
                }
                (Some(Rejection::NoPart(status)), _) => return Err(Stop::NoPart(status)),
                _ => match outcome {
                    Outcome::Refused(refusal) => return Err(Stop::Refused(refusal)),
                    Outcome::Sent => {}
                    Outcome::Cut if piece.is_sending() => break,
                    Outcome::Cut => {
                        generation.metrics.resumptions.inc();
                        self.context.log.note(|it| it.attempts += 1);
                        excluded = tried;
                    }
                    _ if self.client.is_gone() || piece.is_sending() => {
                        return Err(Stop::ClientGone);
                    }
                    _ => return Err(Stop::Stalled),
                },
            }
        }
        Err(Stop::Cut)
    }

    fn part_for(&self, piece: &Piece, excluded: CacheSet) -> Part {
        let file = self.plan.key_url();
        let mut bytes = piece.missing();
        let Some(slicing) = self.slicing.get() else {
            // Any other cache would fetch the file from its start.
            let holders = self.context.generation.farm.holders(Instant::now(), file.key());
            return Part::new(bytes, None, excluded.union(holders.complement()));
        };
        let index = slicing.index_of(bytes.start);
        if self.version.get().is_some_and(|it| it.total() == bytes.end) {
            bytes.end = slicing.range(index).end;
        }
        let slice = Slice { file: file.key(), key: slicing.key(file, index), index };
        Part::new(bytes, Some((slicing, slice)), excluded)
    }

    /// Also gives the caches that the next fetch should not go to.
    async fn forward(
        &self,
        receiver: &Receiver<'_, D>,
        piece: &Piece,
        part: &Part,
    ) -> (Outcome<D::Stream>, CacheSet) {
        let now = Instant::now();
        let context =
            Context { activity: &piece.activity, log: &RequestLog::default(), ..self.context };
        let request =
            Request { part: Some(part), ..Request::new(context, now, self.head, self.plan) };
        let timer = pin!(tokio::time::sleep(context.generation.config.limits.stall_timeout));
        let mut proxy = Proxy {
            context,
            downstream: receiver,
            connector: self.connector,
            queries: None,
            pinned: &mut None,
            watchdog: Watchdog(timer),
        };
        let mut outcome = Forwarder::new(&mut proxy, &request).run().await;
        if let Some(FollowUp::Redirect(redirect)) = request.follow_up.take().map(|it| *it) {
            let followed = Box::pin(redirects::follow(&mut proxy, &request, redirect)).await;
            outcome = followed.unwrap_or_else(Outcome::Refused);
        }
        let attempts = request.attempts.borrow();
        let has_failed_over = attempts.has_moved_on() && !matches!(outcome, Outcome::Cut);
        self.context.log.note(|it| it.attempts += u32::from(has_failed_over));
        (outcome, attempts.excluded())
    }

    /// Gives a piece its turn and waits for its `run`, which polls the pieces behind it too.
    async fn take_turn(
        &self,
        watchdog: &mut Watchdog<'_>,
        piece: &Piece,
        mut run: Pin<&mut (impl Future<Output = Result<(), Stop>> + ?Sized)>,
    ) -> Result<Pace, Stop> {
        let Context { generation, activity, .. } = self.context;
        let mut pace = Pace::default();
        let mut polled = Instant::now();
        let mut waits_for_client = false;
        piece.begin_turn(polled);
        poll_fn(|cx| {
            let now = Instant::now();
            let waited = now - std::mem::replace(&mut polled, now);
            *(if waits_for_client { &mut pace.for_client } else { &mut pace.for_cache }) += waited;
            if !waits_for_client {
                activity.progress.set(now);
            }
            if let Poll::Ready(result) = run.as_mut().poll(cx) {
                return Poll::Ready(result.map(|()| pace));
            }
            activity.progress.update(|own| own.max(piece.activity.progress.get()));
            waits_for_client = self.client.is_backed_up(cx);
            // A wait for a server has its fetch's own deadlines.
            let deadline = activity.progress.get() + generation.config.limits.stall_timeout;
            if waits_for_client && watchdog.poll_until(cx, deadline).is_ready() {
                generation.metrics.limits[Limit::StallTimeout].inc();
                return Poll::Ready(Err(Stop::Stalled));
            }
            Poll::Pending
        })
        .await
    }

    /// Ends a response whose head has been sent.
    fn finish(&self, result: Result<(), Stop>) -> Outcome<D::Stream> {
        let (outcome, error) = match result.and_then(|()| Ok(self.client.end()?)) {
            Ok(()) => (Outcome::Sent, None),
            Err(Stop::ClientGone) => (Outcome::Aborted, Some("client_gone")),
            Err(Stop::Stalled) => (Outcome::Aborted, Some("stalled")),
            Err(Stop::Changed) => (Outcome::Cut, Some("changed")),
            Err(Stop::NoPart(_) | Stop::Refused(_) | Stop::Cut) => (Outcome::Cut, Some("cut")),
        };
        self.context.log.note(|it| it.error = error);
        outcome
    }
}
