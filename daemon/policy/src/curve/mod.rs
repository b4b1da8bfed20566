//! Miss-ratio curves: what a tenant would get alone, with LRU, in a cache of any size.

mod sampler;
mod stack;

pub(crate) use sampler::Sampler;

/// Bins are exact up to 64 blocks, and then there are 2^5 to each doubling.
const BIN_BITS: u32 = 5;

fn bin(distance: u64) -> usize {
    let shift = (distance | 1).ilog2().saturating_sub(BIN_BITS);
    ((u64::from(shift) << BIN_BITS) + (distance >> shift)) as usize
}

/// The least distance in a bin.
fn bin_start(bin: usize) -> u64 {
    let shift = (bin >> BIN_BITS).saturating_sub(1);
    ((bin - (shift << BIN_BITS)) as u64) << shift
}

/// How many deviations of error are put down to chance.
const CHANCE: f64 = 2.0;

/// An estimate of a number of reads.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Tally {
    reads: f64,
    /// Its part of the variance of the estimate of all reads, which comes from the much-read blocks.
    variance: f64,
}

impl Tally {
    /// Counts a block's read number `uses`, in a sample of one block in 2^`thinning`.
    #[inline]
    fn count(&mut self, thinning: u32, uses: u64) {
        let weight = (1_i64 << thinning) as f64;
        self.reads += weight;
        // These odd numbers add up to the square of the block's reads.
        self.variance += weight * (weight - 1.0) * (2 * uses as i64 - 1) as f64;
    }

    fn add(&mut self, other: Self, part: f64) {
        self.reads += other.reads * part;
        self.variance += other.variance * part;
    }
}

/// An estimate of the hit ratio that a tenant's reads would have had alone, with LRU.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Curve {
    /// Estimated reads by how many other blocks were read since the block last was.
    distances: Vec<Tally>,
    /// Estimated reads of blocks never seen, or last seen beyond the reach.
    cold: Tally,
    reads: u64,
    shards: u32,
    reach: u64,
}

impl Curve {
    /// How many reads the curve describes.
    pub fn reads(&self) -> u64 {
        self.reads
    }

    /// The largest cache, in blocks, that the curve can judge: several times the tenant's share.
    /// Beyond it, [`hit_ratio`](Self::hit_ratio) is a lower bound.
    pub fn reach(&self) -> u64 {
        self.reach.saturating_mul(u64::from(self.shards))
    }

    /// The hit ratio in a cache of `blocks`, divided evenly among the merged shards. `None` before
    /// the first read.
    pub fn hit_ratio(&self, blocks: f64) -> Option<f64> {
        if self.reads == 0 {
            return None;
        }
        let blocks = (blocks / f64::from(self.shards)).floor();
        if blocks < 1.0 {
            return Some(0.0);
        }
        let (mut all, mut misses) = (self.cold, self.cold);
        for (bin, &tally) in self.distances.iter().enumerate() {
            let (start, end) = (bin_start(bin) as f64, bin_start(bin + 1) as f64);
            all.add(tally, 1.0);
            misses.add(tally, ((end - blocks) / (end - start)).clamp(0.0, 1.0));
        }
        // The true count of reads shows by how much the sample is out. As much of that as chance
        // explains is spread as the sample's variance is. The rest is a hot block, which hits.
        let chance = CHANCE * all.variance.sqrt();
        let error = (self.reads as f64 - all.reads).clamp(-chance, chance);
        let misses = misses.reads + error * misses.variance / all.variance.max(1.0);
        Some((1.0 - misses / self.reads as f64).clamp(0.0, 1.0))
    }

    /// Adds the same tenant's curve from another shard. The default curve is of no shard at all.
    pub fn merge(&mut self, other: &Self) {
        self.distances.resize(
            self.distances.len().max(other.distances.len()),
            Tally::default(),
        );
        self.distances
            .iter_mut()
            .zip(&other.distances)
            .for_each(|(sum, &tally)| sum.add(tally, 1.0));
        self.cold.add(other.cold, 1.0);
        self.reads += other.reads;
        self.reach = if self.shards == 0 {
            other.reach
        } else {
            self.reach.min(other.reach)
        };
        self.shards += other.shards;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_distance_lies_within_its_bin() {
        for distance in (0..5000).chain([1 << 20, (1 << 33) - 1]) {
            assert!((bin_start(bin(distance))..bin_start(bin(distance) + 1)).contains(&distance));
        }
    }
}
