//! The daemon's word on each open file, which trusted clients read without asking.

use crate::atomic::{AtomicU64, Ordering};
use crate::fingerprint::{Digest, Sighting};
use crate::mapping::Shareable;

/// How many files the daemon can know at once, open or not.
pub const MAX_RECORDS: usize = 1 << 18;

/// Names a record: a slot, and how often the slot was reused. A client whose connection has ended
/// may not know it yet, and must not take another file's record for its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordId(pub u32);

impl RecordId {
    /// The record's place in the table.
    #[inline]
    pub fn slot(self) -> usize {
        self.0 as usize % MAX_RECORDS
    }

    /// The next id for the same slot.
    pub fn successor(self) -> Self {
        Self(self.0.wrapping_add(MAX_RECORDS as u32))
    }
}

/// One file. The daemon stores the fields in the order of their dependence (the id, the
/// digest, then the time), and a reader that sees one also sees those before it.
#[repr(C, align(32))]
#[derive(Debug, Default)]
pub struct Record {
    /// The record's id, above the file's.
    file: AtomicU64,
    size: AtomicU64,
    digest: AtomicU64,
    explained_until_ns: AtomicU64,
}

// SAFETY: `repr(C)`, and all atomics.
unsafe impl Shareable for Record {}

impl Record {
    /// The id under which the file's present blocks are cached.
    #[inline]
    pub fn file(&self) -> u32 {
        self.file.load(Ordering::Acquire) as u32
    }

    /// The same, if this is still the record `id`.
    #[inline]
    pub fn file_of(&self, id: RecordId) -> Option<u32> {
        let word = self.file.load(Ordering::Acquire);
        (word >> 32 == u64::from(id.0)).then_some(word as u32)
    }

    /// The file's size when last seen. It is a hint: only the kernel says where a file ends.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    /// The digest that the cached blocks go with.
    pub fn digest(&self) -> Digest {
        Digest(self.digest.load(Ordering::Acquire))
    }

    /// Whether a sighting gives no reason to drop the cached blocks.
    ///
    /// A write through frcache begins by comparing digests itself. So a sighting that is older
    /// than the end of the last such write has nothing to add, whatever it saw.
    pub fn explains(&self, sighting: Sighting) -> bool {
        sighting.at_ns <= self.explained_until_ns.load(Ordering::Acquire)
            || sighting.digest == self.digest()
    }

    /// Moves the file to a new id.
    pub fn set_file(&self, id: RecordId, file: u32) {
        self.file
            .store(u64::from(id.0) << 32 | u64::from(file), Ordering::Release);
    }

    /// Says what the file looks like now.
    pub fn set_seen(&self, digest: Digest, size: u64) {
        self.size.store(size, Ordering::Relaxed);
        self.digest.store(digest.0, Ordering::Release);
    }

    /// Says when the last write through frcache ended, or `u64::MAX` while one is under way.
    pub fn set_explained_until(&self, time_ns: u64) {
        self.explained_until_ns.store(time_ns, Ordering::Release);
    }
}
