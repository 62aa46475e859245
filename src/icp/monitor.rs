use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::link::{Envelope, Epoch, Link, ReplayWindow};
use super::message::Message;
use super::reception::{ACK_DELAY, Reception};
use super::{Rejection, SharedKey, Workload};
use crate::digest::Digest;

/// This many unanswered polls in a row mark a reporter down.
const MISSED_POLLS: usize = 2;

/// An answer to any of this many latest polls still counts, however slow the link is.
const REMEMBERED_POLLS: usize = 32;

const MAX_EVENTS: usize = 64;

/// How a [`Monitor`] behaves.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MonitorSettings {
    /// The time between workload polls.
    pub poll_interval: Duration,
    /// The size of the largest digest that is accepted.
    pub max_digest_bytes: u32,
    /// The shared key that every datagram must be signed with.
    pub key: Option<SharedKey>,
}

impl Default for MonitorSettings {
    fn default() -> Self {
        Self { poll_interval: Duration::from_millis(250), max_digest_bytes: 64 << 20, key: None }
    }
}

/// What a [`Monitor`] has learned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A poll was answered, so the reporter is up.
    Answered {
        /// How busy the cache is.
        workload: Workload,
        /// The smoothed round-trip time.
        rtt: Duration,
    },
    /// The reporter has stopped answering.
    Silent,
    /// The reporter has a new epoch. Nothing that it said before still holds.
    Restarted,
    /// A digest arrived whole, and replaces the last.
    Digest(Arc<Digest>),
    /// A digest exceeded the size limit. The previous digest is out of date, and nothing replaces
    /// it.
    DigestTooLarge,
}

/// A switch's end of the link to one cache. It polls the workload, measures the round trip and
/// takes in digests.
#[derive(Debug)]
pub struct Monitor {
    settings: MonitorSettings,
    link: Link,
    epoch: Epoch,
    session: Option<Session>,
    polls: u32,
    /// The numbers and times of the polls sent since the last answered one.
    unanswered: VecDeque<(u32, Instant)>,
    next_poll: Instant,
    silent: bool,
    rtt: Option<Duration>,
    events: VecDeque<Event>,
}

#[derive(Debug)]
struct Session {
    reporter: Epoch,
    replays: ReplayWindow,
    reception: Reception,
}

impl Monitor {
    /// `seed` must be random, and new for every monitor.
    pub fn new(now: Instant, settings: MonitorSettings, seed: u64) -> Self {
        Self {
            link: Link::new(settings.key.clone()),
            settings,
            epoch: Epoch::from_seed(seed),
            session: None,
            polls: 0,
            unanswered: VecDeque::new(),
            next_poll: now,
            silent: false,
            rtt: None,
            events: VecDeque::new(),
        }
    }

    /// Takes a datagram from the reporter.
    pub fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Rejection> {
        let envelope = self.link.open(datagram)?;
        if envelope.to != self.epoch {
            return Err(Rejection::Stale);
        }
        let mut session = self.session.as_mut().filter(|session| session.reporter == envelope.from);
        if let Some(session) = &mut session {
            session.replays.admit(envelope.sequence)?;
        }
        match (envelope.message, session) {
            (Message::Answer { number, workload }, _) => {
                self.handle_answer(now, &envelope, number, workload)
            }
            (Message::Chunk { update, index, data }, Some(session)) => {
                let limit = self.settings.max_digest_bytes;
                if let Some(event) =
                    session.reception.handle_chunk(now, update, index, data, limit)?
                {
                    self.emit(event);
                }
                Ok(())
            }
            (Message::Chunk { .. }, None) => Err(Rejection::Stale),
            _ => Err(Rejection::Unsupported),
        }
    }

    /// The next datagram for the reporter. A large digest is installed over several of these calls.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        if let Some(event) =
            self.session.as_mut().and_then(|session| session.reception.install(now))
        {
            self.emit(event);
        }
        if now >= self.next_poll {
            return self.poll_workload(now);
        }
        let session = self.session.as_mut()?;
        let (update, status, (first_missing, arrived)) = session.reception.poll_ack(now)?;
        let ack = Message::Ack { update, status, first_missing, arrived: &arrived };
        self.link.seal(self.epoch, session.reporter, ack)
    }

    /// The next event. Drain the events after each call that takes `now`.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When to call [`Self::poll_transmit`] again.
    pub fn next_wakeup(&self) -> Instant {
        let due = self.session.as_ref().and_then(|session| session.reception.next_due());
        due.map_or(self.next_poll, |due| due.min(self.next_poll))
    }

    fn poll_workload(&mut self, now: Instant) -> Option<Vec<u8>> {
        let rtt = self.rtt.unwrap_or_default();
        let timeout = self.settings.poll_interval.max(2 * rtt);
        let missed = self.unanswered.iter().filter(|(_, sent)| *sent + timeout <= now).count();
        if !self.silent && (missed >= MISSED_POLLS || self.unanswered.len() == REMEMBERED_POLLS) {
            self.silent = true;
            self.emit(Event::Silent);
        }
        if self.unanswered.len() == REMEMBERED_POLLS {
            self.unanswered.pop_front();
        }
        self.polls = self.polls.wrapping_add(1);
        self.unanswered.push_back((self.polls, now));
        self.next_poll = now + self.settings.poll_interval;
        let reporter = self.session.as_ref().map_or(Epoch::UNKNOWN, |session| session.reporter);
        self.link.seal(self.epoch, reporter, Message::Query { number: self.polls, rtt })
    }

    /// An answer to an open poll cannot be a replay, so only such an answer may bring a new epoch.
    fn handle_answer(
        &mut self,
        now: Instant,
        envelope: &Envelope<'_>,
        number: u32,
        workload: Workload,
    ) -> Result<(), Rejection> {
        let position = self.unanswered.iter().position(|&(open, _)| open == number);
        let answered = position.and_then(|position| self.unanswered.drain(..=position).next_back());
        let (_, sent) = answered.ok_or(Rejection::Stale)?;

        if self.session.as_ref().is_none_or(|session| session.reporter != envelope.from) {
            if self.session.replace(Session::new(envelope)).is_some() {
                self.emit(Event::Restarted);
            }
            // The reporter sends no digest until its epoch is echoed.
            self.next_poll = now;
        }
        // A delay is more often a busy process than a longer path, so the estimate rises slowly.
        let sample = now.saturating_duration_since(sent);
        let rtt = match self.rtt {
            Some(rtt) if sample > rtt => (rtt * 7 + sample.min(4 * rtt + ACK_DELAY)) / 8,
            Some(rtt) => (rtt + sample) / 2,
            None => sample,
        };
        self.rtt = Some(rtt);
        self.silent = false;
        self.emit(Event::Answered { workload, rtt });
        Ok(())
    }

    fn emit(&mut self, event: Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }
}

impl Session {
    fn new(first: &Envelope<'_>) -> Self {
        Self {
            reporter: first.from,
            replays: ReplayWindow::after(first.sequence),
            reception: Reception::new(),
        }
    }
}
