//! A request log, reduced to which object was asked for when.

mod input;
mod lines;

use std::collections::HashMap;
use std::io::{BufRead, Read};

use anyhow::{Context, bail, ensure};
use http::Method;

use self::input::Input;
use self::lines::{Columns, Logged};
use crate::{Options, content};

const MAX_LINE_LEN: u64 = 1 << 20;
const FORMATS: &str =
    "Squid's native log, the common or combined log, a table with a `url` column, or 32-bit ids";

#[derive(Default)]
pub struct Trace {
    /// Each object's path at the stand-in origin.
    paths: Vec<String>,
    /// The object, and whether only its head was asked for.
    requests: Vec<(u32, bool)>,
    notes: Vec<String>,
}

/// A trace as it is being read.
#[derive(Default)]
struct Reading {
    numbers: HashMap<Vec<u8>, u32>,
    /// The largest size logged for each object: the others are errors, parts and 304s.
    sizes: Vec<u64>,
    trace: Trace,
}

impl Trace {
    pub fn open(options: &Options) -> anyhow::Result<Self> {
        Self::read(Input::open(&options.trace)?, options)
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn objects(&self) -> usize {
        self.paths.len()
    }

    /// What the user should know was left out.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    pub fn request(&self, index: usize) -> Option<(Method, &str)> {
        let &(object, head_only) = self.requests.get(index)?;
        Some((if head_only { Method::HEAD } else { Method::GET }, &self.paths[object as usize]))
    }

    fn read(input: Input, options: &Options) -> anyhow::Result<Self> {
        let (mut reading, limit) = (Reading::default(), options.limit as usize);
        let ended = match input {
            Input::Text(text) => reading.read_lines(text, limit)?,
            Input::Ids(ids) => reading.read_ids(ids, limit)?,
        };
        let Reading { numbers, sizes, mut trace } = reading;
        ensure!(!trace.requests.is_empty(), "it has no GET or HEAD request; give {FORMATS}");
        if !ended {
            trace.notes.push(format!("only the first {limit} requests are replayed; see --limit"));
        }
        trace.paths = vec![String::new(); sizes.len()];
        for (name, number) in numbers {
            let size = Some(sizes[number as usize])
                .filter(|&size| size > 0)
                .unwrap_or(options.default_size.as_u64());
            trace.paths[number as usize] =
                content::path(size.min(options.max_size.as_u64()), &name);
        }
        Ok(trace)
    }
}

impl Reading {
    fn add(&mut self, name: &[u8], size: u64, head_only: bool) {
        let number = self.numbers.get(name).copied().unwrap_or_else(|| {
            self.numbers.insert(name.to_vec(), self.sizes.len() as u32);
            self.sizes.push(0);
            self.sizes.len() as u32 - 1
        });
        self.sizes[number as usize] = size.max(self.sizes[number as usize]);
        self.trace.requests.push((number, head_only));
    }

    /// True if the input ended before the limit was passed.
    fn read_ids(&mut self, mut ids: impl BufRead, limit: usize) -> anyhow::Result<bool> {
        while self.trace.len() < limit && !ids.fill_buf()?.is_empty() {
            let mut id = [0; 4];
            ids.read_exact(&mut id)
                .with_context(|| format!("it is not text, nor whole 32-bit ids; give {FORMATS}"))?;
            self.add(u32::from_be_bytes(id).to_string().as_bytes(), 0, false);
        }
        Ok(ids.fill_buf()?.is_empty())
    }

    fn read_lines(&mut self, mut text: impl BufRead, limit: usize) -> anyhow::Result<bool> {
        let (mut columns, mut buffer) = (None, Vec::new());
        let (mut other_methods, mut unreadable, mut first_unreadable) = (0usize, 0usize, None);
        for number in 1u64.. {
            buffer.clear();
            if self.trace.len() == limit
                || (&mut text).take(MAX_LINE_LEN).read_until(b'\n', &mut buffer)? == 0
            {
                break;
            }
            ensure!(
                buffer.len() < MAX_LINE_LEN as usize,
                "line {number} is over 1 MiB long; give {FORMATS}"
            );
            let line = buffer.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&buffer);
            if line.iter().all(|byte| b" \t\r\n,;".contains(byte)) || line.starts_with(b"#") {
                continue;
            }
            if let Some(header) = Columns::of_header(line) {
                columns = Some(header);
                continue;
            }
            match columns.as_ref().map_or_else(|| Logged::parse(line), |columns| columns.row(line))
            {
                Some(Logged { method: b"GET", url, size }) => self.add(url, size, false),
                Some(Logged { method: b"HEAD", url, .. }) => self.add(url, 0, true),
                Some(_) => other_methods += 1,
                None => {
                    unreadable += 1;
                    first_unreadable.get_or_insert_with(|| {
                        let start = &line.trim_ascii()[..line.trim_ascii().len().min(100)];
                        format!("line {number}: {:?}", String::from_utf8_lossy(start))
                    });
                }
            }
        }
        if let Some(first) = first_unreadable {
            if unreadable > self.trace.len() + other_methods {
                bail!(
                    "most of its lines are in no known format; give {FORMATS}. The first is {first}"
                );
            }
            self.trace
                .notes
                .push(format!("lines left out as unreadable: {unreadable}; the first is {first}"));
        }
        if other_methods > 0 {
            self.trace
                .notes
                .push(format!("lines left out as neither GET nor HEAD: {other_methods}"));
        }
        Ok(text.fill_buf()?.is_empty())
    }
}

#[cfg(test)]
mod tests;
