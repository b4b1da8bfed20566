//! A shard's frames, and the one place that allocates them.

use std::sync::Arc;

use frcache_policy::FrameId;
use frcache_wire::geometry::Geometry;
use frcache_wire::mapping::{Bytes, Mapping};

pub(super) struct Frames {
    mapping: Arc<Mapping>,
    block_bytes: usize,
    /// Frames that were used and are free again.
    free: Vec<FrameId>,
    /// Frames that were never used. They go out in order, which keeps a large read in one piece.
    unused: std::ops::Range<u32>,
}

impl Frames {
    pub fn new(mapping: Arc<Mapping>, count: u32, geometry: Geometry) -> Self {
        Self {
            mapping,
            block_bytes: geometry.block_bytes(),
            free: Vec::with_capacity(count as usize),
            unused: 0..count,
        }
    }

    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    /// How many frames there are, free or not.
    pub fn count(&self) -> usize {
        self.unused.end as usize
    }

    #[cfg(test)]
    pub fn vacant(&self) -> impl Iterator<Item = FrameId> {
        self.free
            .iter()
            .copied()
            .chain(self.unused.clone().map(FrameId))
    }

    pub fn allocate(&mut self) -> Option<FrameId> {
        self.free.pop().or_else(|| self.unused.next().map(FrameId))
    }

    pub fn free(&mut self, frame: FrameId) {
        self.free.push(frame);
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
        debug_assert!(offset + len <= self.block_bytes);
        self.mapping
            .bytes(frame.index() * self.block_bytes + offset, len)
    }
}
