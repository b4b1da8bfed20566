//! Checksums that belong to one formatting of one device.

use frcache_policy::BlockKey;
use twox_hash::XxHash3_64;

/// The random number that a formatting draws. It seeds every checksum, so nothing that an earlier
/// formatting wrote can pass for valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Instance(pub u64);

impl Instance {
    /// The checksum of a block's stored bytes together with its identity.
    pub fn block_sum(self, key: BlockKey, stored: &[u8]) -> u64 {
        self.sum(key.0, stored)
    }

    /// The checksum of metadata that lies at `offset` on the device.
    pub fn metadata_sum(self, offset: u64, bytes: &[u8]) -> u64 {
        !self.sum(offset, bytes)
    }

    fn sum(self, identity: u64, bytes: &[u8]) -> u64 {
        let parts = [self.0, identity, hash(bytes)].map(u64::to_le_bytes);
        hash(parts.as_flattened())
    }
}

/// XXH3, 64 bits, unseeded.
pub(crate) fn hash(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}
