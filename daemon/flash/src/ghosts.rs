//! A lossy memory of the blocks that were offered lately, in two bytes for each slot.

use frcache_policy::BlockKey;

use crate::checksum::hash;
use crate::index::scale;

/// With one fingerprint to a bucket, two blocks of a loop would erase each other for ever.
const WAYS: usize = 8;

pub(crate) struct Ghosts {
    /// Fingerprints, newest first.
    buckets: Box<[[u16; WAYS]]>,
}

impl Ghosts {
    pub fn new(slots: u32) -> Self {
        Self {
            buckets: vec![[0; WAYS]; (slots as usize).div_ceil(WAYS)].into(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    /// Remembers `key`, and says whether it was remembered already.
    pub fn note(&mut self, key: BlockKey) -> bool {
        let hash = hash(&key.0.to_le_bytes());
        let fingerprint = (hash as u16).max(1);
        let bucket = &mut self.buckets[scale(hash, self.buckets.len())];
        let known = bucket.contains(&fingerprint);
        if !known {
            bucket.rotate_right(1);
            bucket[0] = fingerprint;
        }
        known
    }
}
