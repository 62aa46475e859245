//! A request log or a packet capture, reduced to which object was asked for when.
//! docs/reference/traces.md lists the formats.

mod capture;
mod datagrams;
mod input;
mod lines;
mod log;
mod tcp_flows;
mod times;

use std::collections::HashMap;
use std::io::{BufRead, ErrorKind};
use std::path::Path;
use std::time::Duration;

use anyhow::{bail, ensure};
pub use datagrams::{Datagram, Datagrams};

use crate::input::Input;

const FORMATS: &str = "the switch's access log, Squid's native log, the common or combined log, \
                       a table with a `url` column, a packet capture, or 32-bit ids";

/// The GET and HEAD requests of a file, in its order. There is at least one.
#[derive(Default)]
pub struct Trace {
    /// The format that was detected.
    pub format: &'static str,
    pub objects: Vec<Object>,
    pub requests: Vec<Request>,
    /// Notes for the user on what was left out.
    pub notes: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Object {
    /// The object's URL, path or id, as the file has it.
    pub name: Vec<u8>,
    /// The largest size that was seen. Smaller ones are errors, ranges and 304s.
    pub size: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Request {
    /// A position in [`Trace::objects`].
    pub object: u32,
    pub head_only: bool,
    /// The time since 1970, if the file gives one.
    pub time: Option<Duration>,
}

impl Trace {
    /// Reads up to `limit` requests. `-` is standard input.
    pub fn open(path: &Path, limit: u32) -> anyhow::Result<Self> {
        Self::read(Input::open(path)?, limit)
    }

    fn read(input: Input, limit: u32) -> anyhow::Result<Self> {
        let mut builder = TraceBuilder { limit: limit as usize, ..TraceBuilder::default() };
        let (format, ended) = match input {
            Input::Text(text) => ("a log", log::read(text, &mut builder)?),
            Input::Capture(capture) => {
                ("a packet capture", tcp_flows::read(capture, &mut builder)?)
            }
            Input::Ids(ids) => ("32-bit ids", read_ids(ids, &mut builder)?),
        };
        let TraceBuilder { numbers, other_methods, mut trace, .. } = builder;
        ensure!(!trace.requests.is_empty(), "it has no GET or HEAD request; give {FORMATS}");
        if other_methods > 0 {
            trace.notes.push(format!("requests left out as neither GET nor HEAD: {other_methods}"));
        }
        if !ended {
            trace.notes.push(format!("only the first {limit} requests are used; see --limit"));
        }
        for (name, number) in numbers {
            trace.objects[number as usize].name = name;
        }
        Ok(Self { format, ..trace })
    }
}

/// A trace as it is being read. Each format's reader says whether its input ended within the limit.
#[derive(Default)]
struct TraceBuilder {
    limit: usize,
    numbers: HashMap<Vec<u8>, u32>,
    other_methods: usize,
    trace: Trace,
}

impl TraceBuilder {
    fn is_full(&self) -> bool {
        self.trace.requests.len() >= self.limit
    }

    fn requests_seen(&self) -> usize {
        self.trace.requests.len() + self.other_methods
    }

    /// Adds a request. Returns its object if the response's size would be the object's size.
    fn add(&mut self, method: &[u8], name: &[u8], time: Option<Duration>) -> Option<u32> {
        let head_only = method == b"HEAD";
        if !head_only && method != b"GET" {
            self.other_methods += 1;
            return None;
        }
        let Trace { objects, requests, .. } = &mut self.trace;
        let object = self.numbers.get(name).copied().unwrap_or_else(|| {
            self.numbers.insert(name.to_vec(), objects.len() as u32);
            objects.push(Object::default());
            objects.len() as u32 - 1
        });
        requests.push(Request { object, head_only, time });
        (!head_only).then_some(object)
    }

    fn note_size(&mut self, object: Option<u32>, size: u64) {
        if let Some(object) = object.filter(|_| size > 0) {
            let known = &mut self.trace.objects[object as usize].size;
            *known = Some(size).max(*known);
        }
    }
}

fn read_ids(mut ids: impl BufRead, builder: &mut TraceBuilder) -> anyhow::Result<bool> {
    while !builder.is_full() && !ids.fill_buf()?.is_empty() {
        let mut id = [0; 4];
        match ids.read_exact(&mut id) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                bail!("it is not text, nor whole 32-bit ids; give {FORMATS}")
            }
            outcome => outcome?,
        }
        builder.add(b"GET", u32::from_be_bytes(id).to_string().as_bytes(), None);
    }
    Ok(ids.fill_buf()?.is_empty())
}

#[cfg(test)]
mod tests;
