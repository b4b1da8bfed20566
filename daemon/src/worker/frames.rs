//! A shard's frames, and the one place that allocates them.
//!
//! Files are laid end to end round the frames, which gives each block a home. A block that finds
//! its home free takes it, in whatever order the file is read. That keeps a large read in one
//! piece, and lets a direct reader guess a frame before the index has answered.

use std::sync::Arc;

use frcache_policy::FrameId;
use frcache_wire::geometry::Geometry;
use frcache_wire::mapping::{Bytes, Mapping};

use super::vacancies::Vacancies;
use crate::files::FileState;

pub(super) struct Frames {
    mapping: Arc<Mapping>,
    geometry: Geometry,
    count: u32,
    free: Vacancies,
    /// Where the next file is laid, before wrapping.
    next_home: u64,
}

impl Frames {
    pub fn new(mapping: Arc<Mapping>, count: u32, geometry: Geometry) -> Self {
        Self {
            mapping,
            geometry,
            count,
            free: Vacancies::all(count),
            next_home: 0,
        }
    }

    pub fn block_bytes(&self) -> usize {
        self.geometry.block_bytes()
    }

    /// How many frames there are, free or not.
    pub fn count(&self) -> usize {
        self.count as usize
    }

    #[cfg(test)]
    pub fn vacant(&self) -> impl Iterator<Item = FrameId> {
        (0..self.count)
            .filter(|&frame| self.free.contains(frame))
            .map(FrameId)
    }

    /// Takes a frame for a block: its home, or else the highest, which is the last to become one.
    pub fn allocate(&mut self, file: &FileState, block: u64) -> Option<FrameId> {
        let start = *file.home.get_or_init(|| self.next_home);
        let blocks = self.geometry.block_of(file.size()).max(block) + 1;
        let room = blocks
            .div_ceil(self.geometry.shards() as u64)
            .min(self.count.into());
        self.next_home = self.next_home.max(start + room);
        let home = ((start + self.geometry.rank_in_shard(block)) % u64::from(self.count)) as u32;
        let frame = Some(home)
            .filter(|&home| self.free.contains(home))
            .or_else(|| self.free.highest())?;
        self.free.remove(frame);
        Some(FrameId(frame))
    }

    pub fn free(&mut self, frame: FrameId) {
        self.free.insert(frame.0);
    }

    /// The first `len` bytes of a frame.
    ///
    /// # Safety
    ///
    /// Nothing may write to the frame while they are borrowed. Clients cannot: they map it read-only.
    pub unsafe fn settled(&self, frame: FrameId, len: usize) -> &[u8] {
        // SAFETY: the bytes are mapped, and the caller promises that they do not change.
        unsafe { std::slice::from_raw_parts(self.bytes(frame, 0, len).as_ptr(), len) }
    }

    /// `len` bytes of a frame, from its byte `offset` on.
    #[inline]
    pub fn bytes(&self, frame: FrameId, offset: usize, len: usize) -> Bytes<'_> {
        debug_assert!(offset + len <= self.block_bytes());
        self.mapping
            .bytes(frame.index() * self.block_bytes() + offset, len)
    }
}
