//! Learning that a file is gone, without holding it open.

use std::path::Path;

use foldhash::HashMap;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use parking_lot::Mutex;

use super::Identity;

/// Watches come out of a budget that all of the user's programs share.
const MAX_WATCHES: usize = 32_768;

/// The watched files. One that cannot be watched keeps its blocks until they are evicted.
#[derive(Debug)]
pub(super) struct Watches {
    inotify: Option<Inotify>,
    files: Mutex<HashMap<WatchDescriptor, Identity>>,
}

impl Watches {
    pub fn new() -> Self {
        let inotify =
            Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).inspect_err(|error| {
                tracing::warn!(
                    "no inotify ({error}): deleted files keep their blocks until these are evicted"
                )
            });
        Self {
            inotify: inotify.ok(),
            files: Mutex::default(),
        }
    }

    /// Watches the file at `link`.
    pub fn add(&self, link: &Path, identity: Identity) -> Option<WatchDescriptor> {
        let inotify = self
            .inotify
            .as_ref()
            .filter(|_| self.files.lock().len() < MAX_WATCHES)?;
        let watch = inotify
            .add_watch(link, AddWatchFlags::IN_DELETE_SELF)
            .ok()?;
        self.files.lock().insert(watch, identity);
        Some(watch)
    }

    pub fn remove(&self, watch: WatchDescriptor) {
        if let Some((inotify, _)) = self.inotify.as_ref().zip(self.files.lock().remove(&watch)) {
            // The kernel may have dropped the watch already.
            let _ = inotify.rm_watch(watch);
        }
    }

    /// The files that were deleted or unmounted since the last call.
    pub fn gone(&self) -> Vec<(WatchDescriptor, Identity)> {
        let events = std::iter::from_fn(|| self.inotify.as_ref()?.read_events().ok()).flatten();
        let watches: Vec<_> = events.map(|event| event.wd).collect();
        watches
            .into_iter()
            .filter_map(|watch| Some((watch, self.files.lock().remove(&watch)?)))
            .collect()
    }
}
