//! Keeps up with the cache directory through inotify.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};

use super::cache_file::CacheFile;
use super::keys::Keys;
use crate::Agent;
use crate::inventory::{Id, Object};

/// nginx allows no more directory levels than this.
const MAX_LEVELS: usize = 3;
const RESCAN_INTERVAL: Duration = Duration::from_millis(500);

/// A new object is renamed into place, and a revalidated one is rewritten where it is.
const CHANGES: WatchMask = (WatchMask::MOVED_TO.union(WatchMask::CLOSE_WRITE))
    .union(WatchMask::DELETE.union(WatchMask::MOVED_FROM))
    .union(WatchMask::CREATE.union(WatchMask::MOVE_SELF));

pub struct Directory {
    root: PathBuf,
    keys: Arc<Keys>,
    inotify: Inotify,
    /// Each folder's path and depth.
    watches: HashMap<WatchDescriptor, (PathBuf, usize)>,
}

impl Directory {
    pub fn open(agent: &Agent, root: PathBuf, keys: Arc<Keys>) -> anyhow::Result<Self> {
        let mut directory = Self { root, keys, inotify: Inotify::init()?, watches: HashMap::new() };
        directory
            .rescan(agent)
            .map_err(explain)
            .with_context(|| format!("cannot watch {}", directory.root.display()))?;
        Ok(directory)
    }

    pub fn follow(mut self, agent: &Agent) {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            if self.apply_events(agent, &mut buffer).is_ok_and(|in_step| in_step) {
                continue;
            }
            while let Err(error) = self.rescan(agent) {
                agent.warn_once(
                    "the cache directory cannot be watched; trying on",
                    format!("{:#}", explain(error)).as_bytes(),
                );
                std::thread::sleep(RESCAN_INTERVAL);
            }
        }
    }

    /// Returns false if events were lost, or a whole folder has moved.
    fn apply_events(&mut self, agent: &Agent, buffer: &mut [u8]) -> io::Result<bool> {
        for event in self.inotify.read_events_blocking(buffer)? {
            if event.mask.intersects(EventMask::Q_OVERFLOW | EventMask::MOVE_SELF) {
                return Ok(false);
            }
            if event.mask.contains(EventMask::IGNORED)
                && self.watches.remove(&event.wd).is_some_and(|(_, depth)| depth == 0)
            {
                return Ok(false);
            }
            let (Some((folder, depth)), Some(name)) = (self.watches.get(&event.wd), event.name)
            else {
                continue;
            };
            let path = folder.join(name);
            if event.mask.contains(EventMask::ISDIR) {
                self.scan(agent, &path, depth + 1, &mut Vec::new())?;
            } else if let Some(id) = id(name).filter(|_| !event.mask.contains(EventMask::CREATE)) {
                self.sync_file(agent, id, &path)?;
            }
        }
        Ok(true)
    }

    fn rescan(&mut self, agent: &Agent) -> io::Result<()> {
        self.inotify = Inotify::init()?;
        self.watches = HashMap::new();
        let mut found = Vec::new();
        let outcome = self.scan(agent, &self.root.clone(), 0, &mut found);
        agent.inventory.lock().keep_only(found);
        outcome
    }

    /// The watch is added before the folder is listed, so that no file is missed by both.
    fn scan(
        &mut self,
        agent: &Agent,
        folder: &Path,
        depth: usize,
        found: &mut Vec<Id>,
    ) -> io::Result<()> {
        let listing = self.inotify.watches().add(folder, CHANGES).and_then(|watch| {
            self.watches.insert(watch, (folder.into(), depth));
            folder.read_dir()
        });
        let entries = match listing {
            Err(error)
                if depth > 0
                    && (error.kind() == ErrorKind::NotFound || folder.ends_with("lost+found")) =>
            {
                return Ok(());
            }
            listing => listing?,
        };
        for entry in entries.flatten() {
            if let Some(id) = id(&entry.file_name()) {
                self.sync_file(agent, id, &entry.path())?;
                found.push(id);
            } else if depth < MAX_LEVELS && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                self.scan(agent, &entry.path(), depth + 1, found)?;
            }
        }
        Ok(())
    }

    /// Updates the inventory from the file as it is now, whatever the event was.
    fn sync_file(&self, agent: &Agent, id: Id, path: &Path) -> io::Result<()> {
        let object = match CacheFile::read(path) {
            Ok(Some(file)) => self
                .keys
                .key_of(agent, &file)
                .map(|(key, whole)| (Object::until(key, file.expires), whole)),
            Ok(None) => {
                agent.warn_once(
                    "a file is not in version 5 of nginx's 64-bit cache format",
                    path.as_os_str().as_encoded_bytes(),
                );
                None
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => return Err(error),
            Err(_) => None,
        };
        match object {
            Some((object, None)) => agent.inventory.lock().insert(id, object),
            Some((object, Some(whole))) => agent.inventory.lock().insert_slice(id, object, whole),
            None => agent.inventory.lock().remove(id),
        }
        Ok(())
    }
}

/// A cache file's name is 32 hex digits. One that is still being written has more.
fn id(name: &OsStr) -> Option<Id> {
    Some(u128::from_str_radix(name.to_str().filter(|name| name.len() == 32)?, 16).ok()? as Id)
}

fn explain(error: io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => "run the agent as nginx's `user`",
        ErrorKind::StorageFull => "raise the sysctl fs.inotify.max_user_watches",
        _ => "start nginx first, and give --cache-dir the directory of proxy_cache_path",
    };
    anyhow::anyhow!("{error}; {remedy}")
}
