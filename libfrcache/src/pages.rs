//! Allocating the pages of a lane's data area. The lowest go first, which keeps them in cache.

use frcache_wire::lane::DEPTH;
use frcache_wire::request::Tag;

/// A bit for each page that is in use. A run of pages lies within one word.
pub(crate) struct Pages {
    used: [u64; DEPTH / 64],
    /// The length of the run that starts at each page.
    runs: [u8; DEPTH],
}

fn mask(count: usize) -> u64 {
    u64::MAX >> (64 - count)
}

impl Pages {
    pub fn new() -> Self {
        Self {
            used: [0; _],
            runs: [0; _],
        }
    }

    /// Takes a run of 1 to 64 pages.
    #[inline]
    pub fn take(&mut self, count: usize) -> Option<Tag> {
        self.used.iter_mut().enumerate().find_map(|(word, used)| {
            let bit = (used.trailing_ones() as usize..=64 - count)
                .find(|&bit| *used & mask(count) << bit == 0)?;
            *used |= mask(count) << bit;
            self.runs[word * 64 + bit] = count as u8;
            Some(Tag((word * 64 + bit) as u8))
        })
    }

    /// Gives a run back.
    #[inline]
    pub fn give(&mut self, tag: Tag) {
        let page = usize::from(tag.0);
        if let count @ 1.. = std::mem::take(&mut self.runs[page]) {
            self.used[page / 64] &= !(mask(count.into()) << (page % 64));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_never_overlap_and_come_back_whole() {
        let mut pages = Pages::new();
        let taken = [1, 64, 3, 61, 64].map(|count| pages.take(count).unwrap().0);
        assert_eq!(taken, [0, 64, 1, 128, 192]);
        assert_eq!((pages.take(61), pages.take(60)), (None, Some(Tag(4))));
        [0, 1, 4].into_iter().for_each(|tag| pages.give(Tag(tag)));
        assert_eq!(pages.take(64), Some(Tag(0)));
    }
}
