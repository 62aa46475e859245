//! What the processes of one switch tell each other while a takeover has them both running.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lbl5::url::Url;
use tokio::sync::broadcast;

use crate::purge;
use crate::shared::Shared;

/// A listener that falls further behind is told everything again.
const BACKLOG: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Relative {
    Predecessor,
    Successor,
}

#[derive(Clone)]
pub enum News {
    Written(Arc<[u8]>),
    /// A slot of URLs that is kept off the caches for so long, for want of room to purge.
    Closed(u16, Duration),
    Drained(String),
    Undrained(String),
}

pub struct Kin {
    /// With whom it came from, who need not be told.
    news: broadcast::Sender<(News, Option<Relative>)>,
    has_predecessor: AtomicBool,
}

impl Default for Kin {
    fn default() -> Self {
        Self { news: broadcast::Sender::new(BACKLOG), has_predecessor: AtomicBool::new(false) }
    }
}

impl Kin {
    /// Calls `news` only if there is someone to tell.
    pub fn tell(&self, news: impl FnOnce() -> News) {
        if self.news.receiver_count() > 0 {
            let _ = self.news.send((news(), None));
        }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<(News, Option<Relative>)> {
        self.news.subscribe()
    }

    pub fn has_told_all(&self) -> bool {
        self.news.is_empty()
    }

    pub fn has_predecessor(&self) -> bool {
        self.has_predecessor.load(Relaxed)
    }

    pub fn set_has_predecessor(&self, is_running: bool) {
        self.has_predecessor.store(is_running, Relaxed);
    }
}

impl News {
    /// All that still holds.
    pub fn so_far(shared: &Shared) -> impl Iterator<Item = Self> + use<> {
        let drained = shared.farm.drained_names().into_iter().map(Self::Drained);
        let closed = shared.purges.closed_slots(Instant::now()).into_iter();
        let written = shared.purges.written_urls().into_iter().map(Self::Written);
        drained.chain(closed.map(|(slot, time)| Self::Closed(slot, time))).chain(written)
    }

    /// `None` for a word of a later release, too.
    pub fn read(word: &str, text: &str) -> Option<Self> {
        Some(match word {
            "written" => Self::Written(text.as_bytes().into()),
            "drained" => Self::Drained(text.into()),
            "undrained" => Self::Undrained(text.into()),
            "closed" => {
                let (slot, seconds) = text.split_once(' ')?;
                Self::Closed(
                    slot.parse().ok()?,
                    Duration::from_secs(seconds.parse::<u32>().ok()?.into()),
                )
            }
            _ => return None,
        })
    }

    pub fn word_and_text(&self) -> (&'static str, String) {
        match self {
            Self::Written(url) => ("written", String::from_utf8_lossy(url).into_owned()),
            Self::Closed(slot, time) => ("closed", format!("{slot} {}", time.as_secs())),
            Self::Drained(name) => ("drained", name.clone()),
            Self::Undrained(name) => ("undrained", name.clone()),
        }
    }

    /// Acts on it, and passes it along a chain of takeovers.
    pub fn take(self, shared: &Shared, from: Relative) {
        let Shared { farm, config, purges, kin, .. } = shared;
        let now = Instant::now();
        match &self {
            Self::Written(url) => Url::parse(url)
                .into_iter()
                .for_each(|url| purge::note_foreign_write(shared, now, url)),
            Self::Closed(slot, time) => purges.close_slot(*slot, now + *time),
            // This process's config may not have the cache.
            Self::Drained(name) => drop(farm.set_drained(config, name, true)),
            Self::Undrained(name) => drop(farm.set_drained(config, name, false)),
        }
        let _ = kin.news.send((self, Some(from)));
    }
}
