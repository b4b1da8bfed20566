//! A binary heap whose items can be given a new rank in place.

const ABSENT: u32 = u32::MAX;

/// Items are small numbers. The least rank is on top.
#[derive(Default)]
pub(super) struct Heap<R> {
    entries: Vec<(R, u32)>,
    places: Vec<u32>,
}

impl<R: Copy + Ord> Heap<R> {
    pub fn least(&self) -> Option<(R, u32)> {
        self.entries.first().copied()
    }

    /// Adds an item, or changes its rank.
    pub fn set(&mut self, item: u32, rank: R) {
        if self.places.len() <= item as usize {
            self.places.resize(item as usize + 1, ABSENT);
        }
        let mut at = self.places[item as usize] as usize;
        if at == ABSENT as usize {
            at = self.entries.len();
            self.entries.push((rank, item));
        }
        self.settle(at, (rank, item));
    }

    pub fn remove(&mut self, item: u32) {
        let at = std::mem::replace(&mut self.places[item as usize], ABSENT) as usize;
        if let Some(last) = self.entries.pop().filter(|last| last.1 != item) {
            self.settle(at, last);
        }
    }

    /// Puts `entry` where it belongs, given a hole at `at`.
    fn settle(&mut self, mut at: usize, entry: (R, u32)) {
        loop {
            let parent = at
                .checked_sub(1)
                .map(|at| at / 2)
                .filter(|&p| self.entries[p] > entry);
            let children = (2 * at + 1..self.entries.len()).take(2);
            let child = children
                .min_by_key(|&c| self.entries[c])
                .filter(|&c| self.entries[c] < entry);
            let next = parent.or(child);
            self.entries[at] = next.map_or(entry, |next| self.entries[next]);
            self.places[self.entries[at].1 as usize] = at as u32;
            match next {
                Some(next) => (self.entries[next], at) = (entry, next),
                None => return,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::Heap;

    #[test]
    fn the_least_rank_is_on_top_after_any_change() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut heap, mut ranks) = (Heap::default(), BTreeMap::new());
        for _ in 0..20_000 {
            let (item, rank) = (rng.u32(0..50), rng.u8(..));
            if rng.bool() && ranks.remove(&item).is_some() {
                heap.remove(item);
            } else {
                ranks.insert(item, rank);
                heap.set(item, rank);
            }
            assert_eq!(
                heap.least(),
                ranks.iter().map(|(&item, &rank)| (rank, item)).min()
            );
        }
    }
}
