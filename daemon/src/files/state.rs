//! One file: which id its blocks have, and whether a change to it is accounted for.
//!
//! The record's digest always goes with the blocks cached under the record's id. A write through
//! frcache drops its own range and moves the digest along. Any other difference *retires* the id.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use frcache_policy::FileId;
use frcache_wire::fingerprint::{Digest, Sighting};
use frcache_wire::mapping::View;
use frcache_wire::record::{Record, RecordId};
use parking_lot::Mutex;

use super::look::{NEVER, SETTLE_NS};
use super::snapshot::{DURABLE_NS, Rest};
use super::{Identity, Look, Registry, Snapshot};

/// A client that keeps a write announced for longer is ended.
pub(crate) const MAX_WRITE_NS: u64 = 10_000_000_000;

/// A count that one worker changes and any thread reads.
#[derive(Debug, Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }
}

/// One shard's counts for a file, in blocks.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct FileCounters {
    pub hits: Count,
    pub delayed: Count,
    /// The delays, in millionths of a miss.
    pub delayed_millionths: Count,
    pub flash_hits: Count,
    pub misses: Count,
    /// How many are in DRAM, under any of the file's ids.
    pub cached: Count,
}

/// The writes through frcache that are under way.
#[derive(Debug, Default)]
struct Writes {
    open: u32,
    /// The last sighting, and size, among the writes that ended while others were open.
    latest: Option<(Sighting, u64)>,
    /// Every change before this time is accounted for.
    explained_until_ns: u64,
    rest: Rest,
}

/// A file that the daemon knows. Its blocks are swept out when this is dropped.
#[derive(Debug)]
pub(crate) struct FileState {
    pub identity: Identity,
    pub birth: u64,
    pub record_id: RecordId,
    record: View<Record>,
    /// No block at or past this offset was ever cached.
    extent: AtomicU64,
    settled_at_ns: AtomicU64,
    /// The last id under which a block was offered to flash.
    flash_id: AtomicU32,
    /// Held for a few stores at a time, by writes and revalidations. Reads never take it.
    writes: Mutex<Writes>,
    pub counters: Box<[FileCounters]>,
    /// Where its blocks start in every shard's frames, as the first worker to cache one chose.
    pub home: OnceLock<u64>,
    registry: Arc<Registry>,
}

impl FileState {
    /// `None` if there is no record to spare.
    pub fn new(registry: &Arc<Registry>, look: &Look) -> Option<Arc<Self>> {
        let state = Self::with_id(registry, || registry.new_id(), look.identity, look.birth)?;
        state.record.set_seen(look.sighting.digest, look.size);
        state
            .settled_at_ns
            .store(look.settled_at_ns, Ordering::Relaxed);
        Some(state)
    }

    /// A file of an earlier run, under the id that its blocks on flash have.
    pub fn restore(registry: &Arc<Registry>, saved: &Snapshot, now_ns: u64) -> Option<Arc<Self>> {
        registry.keep_id(saved.id);
        let Some(state) = Self::with_id(registry, || saved.id, saved.identity, saved.birth) else {
            registry.retire(saved.id);
            return None;
        };
        state.record.set_seen(saved.digest, saved.size);
        state.extend_to(saved.extent);
        state.flash_id.store(saved.id.0, Ordering::Relaxed);
        state.writes.lock().rest.durable_at_ns = if saved.durable {
            0
        } else {
            now_ns + DURABLE_NS
        };
        Some(state)
    }

    fn with_id(
        registry: &Arc<Registry>,
        id: impl FnOnce() -> FileId,
        identity: Identity,
        birth: u64,
    ) -> Option<Arc<Self>> {
        let (record_id, record) = registry.new_record()?;
        record.set_file(record_id, id().0);
        record.set_explained_until(0);
        Some(Arc::new(Self {
            identity,
            birth,
            record_id,
            record,
            extent: AtomicU64::new(0),
            settled_at_ns: AtomicU64::new(0),
            flash_id: AtomicU32::new(FileId::LIMIT),
            writes: Mutex::default(),
            counters: registry
                .shards
                .iter()
                .map(|_| FileCounters::default())
                .collect(),
            home: OnceLock::new(),
            registry: Arc::clone(registry),
        }))
    }

    /// The id of the file's present contents.
    #[inline]
    pub fn id(&self) -> FileId {
        FileId(self.record.file())
    }

    /// The file's size when last seen, which is only a hint.
    #[inline]
    pub fn size(&self) -> u64 {
        self.record.size()
    }

    /// Whether a sighting gives no reason to drop the cached blocks.
    pub fn explains(&self, sighting: Sighting) -> bool {
        self.record.explains(sighting)
    }

    /// Blocks read from the origin before this time must not be cached. Read it after [`Self::id`].
    pub fn settled_at_ns(&self) -> u64 {
        self.settled_at_ns.load(Ordering::Acquire)
    }

    pub fn extent(&self) -> u64 {
        self.extent.load(Ordering::Relaxed)
    }

    /// Notes that a block which ends at `offset` is about to be cached.
    pub fn extend_to(&self, offset: u64) {
        if offset > self.extent() {
            self.extent.fetch_max(offset, Ordering::Relaxed);
        }
    }

    /// Notes that a block is about to be offered to flash, unless its id has been retired.
    #[must_use]
    pub fn bind_for_flash(&self, id: FileId) -> bool {
        let current = id == self.id();
        if current && self.flash_id.load(Ordering::Relaxed) != id.0 {
            self.flash_id.store(id.0, Ordering::Relaxed);
        }
        current
    }

    /// Whether flash may have any of the file's blocks.
    pub fn may_be_on_flash(&self) -> bool {
        self.flash_id.load(Ordering::Relaxed) == self.id().0
    }

    /// The file as a checkpoint records it, if a later change is sure to show.
    pub fn snapshot(&self, now_ns: u64) -> Option<Snapshot> {
        let writes = self.writes.lock();
        let at_rest =
            writes.open == 0 && now_ns >= writes.rest.provable_at_ns.max(self.settled_at_ns());
        (at_rest && !self.identity.is_device()).then(|| Snapshot {
            id: self.id(),
            identity: self.identity,
            birth: self.birth,
            digest: self.record.digest(),
            size: self.size(),
            extent: self.extent(),
            durable: now_ns >= writes.rest.durable_at_ns,
        })
    }

    /// How many of the file's blocks are in DRAM.
    pub fn cached_blocks(&self) -> u64 {
        self.counters
            .iter()
            .map(|counters| counters.cached.get())
            .sum()
    }

    /// Takes the daemon's own look into account.
    pub fn observe(&self, look: &Look) {
        let mut writes = self.writes.lock();
        writes.rest.observe(look);
        if !self.record.explains(look.sighting) {
            self.start_over(&mut writes, look.sighting, look.size, look.settled_at_ns);
        } else if writes.open == 0 && look.sighting.at_ns > writes.explained_until_ns {
            // A block device grows without a change of digest.
            self.record.set_seen(look.sighting.digest, look.size);
        }
    }

    /// Drops all blocks after a change of which nothing more is known.
    pub fn spoil(&self, now_ns: u64) {
        self.spoil_locked(&mut self.writes.lock(), now_ns);
    }

    /// Ends caching for the handles that are left, once another state has this one's identity.
    ///
    /// The two may be one file, as after overlayfs has copied it up, or two, as when a server has
    /// reused an inode. So these handles read the file, and tell of their writes by notices.
    pub fn supersede(&self, successor: &Self, now_ns: u64) {
        let writes = self.writes.lock();
        self.settled_at_ns.store(NEVER, Ordering::Release);
        self.change_id();
        if writes.open > 0 {
            successor.spoil(now_ns + MAX_WRITE_NS);
        }
    }

    /// After a lapse of the lease an open write could hide another's, which was never announced.
    pub fn spoil_if_written(&self, now_ns: u64) {
        let mut writes = self.writes.lock();
        if writes.open > 0 {
            self.spoil_locked(&mut writes, now_ns);
        }
    }

    /// Drops all blocks, and changes nothing else.
    pub fn drop_blocks(&self) {
        let _writes = self.writes.lock();
        self.change_id();
    }

    /// Opens a write, by a client that saw the file as `before` during `epoch` of the lease.
    /// It is refused if the lease has lapsed since, or the file is never to be cached.
    #[must_use]
    pub fn begin_write(&self, before: Sighting, epoch: u64) -> bool {
        let mut writes = self.writes.lock();
        if epoch != self.registry.lease.epoch() || self.settled_at_ns() == NEVER {
            return false;
        }
        if !self.record.explains(before) {
            // There is nothing to wait out: the write about to be made gets a timestamp of its own.
            self.start_over(&mut writes, before, self.size(), 0);
        }
        writes.open += 1;
        self.publish(&writes);
        true
    }

    /// Ends a write, with the file as its client saw it afterwards if it can vouch for that.
    pub fn end_write(&self, after: Option<(Sighting, u64)>, now_ns: u64) {
        let mut writes = self.writes.lock();
        match after {
            // Only the last sighting is sure to follow all the writes that overlapped.
            Some((mut seen, size)) => {
                seen.at_ns = seen.at_ns.min(now_ns);
                // `fstat` does not give the size of a block device.
                let size = if self.identity.is_device() {
                    self.size()
                } else {
                    size
                };
                writes.latest = writes
                    .latest
                    .into_iter()
                    .chain([(seen, size)])
                    .max_by_key(|(seen, _)| seen.at_ns);
            }
            None => self.spoil_locked(&mut writes, now_ns),
        }
        writes.open -= 1;
        writes.rest.note_change(now_ns);
        if let Some((seen, size)) = writes.latest {
            self.record.set_seen(seen.digest, size);
            writes.explained_until_ns = writes.explained_until_ns.max(seen.at_ns);
        }
        if writes.open == 0 {
            writes.latest = None;
        }
        self.publish(&writes);
    }

    fn spoil_locked(&self, writes: &mut Writes, now_ns: u64) {
        // No file has this digest, so the next look starts over once more, with the true one.
        let unknown = Sighting {
            digest: Digest(0),
            at_ns: 0,
        };
        writes.latest = None;
        writes.explained_until_ns = 0;
        self.start_over(writes, unknown, self.size(), now_ns + SETTLE_NS);
    }

    fn start_over(&self, writes: &mut Writes, seen: Sighting, size: u64, settled_at_ns: u64) {
        self.settled_at_ns
            .fetch_max(settled_at_ns, Ordering::Release);
        self.change_id();
        self.record.set_seen(seen.digest, size);
        self.publish(writes);
    }

    fn change_id(&self) {
        let old = self.id();
        self.record
            .set_file(self.record_id, self.registry.new_id().0);
        self.registry.retire(old);
    }

    fn publish(&self, writes: &Writes) {
        self.record.set_explained_until(if writes.open > 0 {
            u64::MAX
        } else {
            writes.explained_until_ns
        });
    }
}

impl Drop for FileState {
    fn drop(&mut self) {
        let (id, next) = (self.id(), self.record_id.successor());
        self.record.set_file(next, id.0);
        self.registry.retire(id);
        self.registry.free_record(next);
    }
}
