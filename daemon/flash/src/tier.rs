//! One worker's flash tier.

use std::os::fd::BorrowedFd;

use frcache_engine::{Completion, DEPTH, Device, Wake};
use frcache_operator::{FlashCounters, FlashStatus};
use frcache_policy::{BlockKey, FileId, TenantId};

use crate::budget::Budget;
use crate::checkpoint::{self, Checkpointer};
use crate::contents::Contents;
use crate::ghosts::Ghosts;
use crate::health::{Failure, Health};
use crate::index::Content;
use crate::lanes::Lanes;
use crate::reader::{Reader, Want};
use crate::shares::NOBODY;
use crate::space::{Class, Merit, NoRoom, Stream};
use crate::staging::Staging;
use crate::sweep::Sweep;
use crate::writer::{self, Writer};
use crate::{Draft, Error, Fetched, Read};

/// The longest read of neighbouring blocks, and the longest write, unless a block is longer.
const READ_BYTES: usize = 32 << 10;
const BATCH_BYTES: usize = 512 << 10;
/// The memory for reads in flight, in each worker.
const READING_BYTES: usize = 16 << 20;
/// The memory for blocks that wait to be written, in all workers together.
const STAGING_BYTES: usize = 8 << 20;

/// One worker's flash tier. No method blocks, and none allocates for a block.
pub struct Tier {
    contents: Contents,
    ghosts: Ghosts,
    budget: Budget,
    health: Health,
    lanes: Lanes,
    reader: Reader,
    writer: Writer,
    checkpointer: Checkpointer,
    sweep: Sweep,
    done: Vec<Completion>,
    /// The part of the status that never changes.
    fixed: FlashStatus,
}

impl Tier {
    pub(crate) fn new(
        device: &Device,
        contents: Contents,
        write_budget: u64,
    ) -> Result<Self, Error> {
        let (layout, block) = (contents.layout, contents.layout.block_size());
        let read_bytes = READ_BYTES.max(block);
        let readers = (READING_BYTES / read_bytes).min(DEPTH - writer::LANES - 1);
        let batch_blocks = (BATCH_BYTES / block).clamp(1, layout.segment_slots as usize);
        let cells = (STAGING_BYTES / layout.shape.shards as usize / block).max(8 * batch_blocks);

        let mut lengths = vec![read_bytes; readers];
        lengths.extend([batch_blocks * block; writer::LANES]);
        lengths.push(checkpoint::LANE_BYTES);
        let lanes = Lanes::new(device, &lengths)?;
        let staging = Staging::new(cells, block, batch_blocks as u32);
        let ghosts = Ghosts::new(layout.slots());
        let checkpointer = Checkpointer::new(layout.segments, lengths.len() - 1);

        let memory_bytes = contents.index.memory_bytes()
            + contents.space.memory_bytes()
            + ghosts.memory_bytes()
            + checkpointer.memory_bytes()
            + staging.memory_bytes()
            + lanes.memory_bytes();
        let fixed = FlashStatus {
            path: device.info().name.clone(),
            engine: format!(
                "{}; {}",
                device.info().description,
                lanes.queue().description()
            ),
            bytes: u64::from(layout.slots()) * block as u64,
            restored_bytes: contents.space.live() * block as u64,
            memory_bytes: memory_bytes as u64,
            write_budget,
            ..FlashStatus::default()
        };
        Ok(Self {
            contents,
            ghosts,
            budget: Budget::new(write_budget),
            health: Health::default(),
            lanes,
            reader: Reader::new(readers, read_bytes / block),
            writer: Writer::new(staging, readers),
            checkpointer,
            sweep: Sweep::default(),
            done: Vec::with_capacity(DEPTH),
            fixed,
        })
    }

    /// Whether a read of the block would go to flash.
    pub fn contains(&self, key: BlockKey) -> bool {
        self.slot(key).is_some()
    }

    /// The tenant who is charged for the block, if there is one.
    pub fn holder(&self, key: BlockKey) -> Option<TenantId> {
        let segment = self.contents.layout.segment_of(self.slot(key)?);
        Some(self.contents.space.segment(segment).stream?.tenant).filter(|&tenant| tenant != NOBODY)
    }

    /// Whether a [`read`](Self::read) now would not be [`Read::Busy`].
    pub fn can_read(&self) -> bool {
        self.reader.has_room() || !self.health.in_service()
    }

    /// Asks for a block, which stays on flash. The device hears of it at the next `poll`.
    pub fn read(&mut self, key: BlockKey, token: u64) -> Read<'_> {
        let Some(slot) = self.slot(key) else {
            return Read::Absent;
        };
        let (_, content) = self
            .contents
            .index
            .get(slot)
            .expect("the slot was found in use");
        if let Some(cell) = content.cell() {
            self.health.counters.hits += 1;
            self.contents
                .space
                .note_hit(self.contents.layout.segment_of(slot));
            return Read::Ready(self.writer.staging.block(cell));
        }
        let want = Want {
            token,
            slot,
            key,
            content,
        };
        self.reader.start(want, &self.contents, &mut self.lanes)
    }

    /// The next read that has ended. The [deadline](Self::deadline_ns) is now until all are taken.
    pub fn fetched(&mut self) -> Option<Fetched<'_>> {
        self.reader
            .next(&mut self.contents, &mut self.health, &mut self.lanes)
    }

    /// Offers a block that is leaving DRAM, where it was hit if `reused`. The tier may decline.
    /// A copy that it has already must be the same: call [`invalidate`](Self::invalidate) first.
    pub fn offer(
        &mut self,
        tenant: TenantId,
        key: BlockKey,
        bytes: &[u8],
        reused: bool,
        now_ns: u64,
    ) {
        if !self.takes(key) {
            return;
        }
        let merit = match self.contents.index.find(key) {
            Some(slot) if self.should_move(tenant, slot) => Merit::Returned,
            Some(_) => return,
            None if self.ghosts.note(key) => Merit::Returned,
            None if reused => Merit::Reused,
            None => Merit::ReadOnce,
        };
        let fraction = self.contents.space.shares.fraction(tenant);
        if !self.budget.allows(tenant, fraction, now_ns) {
            self.health.counters.refused_budget += 1;
            return;
        }
        match self.admit(tenant, key, bytes, merit, now_ns) {
            Ok(()) => {
                self.budget
                    .spend(tenant, fraction, self.contents.layout.block_size(), now_ns)
            }
            Err(NoRoom::Outranked) => self.health.counters.refused_scan += 1,
            Err(NoRoom::Busy) => self.health.counters.refused_busy += 1,
        }
    }

    /// Keeps a block of DRAM at a clean stop, whatever the budget. Returns false if the device must
    /// catch up first: `poll`, and call it again.
    #[must_use]
    pub fn save(&mut self, tenant: TenantId, key: BlockKey, bytes: &[u8], now_ns: u64) -> bool {
        if !self.takes(key) {
            return true;
        }
        if let Some(slot) = self.contents.index.find(key) {
            self.contents
                .space
                .note_hit(self.contents.layout.segment_of(slot));
            return true;
        }
        let busy = self.admit(tenant, key, bytes, Merit::Returned, now_ns) == Err(NoRoom::Busy);
        if busy && self.lanes.queue().in_flight() == 0 {
            self.drain();
        }
        !busy
    }

    /// Drops a block, wherever it is on its way to or from the device.
    pub fn invalidate(&mut self, key: BlockKey) {
        self.contents.forget(key);
    }

    /// Drops all the blocks of a file. Offer no more of them.
    pub fn retire(&mut self, file: FileId) {
        if self.contents.files.remove(&file) && self.health.in_service() {
            self.sweep.retire(file);
        }
    }

    /// The files that may have blocks here. At the start, each has.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.contents.files.iter().copied()
    }

    /// Moves everything on by a bounded step.
    pub fn poll(&mut self, now_ns: u64) {
        self.reader.submit(&self.contents, &mut self.lanes);
        self.lanes.poll(&mut self.done, now_ns);
        if self.lanes.is_stalled() {
            self.health.fail(Failure::Stalled);
        }
        let Self {
            contents,
            health,
            lanes,
            ..
        } = self;
        for Completion { token, result } in self.done.drain(..) {
            let lane = token as usize;
            if self.reader.owns(lane) {
                health.note_read(result);
                self.reader.complete(lane, result);
            } else if lane == self.checkpointer.lane {
                health.note_write(result);
                self.checkpointer.complete(result, contents);
            } else {
                self.writer.complete(lane, result, contents, health, lanes);
            }
        }
        if !health.in_service() {
            self.reader.abandon();
            self.checkpointer.abandon();
            return;
        }

        self.writer.advance(contents, lanes, now_ns);
        let index_bytes = self.checkpointer.advance(contents, lanes);
        if index_bytes > 0 {
            self.budget.spend_on_metadata(index_bytes, now_ns);
            health.counters.written_bytes += index_bytes as u64;
        }
        lanes.kick();
        self.sweep.advance(contents, now_ns);
    }

    /// When to `poll` next, unless the [`descriptor`](Self::descriptor) is readable sooner.
    pub fn deadline_ns(&self) -> Option<u64> {
        if self.reader.has_work() || self.checkpointer.has_work() && self.health.in_service() {
            return Some(0);
        }
        let chores = [self.writer.deadline_ns(), self.sweep.deadline_ns()];
        let chores = chores.into_iter().filter(|_| self.health.in_service());
        chores.chain([self.lanes.deadline_ns()]).flatten().min()
    }

    /// What becomes readable when the device has answered, if the engine has such a thing.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self.lanes.queue().wake() {
            Wake::Readable(fd) => Some(fd),
            Wake::Poll => None,
        }
    }

    /// Writes what is staged without waiting for full batches.
    pub fn drain(&mut self) {
        self.writer.staging.seal_all();
    }

    /// Whether no block is waiting to be written.
    pub fn is_drained(&self) -> bool {
        self.if_in_service(self.writer.staging.blocks()) == 0
    }

    /// Grows whenever a checkpoint would differ from the one before.
    pub fn changes(&self) -> u64 {
        self.contents.space.changes()
    }

    /// Starts to write the index. It covers every invalidation made before this call.
    pub fn begin_checkpoint(&mut self, draft: Draft) {
        assert_eq!(
            draft.shard, self.contents.shard,
            "the draft is another worker's"
        );
        self.checkpointer.begin(draft);
        if !self.health.in_service() {
            self.checkpointer.abandon();
        }
    }

    /// The draft, once it is ready to commit or has failed.
    pub fn finished_checkpoint(&mut self) -> Option<Draft> {
        self.checkpointer.take_finished()
    }

    /// Sets a tenant's claim. With weight 0, which all start with, it keeps only what others leave.
    pub fn set_weight(&mut self, tenant: TenantId, weight: f64) {
        self.contents.space.shares.set_weight(tenant, weight);
    }

    /// Gives a tenant a share in blocks, in place of the one that its weight gives.
    pub fn set_target(&mut self, tenant: TenantId, blocks: Option<u64>) {
        self.contents.space.shares.set_target(tenant, blocks);
    }

    /// Frees a tenant's id for another. Its blocks stay, charged to nobody, until their room is needed.
    pub fn remove_tenant(&mut self, tenant: TenantId) {
        self.drain();
        self.contents.space.remove_tenant(tenant);
    }

    /// The room, in blocks.
    pub fn capacity(&self) -> u64 {
        self.if_in_service(self.contents.layout.slots().into())
    }

    /// The blocks that a tenant is due.
    pub fn share(&self, tenant: TenantId) -> u64 {
        self.if_in_service(self.contents.space.shares.share(tenant))
    }

    /// The blocks that a tenant holds.
    pub fn charge(&self, tenant: TenantId) -> u64 {
        self.if_in_service(self.contents.space.shares.blocks(tenant))
    }

    /// Whether the device is still used.
    pub fn in_service(&self) -> bool {
        self.health.in_service()
    }

    /// Its state and counters. Speeds and checkpoints are the daemon's to fill in.
    pub fn status(&self) -> FlashStatus {
        let bytes = |blocks| self.if_in_service(blocks) * self.contents.layout.block_size() as u64;
        FlashStatus {
            state: if self.in_service() {
                FlashStatus::IN_SERVICE.into()
            } else {
                FlashStatus::OUT_OF_SERVICE.into()
            },
            fault: self.health.failure.map(|failure| failure.to_string()),
            used_bytes: bytes(self.contents.space.live()),
            staged_bytes: bytes(self.writer.staging.blocks()),
            counters: self.health.counters,
            ..self.fixed.clone()
        }
    }

    /// Sets the counters to zero.
    pub fn reset_counters(&mut self) {
        self.health.counters = FlashCounters::default();
    }

    fn if_in_service(&self, blocks: u64) -> u64 {
        if self.in_service() { blocks } else { 0 }
    }

    fn takes(&self, key: BlockKey) -> bool {
        self.in_service() && !self.sweep.is_retired(key.file())
    }

    fn slot(&self, key: BlockKey) -> Option<u32> {
        self.takes(key).then(|| self.contents.index.find(key))?
    }

    /// Whether a block that has been read back should move to the main queue, lest it be lost with
    /// the cold blocks around it. Not at the cost of those very blocks, which may be read next.
    fn should_move(&mut self, tenant: TenantId, slot: u32) -> bool {
        let (at, space) = (
            self.contents.layout.segment_of(slot),
            &mut self.contents.space,
        );
        let segment = space.segment(at);
        let on_trial = segment
            .stream
            .is_some_and(|stream| stream.class == Class::Trial);
        let main = Stream {
            tenant,
            class: Class::Main,
        };
        space.is_full()
            && on_trial
            && !segment.is_hot()
            && (space.has_room(main)
                || space
                    .victim(tenant, Merit::Returned)
                    .is_ok_and(|victim| victim != at))
    }

    fn admit(
        &mut self,
        tenant: TenantId,
        key: BlockKey,
        bytes: &[u8],
        merit: Merit,
        now_ns: u64,
    ) -> Result<(), NoRoom> {
        assert!(bytes.len() <= self.contents.layout.block_size());
        if !self
            .writer
            .staging
            .has_room(tenant, self.contents.space.shares.fraction(tenant))
        {
            return Err(NoRoom::Busy);
        }
        let class = if merit == Merit::ReadOnce {
            Class::Trial
        } else {
            Class::Main
        };
        let stream = Stream { tenant, class };
        if !self.contents.space.has_room(stream) {
            let victim = self.contents.space.victim(tenant, merit)?;
            self.health.counters.evicted += self.contents.evict(victim);
        }
        self.contents.forget(key);
        let slot = self.contents.space.claim(stream).expect("room was made");
        let cell = self.writer.staging.push(stream, slot, bytes, now_ns);
        self.contents.index.insert(slot, key, Content::staged(cell));
        self.contents.files.insert(key.file());
        self.health.counters.admitted += 1;
        Ok(())
    }
}
