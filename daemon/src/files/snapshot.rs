//! What lets a file's blocks on flash outlast the daemon.

use frcache_policy::FileId;
use frcache_wire::fingerprint::Digest;

use super::{Identity, Look};

/// How long after a change its bytes are taken to have reached the disk: 20 times as long as the
/// kernel keeps a page dirty by default.
pub(super) const DURABLE_NS: u64 = 600_000_000_000;

/// A file at a moment when any later change was sure to alter its digest. The blocks cached under
/// `id` then are right for as long as the file has that digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Snapshot {
    pub id: FileId,
    pub identity: Identity,
    pub birth: u64,
    pub digest: Digest,
    pub size: u64,
    /// No block at or past this offset is cached.
    pub extent: u64,
    /// Whether it had been unchanged for so long that a power cut would not undo its last change.
    pub durable: bool,
}

/// How long ago a file last changed, as far as a snapshot cares.
#[derive(Debug, Default)]
pub(super) struct Rest {
    tick_ns: u64,
    /// From this time on, another change would show in the timestamps.
    pub provable_at_ns: u64,
    pub durable_at_ns: u64,
}

impl Rest {
    pub fn observe(&mut self, look: &Look) {
        self.tick_ns = look.tick_ns;
        if look.in_image {
            self.provable_at_ns = u64::MAX;
        }
        // The look may be from before a write that has ended since.
        let durable_at_ns = look.sighting.at_ns + DURABLE_NS.saturating_sub(look.age_ns);
        self.durable_at_ns = self.durable_at_ns.max(durable_at_ns);
    }

    pub fn note_change(&mut self, now_ns: u64) {
        self.provable_at_ns = now_ns + self.tick_ns;
        self.durable_at_ns = now_ns + DURABLE_NS;
    }
}
