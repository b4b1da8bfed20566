//! Fills: reads of a run of blocks from flash or the origin into frames. Everyone who misses a
//! block while it is being read shares that read.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use frcache_policy::{BlockKey, FileId, FrameId, TenantId};

use super::Worker;
use super::counters::Served;
use super::devices::{FLASH, Flight};
use super::flash::Piece;
use super::frames::Frames;
use super::read::Blocks;
use super::store::Arrival;
use crate::files::{FileState, OpenFile};
use crate::host::MAX_READS;

/// The parts of a fill that keep their memory for the next.
#[derive(Default)]
struct Buffers {
    frames: Vec<FrameId>,
    parts: Vec<libc::iovec>,
    /// How much of each block has arrived. `None` if flash could not give it after all.
    lengths: Vec<Option<usize>>,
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
    /// How many blocks flash has yet to answer for.
    unanswered: usize,
    /// Some did not come from the device, so its time says nothing of the device.
    untimed: bool,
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

    #[cfg(test)]
    pub fn frames(&self) -> impl Iterator<Item = FrameId> {
        let fills = self.fills.iter();
        fills.flat_map(|(_, fill)| fill.buffers.frames.iter().copied())
    }

    /// Takes what flash gave for one block, and says whether that was the last of its fill.
    pub fn deliver(
        &mut self,
        piece: Piece,
        bytes: Option<&[u8]>,
        from_device: bool,
        frames: &Frames,
    ) -> bool {
        let fill = &mut self.fills[piece.fill];
        if let Some(bytes) = bytes {
            frames
                .bytes(fill.buffers.frames[piece.place], 0, bytes.len())
                .write(bytes);
            fill.buffers.lengths[piece.place] = Some(bytes.len());
        }
        fill.untimed |= !from_device || bytes.is_none();
        fill.unanswered -= 1;
        fill.unanswered == 0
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
    /// Has the blocks that a read misses fetched.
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
            if fill.flight.device != FLASH {
                self.reads[key].from_origin.insert(place);
            }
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
        if let Some(place) = stalled.iter().next()
            && self.reads[key].stalled.is_empty()
        {
            self.reads[key].waits += 1;
            self.devices
                .stall(self.source(&file, id, first + place), tenant, key);
        }
        self.reads[key].stalled.0 |= stalled.0;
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

    /// Starts fills for those of `blocks` that are missing. `None` if a device had no room.
    pub(super) fn fill_ahead(
        &mut self,
        tenant: TenantId,
        file: &OpenFile,
        id: FileId,
        blocks: Range<u64>,
    ) -> Option<()> {
        let (mut block, end) = (blocks.start, blocks.end);
        while block < end {
            let wanted = |&block: &u64| {
                let (key, cache) = (BlockKey::new(id, block), self.store.cache());
                cache.find(key).is_none()
                    && !self.fills.reading.contains_key(&key)
                    && cache.would_admit(tenant, key)
                    && self.may_fill(&file.state, id, block)
            };
            let run = (block..end).take_while(wanted).count() as u64;
            if run == 0 {
                block += 1;
            } else {
                let token = self.start_fill(tenant, file, id, block..block + run)?;
                block = self.fills.fills[token].blocks.end;
            }
        }
        Some(())
    }

    /// Whether what the origin gives now for a block may be cached under `id`.
    fn may_fill(&self, file: &Arc<FileState>, id: FileId, block: u64) -> bool {
        id == file.id() && self.now_ns >= file.settled_at_ns() && !self.is_announced(file, block)
    }

    /// The device that would serve a miss of a block.
    fn source(&self, file: &OpenFile, id: FileId, block: u64) -> u64 {
        if self.store.is_on_flash(BlockKey::new(id, block)) {
            FLASH
        } else {
            file.state.identity.device
        }
    }

    /// Starts to read `blocks`, or as many from the first on as one device has, and has room for.
    fn start_fill(
        &mut self,
        tenant: TenantId,
        file: &OpenFile,
        id: FileId,
        blocks: Range<u64>,
    ) -> Option<usize> {
        let device = self.source(file, id, blocks.start);
        let alike = |&block: &u64| self.source(file, id, block) == device;
        let wanted = 1 + blocks.clone().skip(1).take_while(alike).count() as u32;
        let free_tokens = MAX_READS - self.fills.fills.len();
        let flight = self
            .devices
            .take_off(device, tenant, wanted, free_tokens, self.now_ns)?;
        let blocks = blocks.start..blocks.start + u64::from(flight.blocks);
        let token = self.fills.fills.vacant_key();
        let mut buffers = self.fills.spare.pop().unwrap_or_default();
        let frames = &mut self.store.shelf.frames;
        for block in blocks.clone() {
            self.fills.reading.insert(BlockKey::new(id, block), token);
            buffers.frames.push(
                frames
                    .allocate(&file.state, block)
                    .expect("fills are kept within the spare frames"),
            );
        }
        buffers.frames.sort_unstable();
        buffers.lengths.resize(buffers.frames.len(), None);
        match self.store.shelf.flash.as_mut().filter(|_| device == FLASH) {
            Some(flash) => {
                for (place, block) in blocks.clone().enumerate() {
                    flash.want(Piece { fill: token, place }, BlockKey::new(id, block));
                }
            }
            None => self.read_origin(token, file, blocks.start, &mut buffers),
        }
        Some(self.fills.fills.insert(Fill {
            file: file.clone(),
            id,
            blocks,
            flight,
            stale: false,
            unanswered: buffers.frames.len(),
            untimed: false,
            buffers,
        }))
    }

    fn read_origin(&mut self, token: usize, file: &OpenFile, first: u64, buffers: &mut Buffers) {
        let (frames, block_bytes) = (&self.store.shelf.frames, self.geometry.block_bytes());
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
                self.geometry.start_of(first),
                &buffers.parts,
            )
        };
    }

    /// Ends a fill from the origin.
    pub(super) fn end_fill(&mut self, token: usize, result: io::Result<usize>) {
        let mut fill = self.fills.fills.remove(token);
        let block_bytes = self.geometry.block_bytes();
        if result
            .as_ref()
            .is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
            && fill.file.origin.give_up_direct()
        {
            tracing::warn!(
                "an origin refuses O_DIRECT reads of {block_bytes} bytes: reading it through the page cache"
            );
        }
        let bytes = result.ok();
        self.devices
            .land(&fill.flight, bytes, block_bytes, self.now_ns);
        for (at, len) in (0..).step_by(block_bytes).zip(&mut fill.buffers.lengths) {
            *len = bytes.map(|bytes| bytes.saturating_sub(at).min(block_bytes));
        }
        self.hand_over(fill, bytes.is_some());
    }

    /// Ends a fill for all of whose blocks flash has answered.
    pub(super) fn end_flash_fill(&mut self, token: usize) {
        let mut fill = self.fills.fills.remove(token);
        let block_bytes = self.geometry.block_bytes();
        let bytes = (!fill.untimed).then_some(fill.buffers.frames.len() * block_bytes);
        self.devices
            .land(&fill.flight, bytes, block_bytes, self.now_ns);
        for (block, len) in fill.blocks.clone().zip(&mut fill.buffers.lengths) {
            // It was the last block, and the file has grown since.
            if !fill.stale
                && len
                    .take_if(|len| !self.is_whole(&fill.file, block, *len))
                    .is_some()
            {
                self.store.invalidate(BlockKey::new(fill.id, block));
            }
        }
        self.hand_over(fill, true);
        self.resume_stalled_reads();
    }

    fn is_whole(&self, file: &OpenFile, block: u64, len: usize) -> bool {
        len == self.geometry.block_bytes()
            || len > 0 && self.geometry.start_of(block) + len as u64 >= file.state.size()
    }

    /// Gives a fill's blocks to the reads that wait, and then to the policy.
    fn hand_over(&mut self, fill: Fill, succeeded: bool) {
        let Fill {
            file,
            id,
            blocks,
            flight,
            stale,
            mut buffers,
            ..
        } = fill;
        let source = if flight.device == FLASH {
            Served::Flash
        } else {
            Served::Miss
        };
        let mut lost = Blocks::default();
        for ((place, block), &frame) in (0..).zip(blocks.clone()).zip(&buffers.frames) {
            let key = BlockKey::new(id, block);
            if !stale {
                self.fills.reading.remove(&key);
            }
            let Some(len) = buffers.lengths[place as usize].filter(|_| !stale) else {
                lost.insert(place);
                self.store.shelf.frames.free(frame);
                continue;
            };
            let waiters = buffers
                .waiters
                .iter()
                .filter(|waiter| waiter.1.contains(place))
                .map(|waiter| waiter.0);
            waiters
                .clone()
                .for_each(|read| self.copy_block(read, block, frame, len));
            // A read can fall short before the file's end. Nobody retries it: the client reads the rest.
            if self.is_whole(&file, block, len) && id == file.state.id() {
                let unread = waiters.clone().next().is_none().then_some(source);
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
        for (read, wanted) in buffers.waiters.drain(..) {
            if stale || !succeeded {
                self.reads[read].fail();
            } else if wanted.0 & lost.0 != 0 {
                let mut again = Blocks::default();
                for place in Blocks(wanted.0 & lost.0).iter() {
                    again.insert(blocks.start + place - self.reads[read].first_block);
                }
                self.seek(read, again, false);
            }
            self.stop_waiting(read);
        }
        buffers.frames.clear();
        buffers.parts.clear();
        buffers.lengths.clear();
        self.fills.spare.push(buffers);
    }
}
