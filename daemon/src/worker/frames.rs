//! A shard's frames, and the one place that allocates them.
//!
//! Files are laid end to end round the frames, which gives each block a home. A block that finds
//! its home free takes it, in whatever order the file is read. That keeps a large read in one
//! piece, and lets a direct reader guess a frame before the index has answered.

use std::sync::{Arc, OnceLock};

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
        self.place(&file.home, file.size(), block)
    }

    fn place(&mut self, start: &OnceLock<u64>, file_bytes: u64, block: u64) -> Option<FrameId> {
        let start = *start.get_or_init(|| self.next_home);
        let blocks = self.geometry.blocks(0, file_bytes).end.max(block + 1);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Segment;

    #[test]
    fn files_that_fit_lie_in_order_however_they_are_read_and_others_take_what_is_free() {
        let mapping = Segment::sparse("frames", 100 * 4096).unwrap().mapping;
        let mut frames = Frames::new(mapping, 100, Geometry::new(4096, 1).unwrap());
        let starts: [_; 3] = Default::default();
        let mut place = |file: usize, block| frames.place(&starts[file], 40 * 4096, block);
        assert_eq!(place(0, 39), Some(FrameId(39)));
        let mut rest: Vec<u32> = (0..80).filter(|&at| at != 39).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut rest);
        for at in rest {
            assert_eq!(
                place(at as usize / 40, u64::from(at % 40)),
                Some(FrameId(at))
            );
        }
        // The third file wraps round to frames that the first has.
        assert_eq!(place(2, 5), Some(FrameId(85)));
        assert_eq!(place(2, 30), Some(FrameId(99)));
        assert_eq!(place(2, 19), Some(FrameId(98)));
        assert_eq!((20..40).filter_map(|block| place(2, block)).count(), 17);
    }
}
