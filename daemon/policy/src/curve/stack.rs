//! An LRU stack that tells how deep a key was, in a few nanoseconds.
//!
//! Each use takes the next slot, and a bitmap has the slots that are still some key's latest. A
//! key's depth is the number of bits above its own.

use crate::index::reduce;

const SLOT_BITS: u32 = 16;
const SLOT_MASK: u64 = (1 << SLOT_BITS) - 1;
const USES_BITS: u32 = 10;
const MOST_USES: u64 = (1 << USES_BITS) - 1;
/// The bits of an entry that are not the hash.
const LOW_MASK: u64 = (1 << (SLOT_BITS + USES_BITS)) - 1;
const WORDS_PER_GROUP: usize = 8;
const GROUP: usize = WORDS_PER_GROUP * 64;

/// The most keys that a stack can be made for.
pub(super) const MOST_KEYS: usize = 8192;

#[derive(Default)]
pub(super) struct Stack {
    /// Open addressing: the top of a key's hash, its uses and its slot. Zero is vacant.
    table: Vec<u64>,
    latest: Vec<u64>,
    /// The bits set in each group of words.
    groups: Vec<u16>,
    last_slot: usize,
    len: usize,
}

impl Stack {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it must be compacted before the next use.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.last_slot + 1 >= self.latest.len() * 64 || self.len * 4 >= self.table.len() * 3
    }

    /// Where the hash is, or should go.
    #[inline]
    fn place(table: &[u64], hash: u64) -> usize {
        let scrambled = (hash >> (SLOT_BITS + USES_BITS)).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let mut at = reduce((scrambled >> 32) as u32, table.len());
        while table[at] != 0 && (table[at] ^ hash) > LOW_MASK {
            at = if at + 1 == table.len() { 0 } else { at + 1 };
        }
        at
    }

    /// Moves a key to the top, and returns how many keys were above it, if it was there, and how
    /// often it has now been used.
    pub fn promote(&mut self, hash: u64) -> (Option<u32>, u64) {
        let at = Self::place(&self.table, hash);
        let old = (self.table[at] & SLOT_MASK) as usize;
        let depth = (old != 0).then(|| {
            let (word, group) = (old / 64, old / GROUP);
            self.latest[word] &= !(1 << (old % 64));
            self.groups[group] -= 1;
            let words = self.latest[word + 1..(group + 1) * WORDS_PER_GROUP].iter();
            (self.latest[word] >> (old % 64)).count_ones()
                + words.map(|bits| bits.count_ones()).sum::<u32>()
                + u32::from(self.groups[group + 1..].iter().sum::<u16>())
        });
        self.len += usize::from(old == 0);
        self.last_slot += 1;
        let uses = ((self.table[at] >> SLOT_BITS & MOST_USES) + 1).min(MOST_USES);
        self.table[at] = hash & !LOW_MASK | uses << SLOT_BITS | self.last_slot as u64;
        self.occupy(self.last_slot);
        (depth, uses)
    }

    #[inline]
    fn occupy(&mut self, slot: usize) {
        self.latest[slot / 64] |= 1 << (slot % 64);
        self.groups[slot / GROUP] += 1;
    }

    /// Keeps the latest `keys` of the keys whose hashes are at most `limit`, in the lowest slots.
    /// It allocates only if `keys` has changed.
    pub fn compact(&mut self, keys: usize, limit: u64) {
        for entry in self
            .table
            .iter()
            .filter(|&&entry| entry & !LOW_MASK > limit)
        {
            let slot = (entry & SLOT_MASK) as usize;
            self.latest[slot / 64] &= !(1 << (slot % 64));
        }
        let mut below = [0; MOST_KEYS * 4 / 64];
        let mut wanted = 0;
        for (below, bits) in below.iter_mut().zip(&self.latest) {
            *below = wanted;
            wanted += bits.count_ones();
        }
        let dropped = wanted.saturating_sub(keys as u32);
        let latest = &self.latest;
        let renumber = |entry: u64| {
            let slot = (entry & SLOT_MASK) as usize;
            let up_to = latest[slot / 64] << (63 - slot % 64);
            let rank = (below[slot / 64] + up_to.count_ones()).saturating_sub(dropped);
            (up_to >> 63 == 1 && rank > 0).then_some(entry & !SLOT_MASK | u64::from(rank))
        };
        if self.table.len() == keys * 2 {
            // From a vacancy onward, an entry that is put back can only move to where we have been.
            let start = self.table.iter().position(|&entry| entry == 0).unwrap_or(0);
            for at in (start..self.table.len()).chain(0..start) {
                if let Some(entry) = renumber(std::mem::take(&mut self.table[at])) {
                    let at = Self::place(&self.table, entry);
                    self.table[at] = entry;
                }
            }
        } else {
            let old = std::mem::replace(&mut self.table, vec![0; keys * 2]);
            for entry in old.into_iter().filter_map(renumber) {
                let at = Self::place(&self.table, entry);
                self.table[at] = entry;
            }
        }
        self.groups.clear();
        self.groups.resize((keys * 4).div_ceil(GROUP), 0);
        self.latest.clear();
        self.latest.resize(self.groups.len() * WORDS_PER_GROUP, 0);
        self.len = (wanted - dropped) as usize;
        self.last_slot = self.len;
        (1..=self.len).for_each(|slot| self.occupy(slot));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::mix;

    #[test]
    fn depths_are_those_of_a_plain_list_through_every_compaction() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut stack, mut list) = (Stack::default(), Vec::new());
        for step in 0..40_000 {
            if stack.is_full() {
                let (keys, limit) = (128 << (step / 7000 % 3), u64::MAX >> rng.u32(0..2));
                stack.compact(keys, limit);
                list.retain(|&hash| hash <= limit);
                list.truncate(keys);
            }
            let hash = mix(rng.u64(0..500));
            let depth = list.iter().position(|&other| other == hash);
            depth.map(|depth| list.remove(depth));
            list.insert(0, hash);
            assert_eq!(stack.promote(hash).0, depth.map(|depth| depth as u32));
        }
    }
}
