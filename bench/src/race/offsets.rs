//! Where a race reads, drawn beforehand so that drawing is not timed.

use fastrand::Rng;

use crate::workload::Pattern;

/// Few enough to draw at once, and too many for a branch predictor or a cache to learn.
const MIN_DRAWS: u64 = 1 << 18;

/// A cycle of offsets, each a multiple of the size of a read.
pub struct Offsets {
    slots: Vec<u32>,
    read_bytes: u64,
}

impl Offsets {
    /// Reads of `read_bytes` from `data_bytes`, by `pattern`. Popular ranks are scattered.
    pub fn draw(pattern: Pattern, data_bytes: u64, read_bytes: u64) -> Self {
        let slots = data_bytes / read_bytes;
        if pattern == Pattern::Scan {
            return Self {
                slots: (0..slots as u32).collect(),
                read_bytes,
            };
        }
        let places = Self::each_once(data_bytes, read_bytes).slots;
        let (mut reader, mut rng) = (pattern.over(slots), Rng::with_seed(1));
        let draws = (0..MIN_DRAWS.max(4 * slots))
            .map(|_| places[(reader.next_block(&mut rng) % slots) as usize]);
        Self {
            slots: draws.collect(),
            read_bytes,
        }
    }

    /// Every offset once, in random order: a cache much smaller than the data never hits.
    pub fn each_once(data_bytes: u64, read_bytes: u64) -> Self {
        let mut slots: Vec<u32> = (0..(data_bytes / read_bytes) as u32).collect();
        Rng::with_seed(2).shuffle(&mut slots);
        Self { slots, read_bytes }
    }

    /// How many offsets there are before they repeat.
    pub fn cycle(&self) -> usize {
        self.slots.len()
    }

    /// The size of each read.
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes
    }

    /// Goes round the cycle from `position`.
    pub fn cursor(&self, position: usize) -> Cursor<'_> {
        Cursor {
            slots: &self.slots,
            read_bytes: self.read_bytes,
            position: position % self.cycle(),
        }
    }
}

/// A place in a cycle of offsets.
pub struct Cursor<'a> {
    slots: &'a [u32],
    read_bytes: u64,
    position: usize,
}

impl Cursor<'_> {
    /// The next offset.
    #[inline]
    pub fn advance(&mut self) -> u64 {
        let slot = self.slots[self.position];
        self.position = if self.position + 1 == self.slots.len() {
            0
        } else {
            self.position + 1
        };
        u64::from(slot) * self.read_bytes
    }
}
