//! Which block is in which slot: an entry for each slot, and hash chains through the entries.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use frcache_policy::BlockKey;

const NONE: u32 = u32::MAX;

/// What a slot holds, in one word. Zero is an empty slot, and the stored form goes to the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Content(pub u64);

impl Content {
    pub const EMPTY: Self = Self(0);
    const STORED: u64 = 1 << 63;
    const SHORT: u64 = 1 << 62;
    const SUM: u64 = Self::SHORT - 1;

    /// The block is on the device, and has this checksum.
    pub fn stored(sum: u64, short: bool) -> Self {
        Self(Self::STORED | if short { Self::SHORT } else { 0 } | sum & Self::SUM)
    }

    /// The block waits in a staging cell.
    pub fn staged(cell: u32) -> Self {
        Self(u64::from(cell) + 1)
    }

    pub fn is_stored(self) -> bool {
        self.0 & Self::STORED != 0
    }

    /// Whether the stored block is shorter than its slot, and so ends in padding.
    pub fn is_short(self) -> bool {
        self.0 & Self::SHORT != 0
    }

    pub fn cell(self) -> Option<u32> {
        (self != Self::EMPTY && !self.is_stored()).then(|| (self.0 - 1) as u32)
    }
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry {
    key: BlockKey,
    content: Content,
    next: u32,
}

pub(crate) struct Index {
    entries: Box<[Entry]>,
    chains: Box<[u32]>,
    hasher: RandomState,
}

impl Index {
    pub fn new(slots: u32) -> Self {
        let empty = Entry {
            key: BlockKey(0),
            content: Content::EMPTY,
            next: NONE,
        };
        let slots = slots as usize;
        Self {
            entries: vec![empty; slots].into(),
            chains: vec![NONE; slots / 2 + 1].into(),
            hasher: RandomState::default(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.entries) + size_of_val(&*self.chains)
    }

    pub fn find(&self, key: BlockKey) -> Option<u32> {
        let mut slot = self.chains[self.chain(key)];
        while slot != NONE {
            let entry = self.entries[slot as usize];
            if { entry.key } == key {
                return Some(slot);
            }
            slot = entry.next;
        }
        None
    }

    pub fn get(&self, slot: u32) -> Option<(BlockKey, Content)> {
        let Entry { key, content, .. } = self.entries[slot as usize];
        (content != Content::EMPTY).then_some((key, content))
    }

    /// Fills an empty slot with a block that is in no other.
    pub fn insert(&mut self, slot: u32, key: BlockKey, content: Content) {
        debug_assert!(self.get(slot).is_none());
        let next = std::mem::replace(&mut self.chains[self.chain(key)], slot);
        self.entries[slot as usize] = Entry { key, content, next };
    }

    /// Changes what is known of a slot that is in use.
    pub fn update(&mut self, slot: u32, content: Content) {
        self.entries[slot as usize].content = content;
    }

    /// Empties a slot, and says whether it was in use.
    pub fn remove(&mut self, slot: u32) -> bool {
        let Some((key, _)) = self.get(slot) else {
            return false;
        };
        let next = self.entries[slot as usize].next;
        let chain = self.chain(key);
        let mut at = self.chains[chain];
        if at == slot {
            self.chains[chain] = next;
        } else {
            while self.entries[at as usize].next != slot {
                at = self.entries[at as usize].next;
            }
            self.entries[at as usize].next = next;
        }
        self.entries[slot as usize].content = Content::EMPTY;
        true
    }

    fn chain(&self, key: BlockKey) -> usize {
        scale(self.hasher.hash_one(key.0), self.chains.len())
    }
}

/// Maps a hash onto `0..len` by its high bits.
pub(crate) fn scale(hash: u64, len: usize) -> usize {
    ((u128::from(hash) * len as u128) >> 64) as usize
}
