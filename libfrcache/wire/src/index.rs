//! A shard's index of holdings: which frame has the block that a tenant holds.
//!
//! It is a cuckoo hash table whose buckets are one cache line each and carry a sequence number.
//! The worker is the only writer, and takes a holding out before its frame changes. So a reader
//! that finds a holding, copies the frame and then sees the same sequence number has whole, right
//! bytes. The table may lose a holding when it is crowded, which only sends that read by the ring.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32 as PlainAtomicU32};

use crate::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering, fence};
use crate::copy;
use crate::mapping::{Mapping, Shareable, View};

const WAYS: usize = 4;

/// How many tenants the index can tell apart.
pub const MAX_TENANTS: usize = 1024;

/// A tenant's hold on a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holding {
    /// The tenant's id, below [`MAX_TENANTS`].
    pub tenant: u16,
    /// The block's [key](crate::geometry::key).
    pub key: u64,
}

/// Where a block lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(u32);

impl Place {
    /// A block in `frame`; a short one fills only part of it.
    pub fn new(frame: u32, short: bool) -> Self {
        Self(frame << 1 | u32::from(short))
    }

    /// The frame's number in its shard.
    #[inline]
    pub fn frame(self) -> u32 {
        self.0 >> 1
    }

    /// Whether the block's length must be looked up.
    #[inline]
    pub fn is_short(self) -> bool {
        self.0 & 1 == 1
    }
}

/// Four holdings under one sequence lock.
#[repr(C, align(64))]
#[derive(Debug, Default)]
pub struct Bucket {
    /// Odd while the bucket changes.
    sequence: AtomicU64,
    keys: [AtomicU64; WAYS],
    places: [AtomicU32; WAYS],
    /// The tenant's id plus one, or zero in an empty way.
    tenants: [AtomicU16; WAYS],
}

// SAFETY: `repr(C)`, and all atomics.
unsafe impl Shareable for Bucket {}

/// A holding that a reader found, good for as long as [`Found::still_holds`].
#[derive(Clone, Copy, Debug)]
pub struct Found<'a> {
    /// Where the block lies.
    pub place: Place,
    bucket: &'a Bucket,
    sequence: u64,
}

impl Found<'_> {
    /// Whether all that was read since the look-up is the block's.
    #[inline]
    #[must_use]
    pub fn still_holds(&self) -> bool {
        // Pairs with the fence in `Bucket::set`: whoever saw a later store sees the new number.
        fence(Ordering::Acquire);
        self.bucket.sequence.load(Ordering::Relaxed) == self.sequence
    }
}

impl Bucket {
    #[inline]
    fn way_of(&self, holding: Holding) -> Option<usize> {
        // Without branches: which way matches is unpredictable, and the line is still on its way.
        let mut matches = 0_u32;
        for way in 0..WAYS {
            let key = self.keys[way].load(Ordering::Relaxed) ^ holding.key;
            let tenant = self.tenants[way].load(Ordering::Relaxed) ^ (holding.tenant + 1);
            matches |= u32::from(key | u64::from(tenant) == 0) << way;
        }
        (matches != 0).then(|| matches.trailing_zeros() as usize % WAYS)
    }

    #[inline]
    fn find(&self, holding: Holding) -> Option<Found<'_>> {
        // Pairs with the last store in `set`, which follows the filling of the frame.
        let sequence = self.sequence.load(Ordering::Acquire);
        let way = self.way_of(holding)?;
        let place = Place(self.places[way].load(Ordering::Relaxed));
        sequence.is_multiple_of(2).then_some(Found {
            place,
            bucket: self,
            sequence,
        })
    }

    fn get(&self, way: usize) -> Option<(Holding, Place)> {
        let tenant = self.tenants[way].load(Ordering::Relaxed).checked_sub(1)?;
        let holding = Holding {
            tenant,
            key: self.keys[way].load(Ordering::Relaxed),
        };
        Some((holding, Place(self.places[way].load(Ordering::Relaxed))))
    }

    fn set(&self, way: usize, entry: Option<(Holding, Place)>) {
        let sequence = self.sequence.load(Ordering::Relaxed);
        self.sequence.store(sequence + 1, Ordering::Relaxed);
        // Pairs with the fence in `Found::still_holds`, for the stores below and to the frame.
        fence(Ordering::Release);
        if let Some((holding, place)) = entry {
            self.keys[way].store(holding.key, Ordering::Relaxed);
            self.places[way].store(place.0, Ordering::Relaxed);
        }
        self.tenants[way].store(
            entry.map_or(0, |(holding, _)| holding.tenant + 1),
            Ordering::Relaxed,
        );
        self.sequence.store(sequence + 2, Ordering::Release);
    }

    fn put(&self, entry: (Holding, Place)) -> bool {
        let empty = (0..WAYS).find(|&way| self.get(way).is_none());
        empty.map(|way| self.set(way, Some(entry))).is_some()
    }
}

/// The hash table itself, over at least one bucket.
#[derive(Clone, Copy, Debug)]
pub struct Table<'a>(pub &'a [Bucket]);

impl<'a> Table<'a> {
    /// Fibonacci hashing spreads a run of blocks evenly, so nearly all are in their first bucket.
    #[inline]
    fn first(self, holding: Holding) -> &'a Bucket {
        let tenant = u64::from(holding.tenant).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        self.pick(
            holding
                .key
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .wrapping_add(tenant),
        )
    }

    fn second(self, holding: Holding) -> &'a Bucket {
        self.pick(crate::fingerprint::mix(holding.key, holding.tenant.into()))
    }

    #[inline]
    fn pick(self, hash: u64) -> &'a Bucket {
        &self.0[((u128::from(hash) * self.0.len() as u128) >> 64) as usize]
    }

    /// Starts to load the line that [`Table::find`] will most likely need.
    #[inline]
    pub fn prefetch(self, holding: Holding) {
        copy::prefetch(self.first(holding));
    }

    /// Looks a holding up.
    #[inline]
    pub fn find(self, holding: Holding) -> Option<Found<'a>> {
        self.first(holding)
            .find(holding)
            .or_else(|| self.second(holding).find(holding))
    }

    /// Lists a holding, whose frame must be filled. For the worker only.
    pub fn insert(self, holding: Holding, place: Place) {
        self.remove(holding);
        let entry = (holding, place);
        let buckets = [self.first(holding), self.second(holding)];
        if buckets.iter().any(|bucket| bucket.put(entry)) {
            return;
        }
        for bucket in buckets {
            for way in 0..WAYS {
                let moved = bucket.get(way).is_some_and(|resident| {
                    self.first(resident.0).put(resident) || self.second(resident.0).put(resident)
                });
                if moved {
                    return bucket.set(way, Some(entry));
                }
            }
        }
        let victim = buckets[0].sequence.load(Ordering::Relaxed) / 2;
        buckets[0].set(victim as usize % WAYS, Some(entry));
    }

    /// Takes a holding out, after which its frame may change. For the worker only.
    pub fn remove(self, holding: Holding) {
        let clear = |bucket: &Bucket| bucket.way_of(holding).map(|way| bucket.set(way, None));
        clear(self.first(holding)).or_else(|| clear(self.second(holding)));
    }
}

/// A shard's index as it lies in shared memory.
#[derive(Debug)]
pub struct Index {
    gates: View<[AtomicU8]>,
    buckets: View<[Bucket]>,
    lengths: View<[PlainAtomicU32]>,
}

impl Index {
    /// Room for two holdings for each frame, and more in a small cache, where it costs nothing.
    fn buckets(frames: u32) -> usize {
        (frames as usize / 2).max(4096)
    }

    /// The size of the index of a shard with so many frames.
    pub fn size(frames: u32) -> usize {
        MAX_TENANTS
            + Self::buckets(frames) * size_of::<Bucket>()
            + frames as usize * size_of::<u32>()
    }

    /// Lays the index over a mapping of at least [`Index::size`] bytes.
    pub fn new(mapping: &Arc<Mapping>, frames: u32) -> Self {
        let buckets = Self::buckets(frames);
        Self {
            gates: mapping.slice(0, MAX_TENANTS),
            buckets: mapping.slice(MAX_TENANTS, buckets),
            lengths: mapping.slice(MAX_TENANTS + buckets * size_of::<Bucket>(), frames as usize),
        }
    }

    /// The holdings.
    #[inline]
    pub fn table(&self) -> Table<'_> {
        Table(&self.buckets)
    }

    /// Whether the tenant may read what it holds without asking.
    #[inline]
    pub fn is_open(&self, tenant: u16) -> bool {
        self.gates[usize::from(tenant) % MAX_TENANTS].load(Ordering::Relaxed) == 0
    }

    /// Opens or closes a tenant's direct path.
    pub fn set_open(&self, tenant: u16, open: bool) {
        if self.is_open(tenant) != open {
            self.gates[usize::from(tenant)].store(u8::from(!open), Ordering::Relaxed);
        }
    }

    /// How many bytes of a frame are its block's.
    #[inline]
    pub fn length(&self, frame: u32) -> usize {
        self.lengths[frame as usize].load(Ordering::Relaxed) as usize
    }

    /// Sets a frame's length, before any holding of it is listed.
    pub fn set_length(&self, frame: u32, bytes: usize) {
        self.lengths[frame as usize].store(bytes as u32, Ordering::Relaxed);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn buckets(count: usize) -> Vec<Bucket> {
        (0..count).map(|_| Bucket::default()).collect()
    }

    #[test]
    fn a_crowded_table_may_lose_a_holding_but_never_keeps_a_removed_one() {
        let buckets = buckets(16);
        let table = Table(&buckets);
        let mut model = HashMap::new();
        let mut random = fastrand::Rng::with_seed(2);
        for frame in 0..100_000 {
            let holding = Holding {
                tenant: random.u16(..3),
                key: random.u64(..50),
            };
            let found = table.find(holding).map(|found| found.place);
            assert!(found.is_none() || found == model.get(&(holding.tenant, holding.key)).copied());
            if random.bool() {
                table.insert(holding, Place::new(frame, false));
                model.insert((holding.tenant, holding.key), Place::new(frame, false));
                assert_eq!(table.find(holding).unwrap().place.frame(), frame);
            } else {
                table.remove(holding);
                model.remove(&(holding.tenant, holding.key));
            }
        }
    }

    #[test]
    fn one_holding_for_each_frame_all_fit() {
        let buckets = buckets(Index::buckets(100_000));
        let table = Table(&buckets);
        let mut random = fastrand::Rng::with_seed(3);
        let holdings: Vec<_> = (0..100_000)
            .map(|_| Holding {
                tenant: random.u16(..150),
                key: random.u64(..),
            })
            .collect();
        holdings
            .iter()
            .for_each(|&holding| table.insert(holding, Place::new(1, false)));
        assert!(
            holdings
                .iter()
                .all(|&holding| table.find(holding).is_some())
        );
    }
}
