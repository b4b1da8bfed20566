//! Follows every read of a sample of a tenant's blocks (SHARDS: Waldspurger et al., FAST 2015).

use super::stack::{MOST_KEYS, Stack};
use super::{Curve, Tally, bin};
use crate::BlockKey;

/// The sample thins to one block in 2^5, which is what keeps a read cheap ...
const CHEAP: u32 = 5;
/// ... but not while a share would then have fewer blocks of the sample than this ...
const LEAST_IN_SHARE: u64 = 512;
/// ... and only after this many samples, so that a young curve is exact.
const YOUTH: u64 = 1 << 17;
/// It thins further as needed to reach this many times the share.
const REACH: u64 = 8;
/// The tenants divide room for this many blocks of samples by weight, at 16 bytes each ...
const ALL_KEYS: f64 = 32_768.0;
/// ... and each has room for at least this many, unless fewer reach far enough.
const LEAST_KEYS: usize = 1024;

pub(crate) struct Sampler {
    /// A block is in the sample if its hash is at most this: one less than a power of two.
    limit: u64,
    stack: Stack,
    samples: u64,
    share: u64,
    /// How many blocks of the sample it keeps.
    keys: usize,
    curve: Curve,
    /// Estimated reads that would have missed in the share, as it was at the time.
    missed_alone: u64,
}

impl Sampler {
    pub fn new() -> Self {
        Self {
            limit: u64::MAX,
            stack: Stack::default(),
            samples: 0,
            share: 1,
            keys: LEAST_KEYS,
            curve: Curve::default(),
            missed_alone: 0,
        }
    }

    /// Multiplying by the golden ratio gives every run of blocks almost exactly its due of samples.
    #[inline]
    fn hash(key: BlockKey) -> u64 {
        key.0
            .wrapping_add(0x2545_f491)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    #[inline]
    pub fn read(&mut self, key: BlockKey) {
        self.curve.reads += 1;
        if Self::hash(key) <= self.limit {
            self.sample(key, true);
        }
    }

    /// The block enters the tenant's cache without being read.
    pub fn place(&mut self, key: BlockKey) {
        if Self::hash(key) <= self.limit {
            self.sample(key, false);
        }
    }

    #[inline(never)]
    fn sample(&mut self, key: BlockKey, is_read: bool) {
        if self.stack.is_full() {
            self.compact();
        }
        self.samples += 1;
        let thinning = self.limit.leading_zeros();
        let (depth, uses) = self.stack.promote(Self::hash(key));
        if !is_read {
            return;
        }
        // A depth of d stands for any distance from d to d + 1 in the sample's scale.
        let within = self.samples.wrapping_mul(0x9e37_79b9) >> 8 & ((1 << thinning) - 1);
        let distance = depth.map(|depth| (u64::from(depth) << thinning) + within);
        let tally = match distance.map(bin) {
            Some(bin) => {
                if bin >= self.curve.distances.len() {
                    self.widen(bin);
                }
                &mut self.curve.distances[bin]
            }
            None => &mut self.curve.cold,
        };
        tally.count(thinning, uses);
        self.missed_alone += u64::from(distance.is_none_or(|d| d >= self.share)) << thinning;
    }

    /// The thinning that is cheap enough, and the one that reaches far enough.
    fn thinnings(&self) -> (u32, u32) {
        let cheap = (self.share / LEAST_IN_SHARE).max(1).ilog2().min(CHEAP);
        (
            cheap,
            (self.share * REACH)
                .div_ceil(self.keys as u64)
                .next_power_of_two()
                .ilog2(),
        )
    }

    /// Makes bins up to `least`, and for all the distances that the sample can come to.
    #[cold]
    fn widen(&mut self, least: usize) {
        let (cheap, far) = self.thinnings();
        let bins = least.max(bin((self.keys as u64 * 2) << cheap.max(far))) + 1;
        self.curve.distances.resize(bins, Tally::default());
    }

    #[cold]
    fn compact(&mut self) {
        let (thinning, (cheap, far)) = (self.limit.leading_zeros(), self.thinnings());
        let crowded = self.stack.len() > self.keys;
        if (crowded && thinning < far) || (self.samples > YOUTH && thinning < cheap) {
            self.limit >>= 1;
        }
        self.stack.compact(self.keys, self.limit);
    }

    pub fn set_share(&mut self, blocks: u32, fraction: f64) {
        // An inactive tenant is likely to come back to the share that it had.
        if blocks == 0 {
            return;
        }
        self.share = u64::from(blocks);
        let keys = (blocks as usize / 4).max((ALL_KEYS * fraction) as usize);
        let keys = keys
            .clamp(LEAST_KEYS, MOST_KEYS)
            .min((self.share * REACH).max(128) as usize);
        self.keys = keys.next_power_of_two();
        let (cheap, far) = self.thinnings();
        // A sample cannot be thickened, so one that is far too thin for the share starts again.
        if self.limit.leading_zeros() > cheap.max(far) + 3 {
            self.limit = u64::MAX >> cheap.max(far);
            self.stack = Stack::default();
        }
    }

    pub fn missed_alone(&self) -> u64 {
        self.missed_alone
    }

    pub fn curve(&self) -> Curve {
        let thinning = self.limit.leading_zeros().max(self.thinnings().1);
        Curve {
            shards: 1,
            reach: (self.keys as u64) << thinning,
            ..self.curve.clone()
        }
    }

    /// Forgets the reads so far, and not which blocks they were of.
    pub fn reset(&mut self) {
        self.curve = Curve::default();
    }
}
