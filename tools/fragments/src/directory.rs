//! The paper's cache directory and key mapping (section 3.1.3). No I/O and no clock.
//!
//! The directory also keeps each valid fragment's text, so that a block runs once for a whole farm,
//! and a cache that lacks a fragment can be sent it.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use l5_fragment_protocol::{HolderId, Key};
use lru::LruCache;

use crate::block::{FragmentId, Tag};
use crate::history::{Epoch, History};

/// Beyond this many holders the oldest is forgotten, and will be sent the fragment again.
const MAX_HOLDERS: usize = 32;

/// What the tables take for a fragment and its holders, and for each of its tags.
const ENTRY_OVERHEAD: usize = 320 + MAX_HOLDERS * size_of::<HolderId>();
const TAG_OVERHEAD: usize = 40;

#[derive(Clone)]
pub struct Fragment {
    pub key: Key,
    pub text: Bytes,
    pub expires: Instant,
}

struct Entry {
    fragment: Fragment,
    id: FragmentId,
    tags: Vec<Tag>,
    holders: VecDeque<HolderId>,
}

pub struct Directory {
    /// The entries are keyed by slot.
    entries: LruCache<u32, Entry>,
    slots: HashMap<FragmentId, u32>,
    tagged: BTreeSet<(Tag, u32)>,
    /// The next key of each unused slot. When this is empty, there are as many slots as entries.
    free_list: VecDeque<Key>,
    bytes: usize,
    history: History,
}

impl Default for Directory {
    fn default() -> Self {
        Self {
            entries: LruCache::unbounded(),
            slots: HashMap::new(),
            tagged: BTreeSet::new(),
            free_list: VecDeque::new(),
            bytes: 0,
            history: History::default(),
        }
    }
}

impl Directory {
    pub fn find(&mut self, now: Instant, id: FragmentId) -> Option<Fragment> {
        let slot = *self.slots.get(&id)?;
        let fragment = self.entries.get(&slot).map(|entry| entry.fragment.clone());
        let fragment = fragment.filter(|fragment| now < fragment.expires);
        if fragment.is_none() {
            self.remove(slot);
        }
        fragment
    }

    /// Returns `None` if the fragment does not fit in `room`, or if any of its tags may have been
    /// invalidated after `since`, when its request began.
    pub fn insert(
        &mut self,
        (id, tags): (FragmentId, Vec<Tag>),
        (text, expires): (Bytes, Instant),
        since: Epoch,
        room: usize,
    ) -> Option<Key> {
        let size = size(&text, &tags);
        let room = room.checked_sub(size).filter(|_| self.history.is_untouched(&tags, since))?;
        self.slots.get(&id).copied().into_iter().for_each(|old| self.remove(old));
        self.fit(room);
        let unused = Key { slot: self.entries.len().try_into().ok()?, generation: 0 };
        let key = self.free_list.pop_front().unwrap_or(unused);
        self.slots.insert(id, key.slot);
        self.tagged.extend(tags.iter().map(|&tag| (tag, key.slot)));
        self.bytes += size;
        let fragment = Fragment { key, text, expires };
        self.entries.put(key.slot, Entry { fragment, id, tags, holders: VecDeque::new() });
        Some(key)
    }

    pub fn invalidate(&mut self, tag: Tag) {
        self.history.note(tag);
        if tag == Tag::EVERYTHING {
            return self.fit(0);
        }
        while let Some(&(_, slot)) = self.tagged.range((tag, 0)..=(tag, u32::MAX)).next() {
            self.remove(slot);
        }
    }

    /// Notes that the holder has the fragment, or is about to. Returns whether the holder was
    /// already thought to have it, or `None` if the key is no longer valid.
    pub fn add_holder(&mut self, holder: HolderId, key: Key) -> Option<bool> {
        let holders = &mut self.entry(key)?.holders;
        let had_it = holders.contains(&holder);
        if !had_it {
            holders.truncate(MAX_HOLDERS - 1);
            holders.push_front(holder);
        }
        Some(had_it)
    }

    pub fn remove_holder(&mut self, holder: HolderId, key: Key) {
        self.entry(key).into_iter().for_each(|entry| entry.holders.retain(|it| *it != holder));
    }

    pub fn text(&mut self, key: Key) -> Option<Bytes> {
        self.entry(key).map(|entry| entry.fragment.text.clone())
    }

    /// Evicts the least recently used fragments until the rest fit in `room`.
    pub fn fit(&mut self, room: usize) {
        while let Some((&slot, _)) = self.entries.peek_lru().filter(|_| self.bytes > room) {
            self.remove(slot);
        }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn entry(&mut self, key: Key) -> Option<&mut Entry> {
        self.entries.peek_mut(&key.slot).filter(|entry| entry.fragment.key == key)
    }

    fn remove(&mut self, slot: u32) {
        let Some(Entry { fragment, id, tags, .. }) = self.entries.pop(&slot) else { return };
        self.slots.remove(&id);
        tags.iter().for_each(|&tag| _ = self.tagged.remove(&(tag, slot)));
        self.bytes -= size(&fragment.text, &tags);
        self.free_list.push_back(Key { slot, generation: fragment.key.generation + 1 });
    }
}

fn size(text: &Bytes, tags: &[Tag]) -> usize {
    ENTRY_OVERHEAD + text.len() + tags.len() * TAG_OVERHEAD
}
