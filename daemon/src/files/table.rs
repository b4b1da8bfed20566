//! The table of known files. One that nobody has open is *dormant*: its blocks stay, and no descriptor does.

use std::cmp::Reverse;
use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};
use frcache_policy::FileId;
use frcache_wire::clock;
use frcache_wire::record::MAX_RECORDS;
use nix::sys::inotify::WatchDescriptor;
use parking_lot::Mutex;

use super::look::Rights;
use super::watch::Watches;
use super::{FileState, Identity, Look, Origin, Passed, Registry, Snapshot};
use crate::quota::Quota;

/// The most dormant files. Past that, those closed longest ago are forgotten.
const MAX_DORMANT: usize = MAX_RECORDS / 2;

/// Up to this many files are kept though they have no blocks, for the sake of their counters.
const KEPT_EMPTY: usize = 1024;

/// A file as one client has it open.
#[derive(Clone, Debug)]
pub(crate) struct OpenFile {
    pub state: Arc<FileState>,
    pub origin: Arc<Origin>,
    pub rights: Rights,
    /// Picks the shard of its first stripe.
    pub salt: u32,
}

#[derive(Debug)]
struct Entry {
    state: Arc<FileState>,
    /// Its name when it was last opened, for the status.
    path: PathBuf,
    origin: Weak<Origin>,
    handles: usize,
    /// The value of `Known::closes` at its last close.
    closed: u64,
    watch: Option<WatchDescriptor>,
}

#[derive(Debug, Default)]
struct Known {
    files: HashMap<Identity, Entry>,
    closes: u64,
    /// Devices whose reads were reported to go through the page cache.
    buffered: HashSet<u64>,
}

/// The known files. Its lock is never held across a call that can block.
#[derive(Debug)]
pub(crate) struct FileTable {
    registry: Arc<Registry>,
    known: Mutex<Known>,
    watches: Watches,
}

impl FileTable {
    pub fn new(registry: Arc<Registry>) -> Self {
        Self {
            registry,
            known: Mutex::default(),
            watches: Watches::new(),
        }
    }

    /// Opens a file for a client, whose tenant pays for any new descriptor.
    pub fn open(&self, passed: Passed, descriptors: &Arc<Quota>) -> io::Result<OpenFile> {
        let (look, link) = (passed.look, passed.link());
        let path = fs::read_link(&link).unwrap_or_default();
        let shared = self
            .with_entry(&look, |entry| entry.origin.upgrade())
            .flatten();
        let origin = match shared {
            Some(origin) => origin,
            None => {
                let ticket = descriptors.take(1).map_err(io::Error::other)?;
                // A descriptor with no rights must not get the daemon to open anything.
                let entitled = passed.rights.read || passed.rights.write;
                Arc::new(match entitled.then(|| Origin::reopen(&link)) {
                    Some(Ok(fd)) => Origin::own(fd, ticket),
                    _ => Origin::borrowed(passed.fd.try_clone()?, ticket),
                })
            }
        };

        let mut known = self.known.lock();
        if passed.rights.read && !origin.is_direct() && known.buffered.insert(look.identity.device)
        {
            let why = if origin.is_own() {
                "its file system has no O_DIRECT"
            } else {
                "the daemon may not open it"
            };
            tracing::warn!("reading {path:?} and others like it through the page cache: {why}");
        }
        if known
            .files
            .get(&look.identity)
            .is_none_or(|entry| entry.state.birth != look.birth)
        {
            let state = FileState::new(&self.registry, &look).ok_or_else(|| {
                io::Error::other(format!("the limit of {MAX_RECORDS} files is reached"))
            })?;
            let entry = Entry {
                state: Arc::clone(&state),
                path: PathBuf::new(),
                origin: Weak::new(),
                handles: 0,
                closed: 0,
                watch: None,
            };
            if let Some(earlier) = known.files.insert(look.identity, entry) {
                earlier.state.supersede(&state, clock::now_ns());
            }
        }
        let entry = known
            .files
            .get_mut(&look.identity)
            .expect("it was there or was just put there");
        entry.handles += 1;
        entry.path = path;
        if origin.is_own() {
            entry.origin = Arc::downgrade(&origin);
        }
        let (state, watched) = (Arc::clone(&entry.state), entry.watch.is_some());
        drop(known);

        state.observe(&look);
        if !watched {
            let watch = self.watches.add(&link, look.identity);
            self.with_entry(&look, |entry| entry.watch = watch);
        }
        Ok(OpenFile {
            state,
            origin,
            rights: passed.rights,
            salt: look.identity.salt(),
        })
    }

    /// Takes back a file that no worker has any more.
    pub fn close(&self, file: OpenFile) {
        let last = {
            let known = &mut *self.known.lock();
            let entry = known
                .files
                .get_mut(&file.state.identity)
                .filter(|entry| Arc::ptr_eq(&entry.state, &file.state));
            entry.is_some_and(|entry| {
                known.closes += 1;
                entry.closed = known.closes;
                entry.handles -= 1;
                entry.handles == 0
            })
        };
        if last && Look::take(file.origin.as_fd()).is_ok_and(|look| look.deleted) {
            self.forget(file.state.identity, |entry| {
                Arc::ptr_eq(&entry.state, &file.state)
            });
        }
    }

    /// The known file with the identity that was looked at, even if its birth was another.
    pub fn find(&self, look: &Look) -> Option<Arc<FileState>> {
        let known = self.known.lock();
        Some(Arc::clone(&known.files.get(&look.identity)?.state))
    }

    /// Every known file, with its name and how many handles it has.
    pub fn list(&self) -> Vec<(Arc<FileState>, PathBuf, usize)> {
        let known = self.known.lock();
        known
            .files
            .values()
            .map(|entry| (Arc::clone(&entry.state), entry.path.clone(), entry.handles))
            .collect()
    }

    /// The files that a checkpoint can vouch for, the most recently used first.
    pub fn snapshots(&self, now_ns: u64) -> Vec<(Snapshot, PathBuf)> {
        let known = self.known.lock();
        let entries = known
            .files
            .values()
            .filter(|entry| entry.state.may_be_on_flash());
        let mut files: Vec<_> = entries
            .filter_map(|entry| {
                let used = (entry.handles > 0, entry.closed);
                Some((used, entry.state.snapshot(now_ns)?, entry.path.clone()))
            })
            .collect();
        drop(known);
        files.sort_unstable_by_key(|&(used, ..)| Reverse(used));
        files
            .into_iter()
            .map(|(_, file, path)| (file, path))
            .collect()
    }

    /// Takes in the [`snapshots`](Self::snapshots) of an earlier run as dormant files.
    pub fn restore(&self, files: Vec<(Snapshot, PathBuf)>) {
        let (known, now_ns) = (&mut *self.known.lock(), clock::now_ns());
        for (saved, path) in files.into_iter().rev() {
            if let Some(state) = FileState::restore(&self.registry, &saved, now_ns) {
                known.closes += 1;
                let entry = Entry {
                    state,
                    path,
                    origin: Weak::new(),
                    handles: 0,
                    closed: known.closes,
                    watch: None,
                };
                known.files.insert(saved.identity, entry);
            }
        }
    }

    /// See [`FileState::spoil_if_written`].
    pub fn spoil_written(&self, now_ns: u64) {
        let known = self.known.lock();
        known
            .files
            .values()
            .filter(|entry| entry.handles > 0)
            .for_each(|entry| entry.state.spoil_if_written(now_ns));
    }

    /// Forgets the files that are gone, and dormant ones when there are many. Those that have
    /// blocks or are `pinned` go last.
    pub fn tidy(&self, pinned: impl FnOnce() -> HashSet<FileId>) {
        for (watch, identity) in self.watches.gone() {
            self.forget(identity, |entry| entry.watch == Some(watch));
            // If it is open again, that is another file which looks the same.
            let mut known = self.known.lock();
            if let Some(entry) = known.files.get_mut(&identity)
                && entry.watch.take_if(|own| *own == watch).is_some()
            {
                entry.state.drop_blocks();
            }
        }
        let known = self.known.lock();
        let dormant = known.files.iter().filter(|(_, entry)| entry.handles == 0);
        let mut dormant: Vec<_> = dormant
            .map(|(&identity, entry)| {
                (
                    entry.state.cached_blocks() > 0 || entry.state.may_be_on_flash(),
                    entry.closed,
                    identity,
                    entry.state.id(),
                )
            })
            .collect();
        drop(known);
        if dormant.iter().filter(|(kept, ..)| !kept).count() > KEPT_EMPTY
            || dormant.len() > MAX_DORMANT
        {
            let pinned = pinned();
            dormant
                .iter_mut()
                .for_each(|(kept, .., id)| *kept |= pinned.contains(id));
        }
        let empty = dormant.iter().filter(|(kept, ..)| !kept).count();
        let surplus = empty
            .saturating_sub(KEPT_EMPTY)
            .max(dormant.len().saturating_sub(MAX_DORMANT));
        if surplus > 0 {
            dormant.select_nth_unstable_by_key(surplus - 1, |&(kept, closed, ..)| (kept, closed));
            for &(_, closed, identity, _) in &dormant[..surplus] {
                self.forget(identity, |entry| entry.closed == closed);
            }
        }
    }

    fn with_entry<T>(&self, look: &Look, then: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.known
            .lock()
            .files
            .get_mut(&look.identity)
            .filter(|entry| entry.state.birth == look.birth)
            .map(then)
    }

    /// Forgets a dormant file, if `still` finds it to be the one that was meant.
    fn forget(&self, identity: Identity, still: impl FnOnce(&Entry) -> bool) {
        let mut known = self.known.lock();
        if known
            .files
            .get(&identity)
            .is_some_and(|entry| entry.handles == 0 && still(entry))
            && let Some(entry) = known.files.remove(&identity)
        {
            drop(known);
            // Workers hold the state for as long as it has blocks, so dropping it is not enough.
            entry.state.drop_blocks();
            entry
                .watch
                .into_iter()
                .for_each(|watch| self.watches.remove(watch));
        }
    }
}
