//! The access log. Workers add lines to a bounded backlog, and a thread of its own writes them, so
//! a full disk or a slow reader costs lines and never time.

mod entry;
mod writer;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
pub use entry::{Entry, Outcome};
use prometheus::IntCounter;

use self::writer::Writer;
use crate::config::{Config, LogFormat};
use crate::{StartError, sys};

pub struct AccessLog {
    /// Not the config's, or a long download would be logged in a file that was rotated away.
    open: ArcSwapOption<(Writer, LogFormat)>,
    dropped: IntCounter,
}

pub fn open(config: &Config) -> Result<Option<(File, LogFormat)>, StartError> {
    let Some(log) = &config.access_log else { return Ok(None) };
    let file = match log.path == Path::new("-") {
        true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        false => sys::open_to_append(&log.path),
    };
    let file = file.map_err(|source| StartError::AccessLog { path: log.path.clone(), source })?;
    Ok(Some((file, log.format)))
}

impl AccessLog {
    pub fn new(dropped: IntCounter) -> Self {
        Self { open: ArcSwapOption::empty(), dropped }
    }

    /// The old file still gets the lines that were meant for it.
    pub fn replace(&self, file: Option<(File, LogFormat)>) -> io::Result<()> {
        let start = |(file, format)| {
            io::Result::Ok(Arc::new((Writer::start(file, self.dropped.clone())?, format)))
        };
        self.open.store(file.map(start).transpose()?);
        Ok(())
    }

    pub fn is_flushed(&self) -> bool {
        self.open.load().as_deref().is_none_or(|(writer, _)| writer.is_idle())
    }

    fn add(&self, entry: &Entry) {
        if let Some((writer, format)) = self.open.load().as_deref() {
            writer.add(&entry.line(*format));
        }
    }
}
