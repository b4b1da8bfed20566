//! The set of free frames, from which a given one or any one can be taken in a few steps.

/// A tree of bitmaps, the leaves first. A bit above them says that a word below is not zero.
pub(super) struct Vacancies(Vec<Vec<u64>>);

impl Vacancies {
    /// The frames `0..count`, all free.
    pub fn all(count: u32) -> Self {
        let mut levels = Vec::new();
        let mut bits = count as usize;
        loop {
            let mut words = vec![u64::MAX; bits / 64];
            words.push((1 << (bits % 64)) - 1);
            bits = bits.div_ceil(64);
            levels.push(words);
            if bits <= 1 {
                return Self(levels);
            }
        }
    }

    pub fn contains(&self, frame: u32) -> bool {
        self.0[0][frame as usize / 64] >> (frame % 64) & 1 == 1
    }

    pub fn highest(&self) -> Option<u32> {
        let descend =
            |at: u32, words: &Vec<u64>| Some(at * 64 + words[at as usize].checked_ilog2()?);
        self.0.iter().rev().try_fold(0, descend)
    }

    pub fn insert(&mut self, frame: u32) {
        debug_assert!(!self.contains(frame));
        let mut at = frame as usize;
        for words in &mut self.0 {
            words[at / 64] |= 1 << (at % 64);
            at /= 64;
        }
    }

    pub fn remove(&mut self, frame: u32) {
        let mut at = frame as usize;
        for words in &mut self.0 {
            words[at / 64] &= !(1 << (at % 64));
            at /= 64;
            if words[at] != 0 {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_an_ordered_set_from_full_to_empty() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [1, 63, 64, 65, 4095, 4096, 4097, 9000] {
            let (mut set, mut model) = (Vacancies::all(count), BTreeSet::from_iter(0..count));
            while let Some(highest) = model.pop_last() {
                assert_eq!(set.highest(), Some(highest));
                set.remove(highest);
                let frame = rng.u32(..count);
                assert_eq!(set.contains(frame), model.contains(&frame));
                if model.remove(&frame) {
                    set.remove(frame);
                } else if rng.bool() {
                    model.insert(frame);
                    set.insert(frame);
                }
            }
            assert_eq!(set.highest(), None);
        }
    }
}
