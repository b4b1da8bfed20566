//! How files are cut into blocks, and blocks dealt out to shards.

use std::ops::Range;

/// How many low bits of a block's key are its number. The bits above are its file's id.
pub const BLOCK_BITS: u32 = 36;

/// The most shards that a daemon has.
pub const MAX_SHARDS: usize = 16;

/// The key under which the index lists block number `block` of the file with id `file`.
#[inline]
pub fn key(file: u32, block: u64) -> u64 {
    u64::from(file) << BLOCK_BITS | block
}

/// The block size and the number of shards.
///
/// A file is dealt out to the shards in stripes, in turn, starting at a shard that its salt picks.
/// One request stays within one stripe, which has at most 64 blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    block_shift: u32,
    stripe_shift: u32,
    shards: u32,
}

impl Geometry {
    /// `None` unless the block size is a power of two from 4 KiB to 1 MiB and the shards are few enough.
    pub fn new(block_bytes: u32, shards: usize) -> Option<Self> {
        let block_shift = block_bytes.trailing_zeros();
        let valid = block_bytes.is_power_of_two()
            && (12..=20).contains(&block_shift)
            && (1..=MAX_SHARDS).contains(&shards);
        valid.then_some(Self {
            block_shift,
            stripe_shift: block_shift.max(18),
            shards: shards as u32,
        })
    }

    /// The size of a block.
    #[inline]
    pub fn block_bytes(self) -> usize {
        1 << self.block_shift
    }

    /// The size of a stripe, and so of the largest request.
    #[inline]
    pub fn stripe_bytes(self) -> usize {
        1 << self.stripe_shift
    }

    /// The number of shards.
    #[inline]
    pub fn shards(self) -> usize {
        self.shards as usize
    }

    /// The offset from which on no byte of a file is cached.
    #[inline]
    pub fn offset_limit(self) -> u64 {
        1 << (BLOCK_BITS + self.block_shift)
    }

    /// The number of the block that holds `offset`.
    #[inline]
    pub fn block_of(self, offset: u64) -> u64 {
        offset >> self.block_shift
    }

    /// Where block number `block` starts.
    #[inline]
    pub fn start_of(self, block: u64) -> u64 {
        block << self.block_shift
    }

    /// The cacheable blocks that `len` bytes at `offset` touch.
    #[inline]
    pub fn blocks(self, offset: u64, len: u64) -> Range<u64> {
        let first = self.block_of(offset.min(self.offset_limit()));
        let end = offset.saturating_add(len).min(self.offset_limit());
        first..if len == 0 {
            first
        } else {
            self.block_of(end + self.block_bytes() as u64 - 1)
        }
    }

    /// How many bytes there are from `offset` to the end of its stripe.
    #[inline]
    pub fn rest_of_stripe(self, offset: u64) -> usize {
        self.stripe_bytes() - (offset as usize & (self.stripe_bytes() - 1))
    }

    /// The shard that has `offset` of the file with this salt.
    #[inline]
    pub fn shard_of(self, salt: u32, offset: u64) -> usize {
        if self.shards == 1 {
            return 0;
        }
        (((offset >> self.stripe_shift) + u64::from(salt)) % u64::from(self.shards)) as usize
    }

    /// How many of a file's blocks before this one belong to the same shard.
    #[inline]
    pub fn rank_in_shard(self, block: u64) -> u64 {
        if self.shards == 1 {
            return block;
        }
        let shift = self.stripe_shift - self.block_shift;
        ((block >> shift) / u64::from(self.shards)) << shift | block & ((1 << shift) - 1)
    }

    /// The shards that have part of a range, each once. The shard of `offset` is always first.
    pub fn shards_of(
        self,
        salt: u32,
        offset: u64,
        len: u64,
    ) -> impl Iterator<Item = usize> + Clone {
        let last = offset.saturating_add(len.saturating_sub(1));
        let stripes = (last >> self.stripe_shift) - (offset >> self.stripe_shift) + 1;
        let first = self.shard_of(salt, offset);
        (0..stripes.min(self.shards.into()) as usize)
            .map(move |step| (first + step) % self.shards())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_names_exactly_the_shards_of_its_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let geometry = Geometry::new(4096 << random.u32(0..9), random.usize(1..=5)).unwrap();
            let (salt, offset, len) = (
                random.u32(..),
                random.u64(..1 << 24),
                random.u64(1..1 << 21),
            );
            let mut expected: Vec<_> = geometry
                .blocks(offset, len)
                .map(|block| geometry.shard_of(salt, geometry.start_of(block)))
                .collect();
            expected.sort_unstable();
            expected.dedup();
            let mut named: Vec<_> = geometry.shards_of(salt, offset, len).collect();
            named.sort_unstable();
            assert_eq!(named, expected);
        }
    }

    #[test]
    fn each_shard_ranks_its_blocks_from_zero_without_a_gap() {
        for (block_bytes, shards) in [(4096, 1), (4096, 3), (1 << 16, 2), (1 << 20, 5)] {
            let geometry = Geometry::new(block_bytes, shards).unwrap();
            let mut seen = vec![0; shards];
            for block in 0..1000 {
                let shard = geometry.shard_of(7, geometry.start_of(block));
                assert_eq!(geometry.rank_in_shard(block), seen[shard]);
                seen[shard] += 1;
            }
        }
    }

    #[test]
    fn ranges_stop_at_the_last_cacheable_block() {
        let geometry = Geometry::new(4096, 1).unwrap();
        assert_eq!(geometry.blocks(4095, 2), 0..2);
        assert_eq!(geometry.blocks(4097, u64::MAX), 1..1 << BLOCK_BITS);
        assert!(geometry.blocks(u64::MAX, 9).is_empty());
        assert!(geometry.blocks(100, 0).is_empty());
    }
}
