//! Cuts files into a bounded number of extents, each read about evenly, so that the size of a
//! problem does not depend on the size of the files.

use std::collections::BinaryHeap;

use super::Reader;
use crate::{BlockKey, Preferences};

/// The most columns that a problem has.
const MOST_COLUMNS: usize = 1024;
/// An extent's evenness is judged over so many pieces ...
const PIECES: u64 = 8;
/// ... and it is halved if the chi-square is this many deviations above that of even reads.
const UNEVEN: f64 = 5.0;

/// A block that was read, and the number of its reader.
pub(super) type Sample = (BlockKey, u16);

/// A run of blocks of one file, and the samples in it, sorted.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Extent<'a> {
    pub first: BlockKey,
    pub last: BlockKey,
    pub samples: &'a [Sample],
}

impl<'a> Extent<'a> {
    /// The least extent around some samples.
    fn around(samples: &'a [Sample]) -> Self {
        Self {
            first: samples[0].0,
            last: samples[samples.len() - 1].0,
            samples,
        }
    }

    fn span(&self) -> u64 {
        self.last.0 - self.first.0 + 1
    }

    /// How many of its blocks are being read, seen or not. The share of samples that are the only
    /// one of their block estimates the share of reads that go to unseen blocks (Good and Turing).
    pub fn blocks(&self) -> f64 {
        let (mut seen, mut once) = (0.0, 0.0);
        for block in self.samples.chunk_by(|a, b| a.0 == b.0) {
            seen += 1.0;
            once += f64::from(block.len() == 1);
        }
        (seen / (1.0 - once / self.samples.len() as f64)).min(self.span() as f64)
    }

    /// How much there is to gain by halving it, if its reads are clearly uneven.
    fn unevenness(&self, counts: &mut [[u32; PIECES as usize]]) -> Option<u64> {
        let (span, pieces) = (self.span(), self.span().min(PIECES));
        if pieces < 2 || self.samples.len() < 16 {
            return None;
        }
        counts.fill([0; PIECES as usize]);
        for &(key, reader) in self.samples {
            counts[usize::from(reader)][((key.0 - self.first.0) * pieces / span) as usize] += 1;
        }
        let start = |piece: u64| (piece * span).div_ceil(pieces);
        let (mut chi_square, mut freedom) = (0.0, 0.0);
        for counts in counts
            .iter()
            .filter(|counts| counts.iter().any(|&count| count > 0))
        {
            let total = f64::from(counts.iter().sum::<u32>());
            for (piece, &count) in (0..pieces).zip(counts) {
                let due = total * (start(piece + 1) - start(piece)) as f64 / span as f64;
                chi_square += (f64::from(count) - due).powi(2) / due;
            }
            freedom += (pieces - 1) as f64;
        }
        let surplus = chi_square - freedom;
        (surplus > UNEVEN * (2.0 * freedom).sqrt()).then_some(surplus as u64)
    }

    fn halves(&self) -> impl Iterator<Item = Self> {
        let middle = self.first.0 + self.span() / 2;
        let (low, high) = self
            .samples
            .split_at(self.samples.partition_point(|s| s.0.0 < middle));
        [
            Self {
                first: self.first,
                last: BlockKey(middle - 1),
                samples: low,
            },
            Self {
                first: BlockKey(middle),
                last: self.last,
                samples: high,
            },
        ]
        .into_iter()
        .filter(|half| !half.samples.is_empty())
    }
}

/// Starts with one extent for each file, and halves the most uneven until there are `most`.
pub(super) fn cut(samples: &[Sample], readers: usize, most: usize) -> Vec<Extent<'_>> {
    let mut counts = vec![[0; PIECES as usize]; readers];
    let files = samples
        .chunk_by(|a, b| a.0.file() == b.0.file())
        .map(Extent::around);
    let mut extents: BinaryHeap<_> = files
        .map(|file| (file.unevenness(&mut counts), file))
        .collect();
    // However many small files there are, the large ones can still be cut.
    let most = most.max(extents.len() + most / 4);
    while extents.len() < most
        && extents.peek().is_some_and(|(gain, _)| gain.is_some())
        && let Some((_, extent)) = extents.pop()
    {
        extents.extend(
            extent
                .halves()
                .map(|half| (half.unevenness(&mut counts), half)),
        );
    }
    extents.into_iter().map(|(_, extent)| extent).collect()
}

/// All readers' preferences, over columns of one extent or more.
pub(super) struct Extents {
    pub preferences: Preferences,
    /// Each extent's first and last block, and its column.
    pub runs: Vec<(BlockKey, BlockKey, usize)>,
}

impl Extents {
    pub fn of(readers: &[Reader]) -> Self {
        let numbered = readers.iter().zip(0..);
        let mut samples: Vec<Sample> = numbered
            .flat_map(|(r, number)| r.reads.keys().map(move |key| (key, number)))
            .collect();
        samples.sort_unstable_by_key(|sample| sample.0);
        let mut extents = cut(&samples, readers.len(), MOST_COLUMNS);

        // Too many extents go in bundles, of those that the same tenant reads about as often.
        let mut counts = vec![0.0; readers.len()];
        extents.sort_by_cached_key(|extent| {
            let mut chief = (0, 0);
            for &(_, reader) in extent.samples {
                counts[usize::from(reader)] += 1.0;
                chief = chief.max((counts[usize::from(reader)] as u32, reader));
            }
            extent
                .samples
                .iter()
                .for_each(|&(_, reader)| counts[usize::from(reader)] = 0.0);
            (
                chief.1,
                (extent.samples.len() as f64 / extent.blocks()).to_bits(),
            )
        });
        let mut all = Self {
            preferences: Preferences::new(readers.len()),
            runs: Vec::new(),
        };
        for (column, bundle) in extents
            .chunks(extents.len().div_ceil(MOST_COLUMNS).max(1))
            .enumerate()
        {
            counts.fill(0.0);
            for extent in bundle {
                extent
                    .samples
                    .iter()
                    .for_each(|&(_, reader)| counts[usize::from(reader)] += 1.0);
                all.runs.push((extent.first, extent.last, column));
            }
            all.preferences
                .add(bundle.iter().map(Extent::blocks).sum(), &counts);
        }
        all.runs.sort_unstable();
        all
    }
}
