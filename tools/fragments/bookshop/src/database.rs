//! The shop's changing data: a file for each record, behind a delay that simulates a real database.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::Semaphore;

use crate::catalogue::Book;
use crate::visitor::Visitor;

/// A record's name is both its file's name and its dependency for the monitor.
pub enum Record<'a> {
    Price(Book),
    Review(Book),
    Name(&'a Visitor),
    Basket(&'a Visitor),
}

impl Display for Record<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Price(book) => write!(f, "price-{}", book.0),
            Self::Review(book) => write!(f, "review-{}", book.0),
            Self::Name(visitor) => write!(f, "name-{visitor}"),
            Self::Basket(visitor) => write!(f, "basket-{visitor}"),
        }
    }
}

pub struct Database {
    folder: PathBuf,
    query_time: Duration,
    workers: Semaphore,
}

impl Database {
    pub fn open(
        folder: PathBuf,
        query_time: Duration,
        workers: NonZeroUsize,
    ) -> anyhow::Result<Self> {
        let made = std::fs::create_dir_all(&folder);
        made.with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(Self {
            folder,
            query_time,
            workers: Semaphore::new(workers.get().min(Semaphore::MAX_PERMITS)),
        })
    }

    /// One query. A record that was never written is empty.
    pub async fn read(&self, records: &[Record<'_>]) -> io::Result<Vec<String>> {
        let _worker = self.workers.acquire().await;
        let read = |record: &Record<'_>| match std::fs::read_to_string(self.path(record)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
            outcome => outcome,
        };
        let values = records.iter().map(read).collect();
        if !self.query_time.is_zero() {
            tokio::time::sleep(self.query_time).await;
        }
        values
    }

    /// The write is atomic, so that no reader sees half of it.
    pub fn write(&self, record: &Record<'_>, value: &str) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(value.as_bytes())?;
        file.persist(self.path(record)).map(drop).map_err(Into::into)
    }

    fn path(&self, record: &Record<'_>) -> PathBuf {
        self.folder.join(record.to_string())
    }
}
