//! A bounded memory of blocks that a tenant does not hold.

use crate::BlockKey;
use crate::index::{mix, reduce};

const WAYS: usize = 8;

/// A set-associative table from blocks to 32 bits. Each tenant has its own, so that none can make
/// another forget.
#[derive(Default)]
pub(super) struct History {
    /// A fingerprint above the value; zero is vacant.
    slots: Vec<u64>,
}

impl History {
    /// Makes room for about `entries`. Starting again forgets everything, so it happens only when
    /// the size is out by half.
    pub fn fit(&mut self, entries: usize) {
        let entries = entries.max(256).next_multiple_of(WAYS);
        if self.slots.len() * 3 < entries * 2 || self.slots.len() > entries * 2 {
            self.slots = vec![0; entries];
        }
    }

    fn place(&self, key: BlockKey) -> (std::ops::Range<usize>, u64) {
        let hash = mix(key.0);
        let first = reduce(hash as u32, self.slots.len() / WAYS) * WAYS;
        (first..(first + WAYS).min(self.slots.len()), hash >> 32 | 1)
    }

    pub fn get(&self, key: BlockKey) -> Option<u32> {
        let (set, print) = self.place(key);
        self.slots[set]
            .iter()
            .find(|&&slot| slot >> 32 == print)
            .map(|&slot| slot as u32)
    }

    pub fn take(&mut self, key: BlockKey) -> Option<u32> {
        let (set, print) = self.place(key);
        let slot = self.slots[set]
            .iter_mut()
            .find(|slot| **slot >> 32 == print)?;
        Some(std::mem::take(slot) as u32)
    }

    /// Remembers a block that is not there yet, in place of the neighbour of least `worth`.
    pub fn put(&mut self, key: BlockKey, value: u32, worth: impl Fn(u32) -> u32) {
        let (set, print) = self.place(key);
        let least = self.slots[set]
            .iter_mut()
            .min_by_key(|slot| (**slot != 0).then(|| worth(**slot as u32)));
        if let Some(slot) = least {
            *slot = print << 32 | u64::from(value);
        }
    }
}
