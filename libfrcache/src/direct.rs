//! The direct path: a trusted client copies the blocks that its tenant holds out of the frames.

use std::io;
use std::mem::MaybeUninit;
use std::sync::Arc;

use frcache_wire::fingerprint::Sighting;
use frcache_wire::geometry::{self, Geometry};
use frcache_wire::index::{Found, Holding, Index};
use frcache_wire::log::Hit;
use frcache_wire::mapping::{Bytes, Mapping, View};
use frcache_wire::message::{Part, Welcome};
use frcache_wire::record::{MAX_RECORDS, Record, RecordId};

use crate::binding::Bound;
use crate::file::File;
use crate::lane::Lane;
use crate::session::Parts;

/// How much of a guessed frame is prefetched. More would hold up the look-up that it overlaps.
const GUESSED_BYTES: usize = 512;

struct Shard {
    index: Index,
    frames: Arc<Mapping>,
}

/// The daemon's cache, mapped read-only.
pub(crate) struct Direct {
    geometry: Geometry,
    tenant: u16,
    /// How many frames each shard has.
    frames: u32,
    records: View<[Record]>,
    shards: Vec<Shard>,
}

impl Direct {
    pub fn map(welcome: &Welcome, parts: &mut Parts) -> io::Result<Self> {
        let Welcome {
            geometry,
            tenant,
            frames,
            ..
        } = *welcome;
        let records = parts
            .map(Part::Records, MAX_RECORDS * size_of::<Record>())?
            .slice(0, MAX_RECORDS);
        let map_shard = |shard| {
            Ok(Shard {
                index: Index::new(&parts.map(Part::Index(shard), Index::size(frames))?, frames),
                frames: parts.map(
                    Part::Frames(shard),
                    frames as usize * geometry.block_bytes(),
                )?,
            })
        };
        Ok(Self {
            geometry,
            tenant,
            frames,
            records,
            shards: (0..geometry.shards() as u8)
                .map(map_shard)
                .collect::<io::Result<_>>()?,
        })
    }

    /// Whether a sighting of a file gives no reason to drop its blocks.
    pub fn explains(&self, id: RecordId, sighting: Sighting) -> bool {
        let record = &self.records[id.slot()];
        record.explains(sighting) && record.file_of(id).is_some()
    }

    /// A file's size when the daemon last saw it.
    pub fn size(&self, bound: Bound) -> u64 {
        self.records[bound.record.slot()].size()
    }

    /// The shard of the block at `offset`, and what to look for in its index.
    #[inline]
    fn locate(&self, bound: Bound, offset: u64) -> Option<(usize, Holding)> {
        let file = self.records[bound.record.slot()].file_of(bound.record)?;
        let holding = Holding {
            tenant: self.tenant,
            key: geometry::key(file, self.geometry.block_of(offset)),
        };
        Some((self.geometry.shard_of(bound.salt, offset), holding))
    }

    /// Finds the block at `offset`, if the tenant holds it and may just take it.
    #[inline]
    fn find(&self, bound: Bound, offset: u64) -> Option<(usize, Found<'_>)> {
        let (shard, holding) = self.locate(bound, offset)?;
        let index = &self.shards[shard].index;
        Some((
            shard,
            index
                .table()
                .find(holding)
                .filter(|_| index.is_open(self.tenant))?,
        ))
    }

    #[inline]
    fn bytes(&self, shard: usize, found: Found<'_>, start: usize, len: usize) -> Bytes<'_> {
        self.shards[shard].frames.bytes(
            found.place.frame() as usize * self.geometry.block_bytes() + start,
            len,
        )
    }

    pub fn holds(&self, bound: Bound, offset: u64) -> bool {
        self.find(bound, offset).is_some()
    }

    /// Starts to load the line of the index that a read at `offset` will need.
    #[inline]
    pub fn prefetch_index(&self, bound: Bound, offset: u64) {
        if let Some((shard, holding)) = self.locate(bound, offset) {
            self.shards[shard].index.table().prefetch(holding);
        }
    }

    /// Starts to load the first bytes of a read at `offset`.
    #[inline]
    pub fn prefetch_frame(&self, bound: Bound, offset: u64) {
        if let Some((shard, found)) = self.find(bound, offset) {
            let start = offset as usize & (self.geometry.block_bytes() - 1);
            self.bytes(shard, found, start, self.geometry.block_bytes() - start)
                .prefetch();
        }
    }

    /// Starts to load the first bytes of a read at `offset`, supposing its block to be in `frame`.
    #[inline]
    fn prefetch_guess(&self, bound: Bound, offset: u64, frame: u32) {
        let block_bytes = self.geometry.block_bytes();
        let start = offset as usize & (block_bytes - 1);
        self.prefetch_index(bound, offset);
        self.shards[self.geometry.shard_of(bound.salt, offset)]
            .frames
            .bytes(
                frame as usize * block_bytes + start,
                GUESSED_BYTES.min(block_bytes - start),
            )
            .prefetch();
    }

    /// Copies from the block at `offset` to the start of `buf`. Returns the shard, the frame and
    /// how many bytes were copied, which is at least one.
    #[inline]
    fn copy_block(
        &self,
        bound: Bound,
        buf: &mut [MaybeUninit<u8>],
        offset: u64,
    ) -> Option<(usize, u32, usize)> {
        let block_bytes = self.geometry.block_bytes();
        let start = offset as usize & (block_bytes - 1);
        // A change to a neighbour in the index fails the check too, and is worth one more try.
        for _ in 0..2 {
            let (shard, found) = self.find(bound, offset)?;
            let frame = found.place.frame();
            let len = if found.place.is_short() {
                self.shards[shard].index.length(frame)
            } else {
                block_bytes
            };
            let count = len
                .checked_sub(start)
                .filter(|&count| count > 0)?
                .min(buf.len());
            self.bytes(shard, found, start, count)
                .read(&mut buf[..count]);
            if found.still_holds() {
                return Some((shard, frame, count));
            }
            // They may be another file's bytes, and this read may yet end short of them.
            buf[..count].fill(MaybeUninit::new(0));
        }
        None
    }
}

impl Lane {
    /// Copies as much of a read as the tenant holds, from its start on, and returns how much.
    /// The read must lie below the geometry's limit.
    #[inline]
    pub fn read_direct(
        &mut self,
        file: &File,
        bound: Bound,
        buf: &mut [MaybeUninit<u8>],
        offset: u64,
    ) -> usize {
        let Some(direct) = &self.session.direct else {
            return 0;
        };
        let block_bytes = direct.geometry.block_bytes();
        let guess = &mut self.bindings[file.fd as usize].guess;
        let rank = direct
            .geometry
            .rank_in_shard(direct.geometry.block_of(offset));
        let rank = (rank % u64::from(direct.frames)) as u32;
        if let Some(frame) = guess.frame(rank, direct.frames) {
            direct.prefetch_guess(bound, offset, frame);
        }
        let mut done = 0;
        while done < buf.len() {
            let at = offset + done as u64;
            if buf.len() - done > block_bytes {
                direct.prefetch_index(bound, at + block_bytes as u64);
            }
            let Some((shard, frame, count)) = direct.copy_block(bound, &mut buf[done..], at) else {
                break;
            };
            if done == 0 {
                guess.learn(rank, frame, direct.frames);
            }
            done += count;
            let end = &mut self.queues[shard];
            if end.log.note(
                &end.queue.log,
                Hit {
                    handle: bound.handle,
                    frame,
                },
            ) && end.queue.worker_bell.ring().is_some()
            {
                self.session.wake(shard);
            }
        }
        done
    }
}
