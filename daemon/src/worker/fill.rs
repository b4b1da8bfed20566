//! Fills: reads of a run of blocks from the origin, straight into frames. Everyone who misses a
//! block while it is being read shares that read.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use frcache_policy::{BlockKey, FileId, FrameId, TenantId};
use frcache_wire::request::Span;

use super::Worker;
use super::devices::Flight;
use super::read::Blocks;
use super::store::Arrival;
use crate::files::{FileState, OpenFile};
use crate::host::MAX_READS;

/// The furthest that a client is told to read ahead.
const MAX_READ_AHEAD: u64 = 4 << 20;

/// The parts of a fill that keep their memory for the next.
#[derive(Default)]
struct Buffers {
    frames: Vec<FrameId>,
    parts: Vec<libc::iovec>,
    /// The reads that wait, each with the blocks of this fill that it wants.
    waiters: Vec<(usize, Blocks)>,
}

struct Fill {
    file: OpenFile,
    id: FileId,
    blocks: Range<u64>,
    flight: Flight,
    /// A write was announced over it, so its bytes may be old.
    stale: bool,
    buffers: Buffers,
}

pub(super) struct Fills {
    fills: slab::Slab<Fill>,
    /// The fill that is reading each block, unless that fill is stale.
    reading: HashMap<BlockKey, usize>,
    spare: Vec<Buffers>,
}

impl Fills {
    pub fn new(spare_frames: u32) -> Self {
        Self {
            fills: slab::Slab::new(),
            reading: HashMap::with_capacity(2 * spare_frames as usize),
            spare: Vec::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.fills.is_empty()
    }

    /// Keeps the fills that overlap some blocks of a file from being cached or shared.
    pub fn spoil(&mut self, file: &Arc<FileState>, blocks: &Range<u64>) {
        for (_, fill) in &mut self.fills {
            if !fill.stale && Arc::ptr_eq(&fill.file.state, file) && overlap(&fill.blocks, blocks) {
                fill.stale = true;
                fill.blocks
                    .clone()
                    .for_each(|block| _ = self.reading.remove(&BlockKey::new(fill.id, block)));
            }
        }
    }
}

pub(super) fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

impl Worker {
    /// Has the blocks that a read misses fetched from the origin.
    pub(super) fn fetch(&mut self, key: usize, missing: Blocks) {
        let read = &self.reads[key];
        let (tenant, id, first) = (read.tenant, read.id, read.first_block);
        if missing
            .iter()
            .any(|place| !self.may_fill(&read.file.state, id, first + place))
        {
            return self.reads[key].fail();
        }
        let file = read.file.clone();
        let mut stalled = Blocks::default();
        for place in missing.iter() {
            let block = first + place;
            let token = self
                .fills
                .reading
                .get(&BlockKey::new(id, block))
                .copied()
                .or_else(|| {
                    let wanted = |&next: &u64| {
                        missing.contains(next)
                            && !self
                                .fills
                                .reading
                                .contains_key(&BlockKey::new(id, first + next))
                    };
                    let run = (place..64).take_while(wanted).count() as u64;
                    stalled
                        .is_empty()
                        .then(|| self.start_fill(tenant, &file, id, block..block + run))?
                });
            let Some(token) = token else {
                stalled.insert(place);
                continue;
            };
            let fill = &mut self.fills.fills[token];
            if fill
                .buffers
                .waiters
                .last()
                .is_none_or(|waiter| waiter.0 != key)
            {
                fill.buffers.waiters.push((key, Blocks::default()));
                self.reads[key].waits += 1;
            }
            fill.buffers
                .waiters
                .last_mut()
                .expect("one was just pushed")
                .1
                .insert(block - fill.blocks.start);
        }
        let read = &mut self.reads[key];
        if !stalled.is_empty() && read.stalled.is_empty() {
            read.waits += 1;
            self.devices.stall(file.state.identity.device, tenant, key);
        }
        read.stalled.0 |= stalled.0;
    }

    /// Gives the reads that found no room at their device another try.
    pub(super) fn resume_stalled_reads(&mut self) {
        while let Some(key) = self
            .devices
            .next_stalled(MAX_READS - self.fills.fills.len(), self.now_ns)
        {
            let blocks = std::mem::take(&mut self.reads[key].stalled);
            if self.is_wanted(key) {
                self.seek(key, blocks, false);
            }
            self.stop_waiting(key);
        }
    }

    /// Starts to cache what a lane's client will read next, as far as there is room, and returns
    /// how far ahead of its reads it should ask for that.
    pub(super) fn read_ahead(&mut self, lane: usize, file: &OpenFile, span: Span) -> u32 {
        self.drain_whole_log(lane);
        let tenant = self.clients.lanes[lane].tenant;
        // What is read ahead must not push out what was read ahead before it is used.
        let share = self.store.cache().share(tenant) as u64 * self.geometry.shards() as u64;
        let window = self.geometry.start_of(share / 8).min(MAX_READ_AHEAD) as u32;
        let id = file.state.id();
        let len = file
            .state
            .size()
            .saturating_sub(span.offset)
            .min(span.len.min(window).into());
        let Range {
            start: mut block,
            end,
        } = self.geometry.blocks(span.offset, len);
        while block < end {
            let wanted = |&block: &u64| {
                let (key, cache) = (BlockKey::new(id, block), self.store.cache());
                cache.find(key).is_none()
                    && !self.fills.reading.contains_key(&key)
                    && cache.would_admit(tenant, key)
                    && self.may_fill(&file.state, id, block)
            };
            let run = (block..end).take_while(wanted).count() as u64;
            if run > 0
                && self
                    .start_fill(tenant, file, id, block..block + run)
                    .is_none()
            {
                break;
            }
            block += run.max(1);
        }
        window
    }

    /// Whether what the origin gives now for a block may be cached under `id`.
    fn may_fill(&self, file: &Arc<FileState>, id: FileId, block: u64) -> bool {
        id == file.id() && self.now_ns >= file.settled_at_ns() && !self.is_announced(file, block)
    }

    /// Starts to read `blocks`, or as many from the first on as there is room for.
    fn start_fill(
        &mut self,
        tenant: TenantId,
        file: &OpenFile,
        id: FileId,
        blocks: Range<u64>,
    ) -> Option<usize> {
        let wanted = (blocks.end - blocks.start) as u32;
        let free_tokens = MAX_READS - self.fills.fills.len();
        let flight = self.devices.take_off(
            file.state.identity.device,
            tenant,
            wanted,
            free_tokens,
            self.now_ns,
        )?;
        let blocks = blocks.start..blocks.start + u64::from(flight.blocks);
        let token = self.fills.fills.vacant_key();
        let mut buffers = self.fills.spare.pop().unwrap_or_default();
        let (frames, block_bytes) = (&mut self.store.shelf.frames, self.geometry.block_bytes());
        for block in blocks.clone() {
            self.fills.reading.insert(BlockKey::new(id, block), token);
            buffers.frames.push(
                frames
                    .allocate()
                    .expect("fills are kept within the spare frames"),
            );
        }
        buffers.frames.sort_unstable();
        for run in buffers.frames.chunk_by(|one, next| one.0 + 1 == next.0) {
            let iov_base = frames.bytes(run[0], 0, block_bytes).as_ptr().cast();
            buffers.parts.push(libc::iovec {
                iov_base,
                iov_len: run.len() * block_bytes,
            });
        }
        // SAFETY: the frames are this fill's alone, and it keeps them and the parts' heap memory
        // as they are until `end_fill`.
        unsafe {
            self.host.read(
                token,
                &file.origin,
                self.geometry.start_of(blocks.start),
                &buffers.parts,
            )
        };
        Some(self.fills.fills.insert(Fill {
            file: file.clone(),
            id,
            blocks,
            flight,
            stale: false,
            buffers,
        }))
    }

    pub(super) fn end_fill(&mut self, token: usize, result: io::Result<usize>) {
        let Fill {
            file,
            id,
            blocks,
            flight,
            stale,
            mut buffers,
        } = self.fills.fills.remove(token);
        let block_bytes = self.geometry.block_bytes();
        self.devices.land(
            &flight,
            result.as_ref().ok().copied(),
            block_bytes,
            self.now_ns,
        );
        if result
            .as_ref()
            .is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
            && file.origin.give_up_direct()
        {
            tracing::warn!(
                "an origin refuses O_DIRECT reads of {block_bytes} bytes: reading it through the page cache"
            );
        }
        let bytes = result.ok().filter(|_| !stale);
        for ((place, block), &frame) in (0..).zip(blocks).zip(&buffers.frames) {
            let key = BlockKey::new(id, block);
            if !stale {
                self.fills.reading.remove(&key);
            }
            let len = bytes
                .unwrap_or(0)
                .saturating_sub(place as usize * block_bytes)
                .min(block_bytes);
            let waiters = buffers
                .waiters
                .iter()
                .filter(|waiter| waiter.1.contains(place))
                .map(|waiter| waiter.0);
            waiters
                .clone()
                .for_each(|read| self.copy_block(read, block, frame, len));
            // A read can fall short before the file's end. Nobody retries it: the client reads the rest.
            let whole = len == block_bytes
                || len > 0 && self.geometry.start_of(block) + len as u64 >= file.state.size();
            if whole && id == file.state.id() {
                let unread = waiters.clone().next().is_none();
                let others = waiters
                    .map(|read| self.reads[read].tenant)
                    .filter(|&tenant| tenant != flight.tenant);
                self.store.admit(
                    Arrival {
                        file: &file.state,
                        key,
                        frame,
                        len,
                    },
                    [flight.tenant].into_iter().chain(others),
                    unread,
                );
            } else {
                self.store.shelf.frames.free(frame);
            }
        }
        for (read, _) in buffers.waiters.drain(..) {
            if bytes.is_none() {
                self.reads[read].fail();
            }
            self.stop_waiting(read);
        }
        buffers.frames.clear();
        buffers.parts.clear();
        self.fills.spare.push(buffers);
    }
}
