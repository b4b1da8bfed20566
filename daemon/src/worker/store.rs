//! The cached blocks. The policy decides, and the shelf follows it with the frames and the index.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use frcache_policy::{BlockKey, Cache, FileId, FrameId, Observer, TenantId};
use frcache_wire::geometry::Geometry;
use frcache_wire::index::{Holding, Index, Place};

use super::counters::Served;
use super::flash::Flash;
use super::frames::Frames;
use super::lists::FileLists;
use super::unread::Unread;
use crate::files::FileState;

/// How many hits the policy is told of at once, which lets their cache misses overlap.
const TOUCH_BATCH: usize = 64;

/// How many blocks of retired files one step removes.
const SWEEP_BATCH: usize = 16;

/// Where the blocks lie.
pub(super) struct Shelf {
    pub frames: Frames,
    pub index: Index,
    pub lists: FileLists,
    pub unread: Unread,
    pub flash: Option<Box<Flash>>,
    /// How many holdings the first tenant lost to reads of the second.
    pub displaced: HashMap<(TenantId, TenantId), u64>,
    pressure: bool,
}

impl Shelf {
    fn list(&self, tenant: TenantId, key: BlockKey, frame: FrameId) {
        let short = self.index.length(frame.0) < self.frames.block_bytes();
        self.index
            .table()
            .insert(holding(tenant, key), Place::new(frame.0, short));
    }

    fn vacate(&mut self, key: BlockKey, frame: FrameId) {
        self.lists.remove(key.file(), frame);
        self.unread.take_filled(frame);
        self.frames.free(frame);
    }
}

#[inline]
pub(super) fn holding(tenant: TenantId, key: BlockKey) -> Holding {
    Holding {
        tenant: tenant.0,
        key: key.0,
    }
}

impl Observer for Shelf {
    fn held(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId) {
        self.list(tenant, key, frame);
    }

    fn released(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId, by: Option<TenantId>) {
        self.unread.take_joined(tenant, frame);
        self.index.table().remove(holding(tenant, key));
        if let Some(by) = by {
            *self.displaced.entry((tenant, by)).or_default() += 1;
            self.pressure = true;
        }
    }

    fn evicted(&mut self, key: BlockKey, frame: FrameId, holder: Option<TenantId>, reused: bool) {
        if let Some(flash) = &mut self.flash
            && self.lists.bind_for_flash(key.file())
        {
            // SAFETY: the block has arrived, and nothing writes to its frame before it is freed.
            let bytes = unsafe { self.frames.settled(frame, self.index.length(frame.0)) };
            flash.offer(key, frame, bytes, holder, reused);
        }
        self.vacate(key, frame);
    }
}

/// A block whose bytes have arrived in a frame of their own.
pub(super) struct Arrival<'a> {
    pub file: &'a Arc<FileState>,
    pub key: BlockKey,
    pub frame: FrameId,
    /// How many of the frame's bytes are the block's.
    pub len: usize,
}

pub(super) struct Store {
    shard: usize,
    geometry: Geometry,
    cache: Cache,
    pub shelf: Shelf,
    /// Hits of one tenant that the policy has yet to hear of. It hears before it decides anything.
    touched: Vec<FrameId>,
    toucher: TenantId,
    retired: VecDeque<FileId>,
}

impl Store {
    pub fn new(
        shard: usize,
        geometry: Geometry,
        cache: Cache,
        frames: Frames,
        index: Index,
    ) -> Self {
        let shelf = Shelf {
            lists: FileLists::new(shard, frames.count()),
            unread: Unread::new(frames.count()),
            flash: None,
            frames,
            index,
            displaced: HashMap::default(),
            pressure: false,
        };
        Self {
            shard,
            geometry,
            cache,
            shelf,
            touched: Vec::with_capacity(TOUCH_BATCH),
            toucher: TenantId(0),
            retired: VecDeque::new(),
        }
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn parts(&mut self) -> (&Cache, &mut Shelf) {
        (&self.cache, &mut self.shelf)
    }

    /// Whether a miss of the block would be served by flash.
    pub fn is_on_flash(&self, key: BlockKey) -> bool {
        self.shelf
            .flash
            .as_ref()
            .is_some_and(|flash| flash.contains(key))
    }

    /// The way to change the policy's state.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut Cache, &mut Shelf) -> T) -> T {
        self.flush_touches();
        change(&mut self.cache, &mut self.shelf)
    }

    /// Notes a holder's read, and says how it was served.
    #[inline]
    pub fn touch(&mut self, tenant: TenantId, frame: FrameId) -> Served {
        if tenant != self.toucher || self.touched.len() == TOUCH_BATCH {
            self.flush_touches();
            self.toucher = tenant;
        }
        self.touched.push(frame);
        self.shelf.unread.take(tenant, frame)
    }

    pub fn flush_touches(&mut self) {
        if !self.touched.is_empty() {
            self.cache.touch(self.toucher, &self.touched);
            self.touched.clear();
        }
    }

    /// Notes a read that the index did not answer and that owes no more delay. Says how it was
    /// served, as [`Store::touch`] does.
    pub fn read(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId) -> Served {
        if !self.cache.holds(tenant, frame) {
            // A block that was read ahead is its holder's miss, if it has a holder.
            let served = match self.cache.holders(frame).next() {
                Some(_) => Served::Hit,
                None => self.shelf.unread.take_filled(frame),
            };
            self.change(|cache, shelf| cache.read(tenant, frame, shelf));
            return served;
        }
        // A crowded index has lost the holding, or the tenant's direct path is closed.
        if self
            .shelf
            .index
            .table()
            .find(holding(tenant, key))
            .is_none()
        {
            self.shelf.list(tenant, key, frame);
        }
        self.touch(tenant, frame)
    }

    /// Joins a block that the tenant has yet to read, after a delay of `fraction` of a miss.
    pub fn join_ahead(&mut self, tenant: TenantId, key: BlockKey, fraction: f64) {
        self.change(|cache, shelf| {
            if let Some(frame) = cache.find(key)
                && cache.join_unread(tenant, frame, shelf)
            {
                shelf.unread.mark_joined(tenant, frame, fraction);
            }
        });
    }

    /// Offers a block that is not cached on behalf of the tenants that missed it. The first that
    /// the policy admits pays for it and the others may join. If none is admitted it goes to flash.
    /// For a block that was read ahead or written, `unread` says how its first read is to be counted.
    pub fn admit(
        &mut self,
        block: Arrival<'_>,
        tenants: impl IntoIterator<Item = TenantId>,
        unread: Option<Served>,
    ) {
        let Arrival {
            file,
            key,
            frame,
            len,
        } = block;
        file.extend_to(key.block() * self.shelf.frames.block_bytes() as u64 + len as u64);
        if self.shelf.lists.insert(key.file(), file, frame) {
            let blocks =
                blocks_in_shard(self.geometry, file.identity.salt(), file.size(), self.shard);
            self.cache.set_file_blocks(key.file(), blocks);
        }
        self.change(|cache, shelf| {
            shelf.index.set_length(frame.0, len);
            if let Some(served) = unread.filter(|&served| served != Served::Hit) {
                shelf.unread.mark_filled(frame, served);
            }
            let mut tenants = tenants.into_iter().peekable();
            if let Some((flash, &reader)) = shelf.flash.as_mut().zip(tenants.peek()) {
                flash.note_reader(frame, reader);
            }
            let admits = |tenant| match unread {
                Some(Served::Hit) => cache.admit_written(tenant, key, frame, shelf),
                Some(_) => cache.admit_unread(tenant, key, frame, shelf),
                None => cache.admit(tenant, key, frame, shelf),
            };
            if !tenants.any(admits) {
                return shelf.evicted(key, frame, None, false);
            }
            for tenant in tenants {
                if !cache.holds(tenant, frame) {
                    cache.read(tenant, frame, shelf);
                }
            }
        });
    }

    /// Drops a block from both tiers.
    pub fn invalidate(&mut self, key: BlockKey) {
        if let Some(flash) = &mut self.shelf.flash {
            flash.invalidate(key);
        }
        if let Some(frame) = self.cache.find(key) {
            self.remove(key, frame);
        }
    }

    fn remove(&mut self, key: BlockKey, frame: FrameId) {
        self.change(|cache, shelf| {
            cache.remove(frame, shelf);
            shelf.vacate(key, frame);
        });
    }

    pub fn retire(&mut self, file: FileId) {
        self.retired.push_back(file);
        if let Some(flash) = &mut self.shelf.flash {
            flash.retire(file);
        }
    }

    /// Removes a few blocks of retired files, and says whether there may be more.
    #[inline]
    pub fn sweep(&mut self) -> bool {
        for _ in 0..SWEEP_BATCH {
            let Some(&file) = self.retired.front() else {
                return false;
            };
            let first = self.shelf.lists.frames(file).next();
            match first.and_then(|frame| self.cache.key_of(frame).zip(first)) {
                Some((key, frame)) => self.remove(key, frame),
                None => {
                    self.retired.pop_front();
                    self.change(|cache, _| cache.forget_file(file));
                }
            }
        }
        true
    }

    /// Whether a read has displaced a holding since the last call.
    pub fn take_pressure(&mut self) -> bool {
        std::mem::take(&mut self.shelf.pressure)
    }

    /// Closes the direct path of the tenants whose every hit owes a delay, and opens the others'.
    pub fn set_gates(&mut self) {
        for tenant in (0..TenantId::LIMIT as u16).map(TenantId) {
            self.shelf
                .index
                .set_open(tenant.0, !self.cache.taxed(tenant));
        }
    }
}

/// How many blocks of a file of `size` bytes belong to `shard`.
fn blocks_in_shard(geometry: Geometry, salt: u32, size: u64, shard: usize) -> u64 {
    let (stripe, shards) = (geometry.stripe_bytes() as u64, geometry.shards() as u64);
    let turn = (shard as u64 + shards - geometry.shard_of(salt, 0) as u64) % shards;
    let round = stripe * shards;
    let bytes = size / round * stripe + (size % round).saturating_sub(turn * stripe).min(stripe);
    geometry.blocks(0, bytes).end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_is_told_exactly_how_many_blocks_of_a_file_it_has() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..200 {
            let geometry = Geometry::new(1 << rng.u32(12..=20), rng.usize(1..6)).unwrap();
            let (salt, size, shard) = (
                rng.u32(..),
                rng.u64(..8 << 20),
                rng.usize(..geometry.shards()),
            );
            let own = |&block: &u64| geometry.shard_of(salt, geometry.start_of(block)) == shard;
            let expected = geometry.blocks(0, size).filter(own).count() as u64;
            assert_eq!(blocks_in_shard(geometry, salt, size, shard), expected);
        }
    }
}
