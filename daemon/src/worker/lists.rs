//! Which frames each file has, so that a file's blocks can be dropped without a search.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use frcache_policy::{FileId, FrameId};

use crate::files::FileState;

/// A frame's neighbours, each plus one so that untouched memory is an empty link.
type Links = [u32; 2];
const PREVIOUS: usize = 0;
const NEXT: usize = 1;

struct List {
    head: u32,
    file: Arc<FileState>,
    /// The file's size when a frame was last added.
    size: u64,
}

/// A doubly linked list of frames for each file id that has any.
pub(super) struct FileLists {
    shard: usize,
    links: Vec<Links>,
    lists: HashMap<FileId, List>,
}

impl FileLists {
    pub fn new(shard: usize, frames: usize) -> Self {
        Self {
            shard,
            links: vec![[0; 2]; frames],
            lists: HashMap::default(),
        }
    }

    /// Says whether the file's size is new since the last call.
    pub fn insert(&mut self, id: FileId, file: &Arc<FileState>, frame: FrameId) -> bool {
        let list = self.lists.entry(id).or_insert_with(|| List {
            head: 0,
            file: Arc::clone(file),
            size: 0,
        });
        self.links[frame.index()] = [0, list.head];
        if let Some(head) = list.head.checked_sub(1) {
            self.links[head as usize][PREVIOUS] = frame.0 + 1;
        }
        list.head = frame.0 + 1;
        file.counters[self.shard].cached.add(1);
        let size = file.size();
        std::mem::replace(&mut list.size, size) != size
    }

    pub fn remove(&mut self, id: FileId, frame: FrameId) {
        let Entry::Occupied(mut list) = self.lists.entry(id) else {
            unreachable!("a cached block is on its file's list");
        };
        let cached = &list.get().file.counters[self.shard].cached;
        cached.set(cached.get() - 1);
        let [previous, next] = self.links[frame.index()];
        if let Some(next) = next.checked_sub(1) {
            self.links[next as usize][PREVIOUS] = previous;
        }
        match previous.checked_sub(1) {
            Some(previous) => self.links[previous as usize][NEXT] = next,
            None if next == 0 => drop(list.remove()),
            None => list.get_mut().head = next,
        }
    }

    /// See [`FileState::bind_for_flash`].
    pub fn bind_for_flash(&self, id: FileId) -> bool {
        self.lists
            .get(&id)
            .is_some_and(|list| list.file.bind_for_flash(id))
    }

    /// The frames of a file, the newest first.
    pub fn frames(&self, id: FileId) -> impl Iterator<Item = FrameId> {
        let first = self
            .lists
            .get(&id)
            .and_then(|list| list.head.checked_sub(1));
        std::iter::successors(first, |&frame| {
            self.links[frame as usize][NEXT].checked_sub(1)
        })
        .map(FrameId)
    }
}
