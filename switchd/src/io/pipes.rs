//! The pipes that bodies are spliced through. A transfer holds one only while bytes are in it.

use std::io;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::sys;

const WANTED_CAPACITY: usize = 1 << 20;

/// Past its quota a user gets pipes of two pages, and copying is faster than those.
const MIN_CAPACITY: usize = 64 << 10;

struct Ends {
    reader: OwnedFd,
    writer: OwnedFd,
    capacity: usize,
}

#[derive(Default)]
struct Pipes {
    idle: Vec<Ends>,
    open: usize,
    /// How many of the idle pipes nobody has needed since the last trim.
    unneeded: usize,
    /// The kernel refused a pipe since the last trim.
    refused: bool,
}

pub struct PipePool {
    limit: usize,
    pipes: Mutex<Pipes>,
}

impl PipePool {
    pub fn new(limit: usize) -> Self {
        Self { limit, pipes: Mutex::default() }
    }

    pub fn is_enabled(&self) -> bool {
        self.limit > 0
    }

    pub fn borrow(&self) -> Option<Pipe<'_>> {
        let mut pipes = self.pipes.lock();
        if pipes.idle.is_empty() && pipes.open < self.limit && !pipes.refused {
            match sys::pipe(WANTED_CAPACITY) {
                Ok((reader, writer, capacity)) if capacity >= MIN_CAPACITY => {
                    pipes.idle.push(Ends { reader, writer, capacity });
                    pipes.open += 1;
                }
                _ => pipes.refused = true,
            }
        }
        let ends = pipes.idle.pop()?;
        pipes.unneeded = pipes.unneeded.min(pipes.idle.len());
        Some(Pipe { pool: self, ends: Some(ends), held: 0 })
    }

    /// Closes the pipes that were not needed since the last call.
    pub fn trim(&self) {
        let pipes = &mut *self.pipes.lock();
        pipes.open -= pipes.idle.drain(..pipes.unneeded).count();
        pipes.unneeded = pipes.idle.len();
        pipes.refused = false;
    }
}

pub struct Pipe<'a> {
    pool: &'a PipePool,
    /// `None` only while it is dropped.
    ends: Option<Ends>,
    held: usize,
}

impl Pipe<'_> {
    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Takes up to `limit` bytes from the socket. The pipe must be empty, or "would block" could
    /// mean either the pipe or the socket.
    pub fn try_fill(&mut self, from: &TcpStream, limit: u64) -> io::Result<usize> {
        let ends = self.ends()?;
        let len = limit.min(ends.capacity as u64) as usize;
        self.held = from.try_io(Interest::READABLE, || sys::splice(from, &ends.writer, len))?;
        Ok(self.held)
    }

    pub fn try_drain(&mut self, to: &TcpStream) -> io::Result<()> {
        let ends = self.ends()?;
        self.held -= to.try_io(Interest::WRITABLE, || sys::splice(&ends.reader, to, self.held))?;
        Ok(())
    }

    fn ends(&self) -> io::Result<&Ends> {
        self.ends.as_ref().ok_or_else(|| io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for Pipe<'_> {
    fn drop(&mut self) {
        let mut pipes = self.pool.pipes.lock();
        // Bytes left in a pipe would turn up in someone else's body.
        match self.ends.take_if(|_| self.held == 0) {
            Some(ends) => pipes.idle.push(ends),
            None => pipes.open -= 1,
        }
    }
}
