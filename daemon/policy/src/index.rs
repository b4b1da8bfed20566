//! A hash table of 32-bit values whose keys are stored elsewhere.

/// Maps and sets with a fixed seed, so that a simulation can be replayed. Their keys are ids that
/// the daemon gives out.
pub(crate) type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
pub(crate) type Set<K> = std::collections::HashSet<K, foldhash::fast::FixedState>;

/// Mixes all the bits of `word` into all the bits of the result.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let fold = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        (product >> 64) as u64 ^ product as u64
    };
    fold(
        fold(word ^ 0x243f_6a88_85a3_08d3, 0x9e37_79b9_7f4a_7c15),
        0xd6e8_feb8_6659_fd93,
    )
}

/// Maps `hash` evenly onto `0..len`.
#[inline]
pub(crate) fn reduce(hash: u32, len: usize) -> usize {
    ((u64::from(hash) * len as u64) >> 32) as usize
}

/// Linear probing with no tombstones, so that it never needs rebuilding.
pub(crate) struct Index {
    /// The hash above the value plus one; zero is vacant.
    slots: Vec<u64>,
}

impl Index {
    /// The caller keeps at most `entries` in it.
    pub fn new(entries: usize) -> Self {
        Self {
            slots: vec![0; entries * 2 + 1],
        }
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() {
            0
        } else {
            at + 1
        }
    }

    #[inline]
    fn home(&self, slot: u64) -> usize {
        reduce((slot >> 32) as u32, self.slots.len())
    }

    fn slot(hash: u32, value: u32) -> u64 {
        u64::from(hash) << 32 | u64::from(value + 1)
    }

    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(u32) -> bool) -> Option<u32> {
        let mut at = reduce(hash, self.slots.len());
        loop {
            let slot = self.slots[at];
            if slot == 0 {
                return None;
            }
            if (slot >> 32) as u32 == hash && is_it(slot as u32 - 1) {
                return Some(slot as u32 - 1);
            }
            at = self.after(at);
        }
    }

    pub fn insert(&mut self, hash: u32, value: u32) {
        let mut at = reduce(hash, self.slots.len());
        while self.slots[at] != 0 {
            at = self.after(at);
        }
        self.slots[at] = Self::slot(hash, value);
    }

    pub fn remove(&mut self, hash: u32, value: u32) {
        let wanted = Self::slot(hash, value);
        let mut hole = self.home(wanted);
        while self.slots[hole] != wanted {
            if self.slots[hole] == 0 {
                return;
            }
            hole = self.after(hole);
        }
        let mut at = self.after(hole);
        while self.slots[at] != 0 {
            // An entry may move back into the hole unless that would put it before its home.
            let home = self.home(self.slots[at]);
            if at.wrapping_sub(home) >= at.wrapping_sub(hole) {
                self.slots[hole] = self.slots[at];
                hole = at;
            }
            at = self.after(at);
        }
        self.slots[hole] = 0;
    }
}
