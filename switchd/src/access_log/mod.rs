//! The access log. Workers add lines to a bounded backlog, and a thread of its own writes them, so
//! a full disk or a slow reader costs lines and never time.

mod entry;
mod writer;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
pub use entry::{Entry, Outcome};
use prometheus::IntCounter;

use self::writer::Writer;
use crate::config::{self, Config, LogFormat};
use crate::{StartError, sys};

pub struct AccessLog {
    /// Not the config's, or a long download would be logged in a file that was rotated away.
    open: ArcSwapOption<Open>,
    dropped: IntCounter,
}

struct Open {
    writer: Arc<Writer>,
    format: LogFormat,
    is_standard_output: bool,
}

impl AccessLog {
    pub fn new(dropped: IntCounter) -> Self {
        Self { open: ArcSwapOption::empty(), dropped }
    }

    /// The old file still gets the lines that were meant for it, and stays in use on an error.
    pub fn reopen(&self, config: &Config) -> Result<(), StartError> {
        let open = |log: &config::AccessLog| {
            let is_standard_output = log.path == Path::new("-");
            let writer = self.writer(&log.path, is_standard_output);
            let writer = writer
                .map_err(|source| StartError::AccessLog { path: log.path.clone(), source })?;
            Ok::<_, StartError>(Arc::new(Open { writer, format: log.format, is_standard_output }))
        };
        self.open.store(config.access_log.as_ref().map(open).transpose()?);
        Ok(())
    }

    pub fn is_flushed(&self) -> bool {
        self.open.load().as_deref().is_none_or(|open| open.writer.is_idle())
    }

    fn writer(&self, path: &Path, is_standard_output: bool) -> io::Result<Arc<Writer>> {
        let file = match self.open.load().as_deref() {
            _ if !is_standard_output => sys::open_to_append(path)?,
            // A write there can block for good, and each new writer would be one more stuck.
            Some(open) if open.is_standard_output => return Ok(open.writer.clone()),
            _ => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        Writer::start(file, self.dropped.clone()).map(Arc::new)
    }

    fn add(&self, entry: &Entry) {
        if let Some(Open { writer, format, .. }) = self.open.load().as_deref() {
            writer.add(&entry.line(*format));
        }
    }
}
