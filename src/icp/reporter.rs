use std::sync::Arc;
use std::time::{Duration, Instant};

use super::link::{Envelope, Epoch, Link, ReplayWindow};
use super::message::{AckStatus, Message};
use super::transfer::Transfer;
use super::{Rejection, SharedKey, Workload};
use crate::digest::Digest;

/// No chunks are sent once the switch has been silent this long, until it is heard again.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// A cache's end of the link to one switch. It answers polls and keeps the switch's copy of the
/// digest current. It sends nothing until it is asked.
#[derive(Debug)]
pub struct Reporter {
    link: Link,
    /// The epoch of the next session. A switch must echo it, which a replayed datagram cannot do.
    next_epoch: Epoch,
    session: Option<Session>,
    latest: Option<Arc<Digest>>,
    answer: Option<Vec<u8>>,
}

#[derive(Debug)]
struct Session {
    epoch: Epoch,
    switch: Epoch,
    replays: ReplayWindow,
    last_heard: Instant,
    rtt: Duration,
    updates: u32,
    transfer: Option<Transfer>,
    /// The digest that the switch holds, and the update that made it.
    installed: Option<(u32, Arc<Digest>)>,
    /// Whether the latest digest has yet to be offered.
    behind: bool,
}

impl Reporter {
    /// `seed` must be random, and new for every reporter.
    pub fn new(key: Option<SharedKey>, seed: u64) -> Self {
        let next_epoch = Epoch::from_seed(seed);
        Self { link: Link::new(key), next_epoch, session: None, latest: None, answer: None }
    }

    /// Sets the digest that the switch should hold. An update under way finishes first.
    pub fn publish(&mut self, digest: Arc<Digest>) {
        if self.latest.as_ref() != Some(&digest) {
            self.latest = Some(digest);
            self.session.iter_mut().for_each(|session| session.behind = true);
        }
    }

    /// Takes a datagram from the switch. A poll is answered with `workload`.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        datagram: &[u8],
        workload: Workload,
    ) -> Result<(), Rejection> {
        let envelope = self.link.open(datagram)?;
        let session = self.session.as_mut().filter(|session| session.switch == envelope.from);
        match (envelope.message, session) {
            (Message::Query { number, rtt }, mut session) => {
                if let Some(session) = &mut session {
                    session.replays.admit(envelope.sequence)?;
                }
                // A switch that has moved to another epoch has dropped everything that this session
                // sent.
                let (epoch, outcome) = match session.filter(|session| session.epoch == envelope.to)
                {
                    Some(session) => {
                        session.last_heard = now;
                        session.rtt = rtt;
                        (session.epoch, Ok(()))
                    }
                    None => self.handle_handshake(now, &envelope, rtt),
                };
                let answer = Message::Answer { number, workload };
                self.answer = self.link.seal(epoch, envelope.from, answer);
                outcome
            }
            (Message::Ack { update, status, first_missing, arrived }, Some(session))
                if session.epoch == envelope.to =>
            {
                session.replays.admit(envelope.sequence)?;
                session.last_heard = now;
                session.handle_ack(update, status, first_missing, arrived);
                Ok(())
            }
            (Message::Ack { .. }, _) => Err(Rejection::Stale),
            _ => Err(Rejection::Unsupported),
        }
    }

    /// The next datagram for the switch.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        if let Some(answer) = self.answer.take() {
            return Some(answer);
        }
        let session =
            self.session.as_mut().filter(|session| now < session.last_heard + SILENCE_TIMEOUT)?;
        if session.behind && session.transfer.is_none() {
            session.start_transfer(now, self.latest.clone()?);
        }
        let chunk = session.transfer.as_mut()?.poll_chunk(now, session.rtt)?;
        self.link.seal(session.epoch, session.switch, chunk)
    }

    /// When to call [`Self::poll_transmit`] again, once it has given `None` at `now`.
    pub fn next_wakeup(&self, now: Instant) -> Option<Instant> {
        let session =
            self.session.as_ref().filter(|session| now < session.last_heard + SILENCE_TIMEOUT)?;
        session.transfer.as_ref()?.next_due(session.rtt)
    }

    /// Handles a poll from outside the session, and returns the epoch to answer with. Even a stale
    /// poll is answered, because that is how a switch learns that this end has restarted.
    fn handle_handshake(
        &mut self,
        now: Instant,
        poll: &Envelope<'_>,
        rtt: Duration,
    ) -> (Epoch, Result<(), Rejection>) {
        let epoch = self.next_epoch;
        if poll.to == epoch {
            self.next_epoch = epoch.next();
            self.session = Some(Session {
                epoch,
                switch: poll.from,
                replays: ReplayWindow::after(poll.sequence),
                last_heard: now,
                rtt,
                updates: 0,
                transfer: None,
                installed: None,
                behind: true,
            });
        }
        let current = poll.to == epoch || poll.to == Epoch::UNKNOWN;
        (epoch, if current { Ok(()) } else { Err(Rejection::Stale) })
    }
}

impl Session {
    fn start_transfer(&mut self, now: Instant, digest: Arc<Digest>) {
        self.updates = self.updates.saturating_add(1);
        let base = self.installed.as_ref().map(|(number, digest)| (*number, &**digest));
        self.transfer = Some(Transfer::new(now, self.updates, digest, base));
        self.behind = false;
    }

    fn handle_ack(&mut self, update: u32, status: AckStatus, first_missing: u32, arrived: &[u8]) {
        let Some(mut transfer) = self.transfer.take_if(|it| it.update.number == update) else {
            return;
        };
        match status {
            AckStatus::Receiving => {
                transfer.handle_ack(first_missing, arrived);
                self.transfer = Some(transfer);
            }
            AckStatus::Installed => self.installed = Some((update, transfer.digest)),
            // Refused changes are resent as a whole digest. A refused whole digest is not resent.
            AckStatus::Unusable | AckStatus::TooLarge => {
                self.installed = None;
                self.behind |= transfer.update.base.is_some();
            }
        }
    }
}
