//! Receives one reporter's updates at the switch, from the first chunk of each to its digest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::assembly::Assembly;
use super::message::{AckStatus, Update};
use super::{Event, Rejection};
use crate::digest::{Decoder, Digest};

/// Chunks are acknowledged in batches of this many, or after the delay.
const ACK_BATCH: u32 = 8;
pub(super) const ACK_DELAY: Duration = Duration::from_millis(5);

/// The pause between two steps of decoding a digest.
const DECODE_PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(super) struct Reception {
    installed: Option<(u32, Arc<Digest>)>,
    /// The number of the newest update, which `stage` describes.
    update: u32,
    stage: Stage,
    chunks_since_ack: u32,
    ack_due: Option<Instant>,
}

#[derive(Debug)]
enum Stage {
    Receiving(Assembly),
    /// Nothing is acknowledged in this stage, so the reporter keeps asking how the update ended.
    Installing {
        decoder: Decoder,
        due: Instant,
    },
    Ended(AckStatus),
}

const UNUSABLE: Stage = Stage::Ended(AckStatus::Unusable);

impl Reception {
    pub fn new() -> Self {
        Self { installed: None, update: 0, stage: UNUSABLE, chunks_since_ack: 0, ack_due: None }
    }

    pub fn handle_chunk(
        &mut self,
        now: Instant,
        update: Update,
        index: u32,
        data: &[u8],
        max_len: u32,
    ) -> Result<Option<Event>, Rejection> {
        if update.number < self.update {
            return Err(Rejection::Stale);
        }
        let refusal = if update.number > self.update { self.begin(update, max_len) } else { None };
        match &mut self.stage {
            Stage::Receiving(assembly) if assembly.update != update => {
                return Err(Rejection::Malformed);
            }
            Stage::Receiving(assembly) => {
                assembly.insert(index, data);
                if assembly.is_whole() {
                    return Ok(self.begin_decoding(now));
                }
                self.chunks_since_ack += 1;
                let due = if self.chunks_since_ack < ACK_BATCH { now + ACK_DELAY } else { now };
                self.ack_due = Some(self.ack_due.map_or(due, |earlier| earlier.min(due)));
            }
            Stage::Installing { .. } => {}
            // The first acknowledgement may have been lost.
            Stage::Ended(_) => self.ack_due = Some(now),
        }
        Ok(refusal)
    }

    /// Does one step of decoding, if one is due.
    pub fn install(&mut self, now: Instant) -> Option<Event> {
        let Stage::Installing { decoder, due } = &mut self.stage else { return None };
        if now < *due {
            return None;
        }
        let outcome = decoder.advance();
        if matches!(outcome, Ok(None)) {
            *due = now + DECODE_PAUSE;
            return None;
        }
        self.stage = UNUSABLE;
        self.ack_due = Some(now);
        let digest = Arc::new(outcome.ok()??);
        self.stage = Stage::Ended(AckStatus::Installed);
        self.installed = Some((self.update, digest.clone()));
        Some(Event::Digest(digest))
    }

    /// The update's number, its status, and its [`Assembly::progress`].
    pub fn poll_ack(&mut self, now: Instant) -> Option<(u32, AckStatus, (u32, Vec<u8>))> {
        self.ack_due.take_if(|due| *due <= now)?;
        self.chunks_since_ack = 0;
        match &self.stage {
            Stage::Receiving(it) => Some((self.update, AckStatus::Receiving, it.progress())),
            Stage::Installing { .. } => None,
            Stage::Ended(status) => Some((self.update, *status, Default::default())),
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        match self.stage {
            Stage::Installing { due, .. } => Some(due),
            _ => self.ack_due,
        }
    }

    fn begin(&mut self, update: Update, max_len: u32) -> Option<Event> {
        self.update = update.number;
        if update.len > max_len {
            self.stage = Stage::Ended(AckStatus::TooLarge);
            self.installed = None;
            return Some(Event::DigestTooLarge);
        }
        let held = self.installed.as_ref().map(|(number, _)| *number);
        let has_base = update.base.is_none() || update.base == held;
        self.stage = if has_base { Stage::Receiving(Assembly::new(update)) } else { UNUSABLE };
        None
    }

    fn begin_decoding(&mut self, now: Instant) -> Option<Event> {
        self.ack_due = Some(now);
        let Stage::Receiving(assembly) = std::mem::replace(&mut self.stage, UNUSABLE) else {
            return None;
        };
        let base = self.installed.as_ref().map(|(_, digest)| &**digest);
        self.stage = Stage::Installing { decoder: assembly.into_decoder(base)?, due: now };
        self.install(now)
    }
}
