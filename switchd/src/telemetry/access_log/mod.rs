//! The access log. Workers add lines to a bounded backlog, and a thread of its own writes them, so
//! a full disk or a slow reader costs lines and never time.

mod entry;
mod writer;

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
pub use entry::RequestLog;
use prometheus::IntCounter;
use serde::Deserialize;

use self::entry::Entry;
use self::writer::Writer;
use crate::sys;

/// The `[access_log]` table of the config.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table in single brackets")]
pub struct AccessLogSettings {
    pub path: PathBuf,
    #[serde(default)]
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogFormat {
    #[default]
    Json,
    Squid,
}

pub struct AccessLog {
    /// The file is not tied to a generation, or a long download would be logged in a rotated file.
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

    /// The old file still gets the lines that are queued for it. On an error it stays in use.
    pub fn reopen(&self, settings: Option<&AccessLogSettings>) -> io::Result<()> {
        let open = |AccessLogSettings { path, format }: &AccessLogSettings| {
            let is_standard_output = path == Path::new("-");
            let writer = self.writer(path, is_standard_output)?;
            io::Result::Ok(Arc::new(Open { writer, format: *format, is_standard_output }))
        };
        self.open.store(settings.map(open).transpose()?);
        Ok(())
    }

    pub fn is_flushed(&self) -> bool {
        self.open.load().as_deref().is_none_or(|open| open.writer.is_idle())
    }

    fn writer(&self, path: &Path, is_standard_output: bool) -> io::Result<Arc<Writer>> {
        let file = match self.open.load().as_deref() {
            _ if !is_standard_output => sys::open_to_append(path)?,
            // A write to standard output can block for good, so reopening must not add another thread.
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
