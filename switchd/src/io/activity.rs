use std::cell::Cell;
use std::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Between requests.
    Idle,
    /// Reading a head, or waiting for the client to close.
    AwaitingClient,
    AwaitingUpstream,
    Transferring,
    Tunnelling,
}

/// What a client's connection is doing. Timeouts and load shedding both go by this.
pub struct Activity {
    pub phase: Cell<Phase>,
    /// When the phase began, or when bytes last moved in it.
    pub progress: Cell<Instant>,
}

impl Activity {
    pub fn new(now: Instant) -> Self {
        Self { phase: Cell::new(Phase::Idle), progress: Cell::new(now) }
    }

    pub fn enter(&self, phase: Phase, now: Instant) {
        self.phase.set(phase);
        self.progress.set(now);
    }
}
