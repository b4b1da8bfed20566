//! Least frequently used, with ageing and a bounded history.
//!
//! Holdings lie on lists by the logarithm of their counts, four lists to a doubling, each in order
//! of last use. Halving every count is then a rotation of the lists, and a score carries the epoch
//! that it was written in, so ageing visits no holding.

use super::Policy;
use super::history::History;
use crate::BlockKey;
use crate::nodes::{List, NodeId, Nodes};

const LEVELS: usize = 64;
const LEVELS_PER_DOUBLING: usize = 4;
const COUNT_BITS: u32 = 18;
const MOST: u32 = (1 << COUNT_BITS) - 1;
/// What a read adds: counts have four binary places.
const ONE: u32 = 16;
/// Counts halve each time the tenant has read this many times its room.
const HALF_LIFE: u64 = 64;

pub(crate) struct Lfu {
    levels: Box<[List; LEVELS]>,
    /// A bit for each level that may have holdings.
    occupied: u64,
    history: History,
    epoch: u32,
    reads: u64,
    len: u32,
    share: u32,
}

fn level(count: u32) -> usize {
    match count.checked_ilog2() {
        Some(log @ 2..) => {
            (log as usize - 2) * LEVELS_PER_DOUBLING + (count >> (log - 2) & 3) as usize
        }
        _ => 0,
    }
}

fn count(score: u32, epoch: u32) -> u32 {
    let age = epoch.wrapping_sub(score >> COUNT_BITS) & u32::MAX >> COUNT_BITS;
    (score & MOST).checked_shr(age).unwrap_or(0)
}

impl Lfu {
    pub fn new(nodes: &mut Nodes) -> Self {
        Self {
            levels: Box::new(std::array::from_fn(|_| nodes.new_list())),
            occupied: 0,
            history: History::default(),
            epoch: 0,
            reads: 0,
            len: 0,
            share: 0,
        }
    }

    fn room(&self) -> usize {
        self.len.max(self.share).max(16) as usize
    }

    /// The score after one more read.
    fn raise(&mut self, nodes: &mut Nodes, score: u32) -> u32 {
        self.reads += 1;
        if self.reads >= HALF_LIFE * self.room() as u64 {
            self.halve(nodes);
        }
        self.epoch << COUNT_BITS | (count(score, self.epoch) + ONE).min(MOST)
    }

    #[cold]
    fn halve(&mut self, nodes: &mut Nodes) {
        self.reads = 0;
        self.epoch = self.epoch.wrapping_add(1);
        for level in 1..=LEVELS_PER_DOUBLING {
            nodes.append(self.levels[0], self.levels[level]);
        }
        self.levels[1..].rotate_left(LEVELS_PER_DOUBLING);
        self.occupied = self.occupied >> LEVELS_PER_DOUBLING | 1;
    }

    fn place(&mut self, nodes: &mut Nodes, id: NodeId, score: u32) {
        let score = self.raise(nodes, score);
        let level = level(score & MOST);
        nodes[id].score = score;
        nodes.push(self.levels[level], id);
        self.occupied |= 1 << level;
    }

    fn remember(&mut self, key: BlockKey, score: u32) {
        let epoch = self.epoch;
        self.history.fit(self.room() * 2);
        self.history.put(key, score, |score| count(score, epoch));
    }

    fn least(&self, nodes: &Nodes) -> Option<(usize, NodeId)> {
        (self.occupied.trailing_zeros() as usize..LEVELS)
            .find_map(|level| Some((level, nodes.oldest(self.levels[level])?)))
    }
}

impl Policy for Lfu {
    fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
        let score = self.history.take(nodes[id].key).unwrap_or(0);
        self.len += 1;
        self.place(nodes, id, score);
    }

    fn hit(&mut self, nodes: &mut Nodes, id: NodeId) {
        nodes.unlink(id);
        self.place(nodes, id, nodes[id].score);
    }

    fn remove(&mut self, nodes: &mut Nodes, id: NodeId, _pushed_out: bool) {
        nodes.unlink(id);
        self.len -= 1;
        // A block that is rewritten comes back under the same key, and is as popular as it was.
        self.remember(nodes[id].key, nodes[id].score);
    }

    fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        let (level, id) = self.least(nodes)?;
        self.occupied &= u64::MAX << level;
        Some(id)
    }

    fn wants(&self, nodes: &Nodes, key: BlockKey) -> bool {
        // The read in hand is left out: it always favours the newcomer, and on a loop that would
        // swap each block for the one that is needed next.
        let before = self
            .history
            .get(key)
            .map_or(0, |score| count(score, self.epoch));
        self.least(nodes).is_none_or(|(least, id)| {
            let victim = count(nodes[id].score, self.epoch);
            least == 0 || before > victim || (before == 0 && victim <= ONE)
        })
    }

    fn passed(&mut self, nodes: &mut Nodes, key: BlockKey) {
        let score = self.history.take(key).unwrap_or(0);
        let score = self.raise(nodes, score);
        self.remember(key, score);
    }

    fn set_share(&mut self, blocks: u32) {
        self.share = blocks;
    }

    fn lists(&self) -> Vec<List> {
        self.levels.to_vec()
    }
}
