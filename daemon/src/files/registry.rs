//! Hands out the ids of files and their records, and tells the workers of ids that are retired.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;
use frcache_policy::FileId;
use frcache_wire::lease::Lease;
use frcache_wire::mapping::{Mapping, View};
use frcache_wire::record::{MAX_RECORDS, Record, RecordId};
use parking_lot::Mutex;

use crate::shard::Shard;

#[derive(Debug, Default)]
struct Numbers {
    last_file: u32,
    live_files: HashSet<FileId>,
    /// Retired ids that `last_file` was about to reach, and passes over once.
    resting_files: HashSet<FileId>,
    /// How many slots have ever been used.
    slots: usize,
    free_records: VecDeque<RecordId>,
}

impl Numbers {
    fn new_id(&mut self) -> FileId {
        loop {
            self.last_file = (self.last_file + 1) % FileId::LIMIT;
            let id = FileId(self.last_file);
            if !self.resting_files.remove(&id) && self.live_files.insert(id) {
                return id;
            }
        }
    }

    fn retire(&mut self, id: FileId) {
        self.live_files.remove(&id);
        // An id from an earlier run or an earlier lap can be next, while its blocks are still cached.
        let ahead = (id.0 + FileId::LIMIT - self.last_file - 1) % FileId::LIMIT;
        if ahead < FileId::LIMIT / 2 {
            self.resting_files.insert(id);
        }
    }
}

/// What all files share.
#[derive(Debug)]
pub(crate) struct Registry {
    pub lease: View<Lease>,
    pub shards: Vec<Arc<Shard>>,
    records: Arc<Mapping>,
    numbers: Mutex<Numbers>,
}

impl Registry {
    /// The size of the table of records.
    pub const RECORDS_BYTES: usize = MAX_RECORDS * size_of::<Record>();

    pub fn new(lease: &Arc<Mapping>, records: &Arc<Mapping>, shards: Vec<Arc<Shard>>) -> Arc<Self> {
        Arc::new(Self {
            lease: lease.view(0),
            shards,
            records: Arc::clone(records),
            numbers: Mutex::default(),
        })
    }

    /// An id that no file has, and that none had for the last 2^27 or so.
    pub(super) fn new_id(&self) -> FileId {
        self.numbers.lock().new_id()
    }

    /// Takes an id that an earlier run gave out.
    pub(super) fn keep_id(&self, id: FileId) {
        self.numbers.lock().live_files.insert(id);
    }

    /// Has the workers sweep out the blocks of an id that no file has any more.
    pub(super) fn retire(&self, id: FileId) {
        self.numbers.lock().retire(id);
        for shard in &self.shards {
            shard.send(move |worker| worker.retire(id));
        }
    }

    pub(super) fn new_record(&self) -> Option<(RecordId, View<Record>)> {
        let mut numbers = self.numbers.lock();
        let id = numbers.free_records.pop_front().or_else(|| {
            (numbers.slots < MAX_RECORDS).then(|| {
                numbers.slots += 1;
                RecordId(numbers.slots as u32 - 1)
            })
        })?;
        Some((id, self.records.view(id.slot() * size_of::<Record>())))
    }

    pub(super) fn free_record(&self, id: RecordId) {
        self.numbers.lock().free_records.push_back(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_that_was_retired_just_ahead_of_the_counter_is_passed_over() {
        for last_file in [0, FileId::LIMIT - 2] {
            let id = |ahead| FileId((last_file + ahead) % FileId::LIMIT);
            let mut numbers = Numbers {
                last_file,
                live_files: [id(2)].into_iter().collect(),
                ..Numbers::default()
            };
            assert_eq!(numbers.new_id(), id(1));
            numbers.retire(id(1));
            numbers.retire(id(2));
            assert_eq!(numbers.new_id(), id(3));
            assert!(numbers.resting_files.is_empty());
        }
    }
}
