//! Where everything lies on the device. The arithmetic here is part of format 1.

use crate::Error;

/// The unit of all I/O, which suits devices with 512-byte and 4 KiB sectors alike.
pub(crate) const PAGE: usize = 4096;
/// The size of a slot's entry in an index page, and of a segment's row in a manifest.
pub(crate) const RECORD: usize = 16;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const MIN_SEGMENTS: u64 = 4;
/// Slots are numbered in 32 bits, with room for a mark that means none.
const MAX_SLOTS: u64 = 1 << 31;

/// The three numbers from which the whole layout follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// How much of the device the tier uses.
    pub bytes: u64,
    /// The daemon's block size: a power of two from 4 KiB to 1 MiB.
    pub block_size: u32,
    /// The number of workers.
    pub shards: u32,
}

/// One of the two places for a checkpoint. They are written in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Side(pub usize);

impl Side {
    pub fn of(sequence: u64) -> Self {
        Self((sequence % 2) as usize)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub shape: Shape,
    /// Slots in a segment: a power of two.
    pub segment_slots: u32,
    /// Segments in each shard.
    pub segments: u32,
    /// The room for a catalog.
    pub catalog_bytes: usize,
}

impl Layout {
    pub fn new(shape: Shape) -> Result<Self, Error> {
        let (block, shards) = (u64::from(shape.block_size), u64::from(shape.shards));
        if !block.is_power_of_two() || !(4 * KIB..=MIB).contains(&block) || shards == 0 {
            return Err(Error::Shape(shape));
        }
        let wanted = (shape.bytes / shards / 1024).clamp(256 * KIB, 4 * MIB);
        let segment_bytes = (1 << wanted.ilog2()).max(block);
        let catalog_bytes =
            (shape.bytes / 256).clamp(16 * KIB, 64 * MIB) / PAGE as u64 * PAGE as u64;
        let mut layout = Self {
            shape,
            segment_slots: (segment_bytes / block) as u32,
            segments: 0,
            catalog_bytes: catalog_bytes as usize,
        };

        // The superblock, and on each side a head, a catalog and the padding of the manifest.
        let fixed = 5 * PAGE as u64 + 2 * catalog_bytes;
        let each = shards * (segment_bytes + 2 * (layout.page_bytes() + RECORD) as u64);
        let segments = shape.bytes.saturating_sub(fixed) / each;
        if segments < MIN_SEGMENTS {
            // The catalogs grow with the device.
            let least = (fixed + MIN_SEGMENTS * each) * 65 / 64;
            return Err(Error::TooSmall {
                shape,
                least_mib: least.div_ceil(MIB),
            });
        }
        if segments > MAX_SLOTS / u64::from(layout.segment_slots) {
            return Err(Error::TooLarge(shape));
        }
        layout.segments = segments as u32;
        Ok(layout)
    }

    pub fn block_size(&self) -> usize {
        self.shape.block_size as usize
    }

    /// Slots in each shard.
    pub fn slots(&self) -> u32 {
        self.segments * self.segment_slots
    }

    pub fn segment_of(&self, slot: u32) -> u32 {
        slot >> self.segment_slots.trailing_zeros()
    }

    pub fn slots_of(&self, segment: u32) -> std::ops::Range<u32> {
        segment * self.segment_slots..(segment + 1) * self.segment_slots
    }

    /// The size of one segment's index page.
    pub fn page_bytes(&self) -> usize {
        (self.segment_slots as usize * RECORD).next_multiple_of(PAGE)
    }

    /// The size of the rows of all shards.
    pub fn rows_bytes(&self) -> usize {
        self.all_segments() as usize * RECORD
    }

    pub fn head_offset(&self, side: Side) -> u64 {
        let pages = self.all_segments() * self.page_bytes() as u64;
        PAGE as u64 + side.0 as u64 * (PAGE as u64 + self.manifest_room() + pages)
    }

    pub fn manifest_offset(&self, side: Side) -> u64 {
        self.head_offset(side) + PAGE as u64
    }

    pub fn page_offset(&self, side: Side, shard: u32, segment: u32) -> u64 {
        let page = u64::from(shard) * u64::from(self.segments) + u64::from(segment);
        self.manifest_offset(side) + self.manifest_room() + page * self.page_bytes() as u64
    }

    pub fn slot_offset(&self, shard: u32, slot: u32) -> u64 {
        let slot = u64::from(shard) * u64::from(self.slots()) + u64::from(slot);
        self.head_offset(Side(2)) + slot * u64::from(self.shape.block_size)
    }

    fn manifest_room(&self) -> u64 {
        (self.rows_bytes().next_multiple_of(PAGE) + self.catalog_bytes) as u64
    }

    fn all_segments(&self) -> u64 {
        u64::from(self.shape.shards) * u64::from(self.segments)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_regions_fit_the_device_or_the_error_names_a_size_that_works() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..10_000 {
            let (bytes, shards) = (rng.u64(..) >> rng.u32(22..48), rng.u32(1..64));
            let shape = Shape {
                bytes,
                block_size: 1 << rng.u32(12..=20),
                shards,
            };
            match Layout::new(shape) {
                Ok(layout) => {
                    let pages_end = layout.page_offset(Side(0), shards - 1, layout.segments);
                    assert_eq!(pages_end, layout.head_offset(Side(1)));
                    assert_eq!(layout.slot_offset(0, 0) % PAGE as u64, 0);
                    assert!(layout.slot_offset(shards - 1, layout.slots()) <= bytes);
                }
                Err(Error::TooSmall { least_mib, .. }) => {
                    Layout::new(Shape {
                        bytes: least_mib * MIB,
                        ..shape
                    })
                    .unwrap();
                }
                Err(other) => panic!("{other}"),
            }
        }
    }

    #[test]
    fn metadata_takes_under_two_percent_of_a_large_tier() {
        let shape = Shape {
            bytes: 10 << 30,
            block_size: 4096,
            shards: 2,
        };
        let layout = Layout::new(shape).unwrap();
        assert_eq!((layout.segment_slots, layout.segments), (1024, 1260));
        assert!(layout.slot_offset(0, 0) < shape.bytes / 50);
    }
}
