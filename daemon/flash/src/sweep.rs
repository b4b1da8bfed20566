//! Removes the blocks of retired files, a little at a time.

use foldhash::HashSet;
use frcache_policy::FileId;

use crate::contents::Contents;

/// Together these hold a sweep to a few percent of the worker's time.
const STEP_SLOTS: u32 = 4096;
const STEP_NS: u64 = 2_000_000;

#[derive(Default)]
pub(crate) struct Sweep {
    /// The files that the pass under way removes.
    current: HashSet<FileId>,
    /// Those retired since it began.
    waiting: HashSet<FileId>,
    next_slot: u32,
    next_step_ns: u64,
}

impl Sweep {
    pub fn retire(&mut self, file: FileId) {
        self.waiting.insert(file);
    }

    pub fn is_retired(&self, file: FileId) -> bool {
        self.current.contains(&file) || self.waiting.contains(&file)
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        (!self.current.is_empty() || !self.waiting.is_empty()).then_some(self.next_step_ns)
    }

    pub fn advance(&mut self, contents: &mut Contents, now_ns: u64) {
        if self.deadline_ns().is_none_or(|due_ns| now_ns < due_ns) {
            return;
        }
        self.next_step_ns = now_ns + STEP_NS;
        if self.current.is_empty() {
            std::mem::swap(&mut self.current, &mut self.waiting);
            self.next_slot = 0;
        }
        let end = contents.layout.slots().min(self.next_slot + STEP_SLOTS);
        for slot in self.next_slot..end {
            if contents
                .index
                .get(slot)
                .is_some_and(|(key, _)| self.current.contains(&key.file()))
            {
                contents.remove(slot);
            }
        }
        self.next_slot = end;
        if end == contents.layout.slots() {
            self.current.clear();
        }
    }
}
