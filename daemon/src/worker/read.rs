//! Serving a read: at once where the tenant holds the blocks, else after a delay or a fill.

use std::ops::Range;

use frcache_policy::{BlockKey, FileId, FrameId, TenantId};
use frcache_wire::geometry::Geometry;
use frcache_wire::lane::DEPTH;
use frcache_wire::mapping::Bytes;
use frcache_wire::request::{Handle, Malformed, Span, Tag};

use super::clients::LaneRef;
use super::counters::{Served, record};
use super::devices::FLASH;
use super::store::holding;
use super::{Timer, Worker};
use crate::files::OpenFile;

/// A smaller read that is alone reaches its client soonest through the processor's caches.
const STREAMED_BYTES: u32 = 16 << 10;

/// Some of a run of at most 64 blocks. Bit `n` is the `n`th from its first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Blocks(pub u64);

impl Blocks {
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, place: u64) -> bool {
        self.0 >> place & 1 == 1
    }

    pub fn insert(&mut self, place: u64) {
        self.0 |= 1 << place;
    }

    pub fn iter(self) -> impl Iterator<Item = u64> {
        std::iter::successors(Some(self.0), |&bits| Some(bits & bits.wrapping_sub(1)))
            .take_while(|&bits| bits != 0)
            .map(|bits| bits.trailing_zeros().into())
    }
}

/// The blocks of a run that owe a delay and the sum of its fractions, by whether flash has them too.
#[derive(Default)]
pub(super) struct Owed([(Blocks, f64); 2]);

impl Owed {
    pub fn add(&mut self, place: u64, fraction: f64, on_flash: bool) {
        let (blocks, fractions) = &mut self.0[usize::from(on_flash)];
        blocks.insert(place);
        *fractions += fraction;
    }

    /// Each device that would have served some, with those blocks and their mean fraction.
    pub fn by_device(self, origin: u64) -> impl Iterator<Item = (u64, Blocks, f64)> {
        let devices = [origin, FLASH].into_iter().zip(self.0);
        devices.filter(|(_, (blocks, _))| !blocks.is_empty()).map(
            |(device, (blocks, fractions))| {
                (device, blocks, fractions / f64::from(blocks.0.count_ones()))
            },
        )
    }
}

/// A read that waits.
pub(super) struct Read {
    lane: LaneRef,
    tag: Tag,
    pub tenant: TenantId,
    pub file: OpenFile,
    /// The id under which its blocks are looked for.
    pub id: FileId,
    span: Span,
    pub first_block: u64,
    /// How many bytes the reply promises, or `None` once the client must read the file itself.
    served: Option<u32>,
    /// How many fills, timers and queues it waits on.
    pub waits: u32,
    /// The blocks to copy when its timer fires.
    delayed: Blocks,
    deadline_ns: u64,
    /// The blocks for which there was no room at the device.
    pub stalled: Blocks,
    /// The blocks that were on flash when it came. They are counted at the reply, since flash may fail.
    uncounted: Blocks,
    /// Those that had to be read from the origin.
    pub from_origin: Blocks,
    started_ns: u64,
    missed: bool,
}

impl Read {
    /// Sends the client to the file.
    pub fn fail(&mut self) {
        self.served = None;
    }
}

/// The bytes of `block` that `span` covers, and where they go in the request's data.
#[inline]
fn part_of(geometry: Geometry, span: Span, block: u64) -> (Range<usize>, usize) {
    let start = geometry.start_of(block);
    let from = span.offset.max(start);
    let to = (span.offset + u64::from(span.len)).min(geometry.start_of(block + 1));
    (
        (from - start) as usize..(to - start) as usize,
        (from - span.offset) as usize,
    )
}

/// Copies part of a read into its lane, which has so many `others` in flight.
#[inline]
fn hand(source: Bytes<'_>, target: Bytes<'_>, others: usize, span: Span) {
    if others == 0 && span.len < STREAMED_BYTES {
        source.prefetch().copy_to(target);
    } else {
        source.stream_to(target);
    }
}

impl Worker {
    /// Serves a checked request for a file that is open.
    #[inline]
    pub(super) fn read(
        &mut self,
        slot: usize,
        tag: Tag,
        handle: Handle,
        mut span: Span,
    ) -> Result<(), Malformed> {
        let lane = &mut self.clients.lanes[slot];
        let file = self.clients.clients[lane.client]
            .file(handle)
            .expect("the caller found it open");
        let (tenant, id) = (lane.tenant, file.state.id());
        span.len = file
            .state
            .size()
            .saturating_sub(span.offset)
            .min(span.len.into()) as u32;
        let blocks = self.geometry.blocks(span.offset, span.len.into());
        let open = self.store.shelf.index.is_open(tenant.0);

        let mut left = Blocks::default();
        for block in blocks.clone() {
            let (part, at) = part_of(self.geometry, span, block);
            let index = &self.store.shelf.index;
            let place = index
                .table()
                .find(holding(tenant, BlockKey::new(id, block)))
                .map(|found| found.place);
            match place.filter(|place| {
                open && (!place.is_short() || index.length(place.frame()) >= part.end)
            }) {
                Some(place) => {
                    let frame = FrameId(place.frame());
                    let source = self.store.shelf.frames.bytes(frame, part.start, part.len());
                    let target = lane.memory.data(tag, at, part.len());
                    hand(source, target, lane.ahead.len(), span);
                    let served = self.store.touch(tenant, frame);
                    let key = BlockKey::new(id, block);
                    self.counters.note(tenant, &file.state, key, served);
                }
                None => left.insert(block - blocks.start),
            }
        }
        if left.is_empty() {
            lane.reply(tag, Some(span.len));
            return Ok(());
        }

        if lane.waiting == DEPTH {
            return Err(Malformed("more requests than a lane has room for"));
        }
        lane.waiting += 1;
        let read = self.reads.insert(Read {
            lane: lane.name,
            tag,
            tenant,
            file: file.clone(),
            id,
            span,
            first_block: blocks.start,
            served: Some(span.len),
            waits: 1,
            delayed: Blocks::default(),
            deadline_ns: 0,
            stalled: Blocks::default(),
            uncounted: Blocks::default(),
            from_origin: Blocks::default(),
            started_ns: self.now_ns,
            missed: false,
        });
        if self.devices.enqueue(tenant) {
            // The policy must know of this client's earlier hits before it evicts for this read.
            self.drain_whole_log(slot);
            self.seek(read, left, true);
        } else {
            self.reads[read].fail();
            left.iter().for_each(|place| {
                let block = BlockKey::new(id, blocks.start + place);
                self.counters
                    .note(tenant, &self.reads[read].file.state, block, Served::Miss)
            });
        }
        self.stop_waiting(read);
        Ok(())
    }

    /// Gets blocks that the index did not have under way. They are counted on the `first` try only.
    pub(super) fn seek(&mut self, key: usize, blocks: Blocks, first: bool) {
        let mut missing = Blocks::default();
        let mut owed = Owed::default();
        for place in blocks.iter() {
            let read = &self.reads[key];
            let (tenant, block) = (
                read.tenant,
                BlockKey::new(read.id, read.first_block + place),
            );
            let served = match self
                .find_whole(key, block)
                .map(|frame| (frame, self.store.cache().quote(tenant, frame)))
            {
                None => {
                    missing.insert(place);
                    if first && self.store.is_on_flash(block) {
                        self.reads[key].uncounted.insert(place);
                        continue;
                    }
                    Served::Miss
                }
                Some((frame, delay)) if delay.is_none() => self.take_block(key, block, frame),
                Some((_, delay)) => {
                    if let Some(deadline_ns) = self.joins.deadline_ns(tenant, block) {
                        self.wait_until(key, Blocks(1 << place), deadline_ns);
                    } else {
                        owed.add(place, delay.fraction(), self.store.is_on_flash(block));
                    }
                    Served::Delayed(delay.fraction())
                }
            };
            if first {
                self.counters
                    .note(tenant, &self.reads[key].file.state, block, served);
            }
        }
        for (device, delayed, fraction) in
            owed.by_device(self.reads[key].file.state.identity.device)
        {
            let deadline_ns = self.book_delay(self.reads[key].tenant, device, delayed, fraction);
            self.wait_until(key, delayed, deadline_ns);
        }
        if !missing.is_empty() {
            self.reads[key].missed = true;
            self.fetch(key, missing);
        }
    }

    /// The frame of a cached block, unless the file has outgrown it where this read needs it.
    fn find_whole(&mut self, key: usize, block: BlockKey) -> Option<FrameId> {
        let frame = self.store.cache().find(block)?;
        let (part, _) = part_of(self.geometry, self.reads[key].span, block.block());
        if self.store.shelf.index.length(frame.0) < part.end {
            self.store.invalidate(block);
            return None;
        }
        Some(frame)
    }

    /// Copies a cached block for a read that owes no more for it, and says how it was served.
    fn take_block(&mut self, key: usize, block: BlockKey, frame: FrameId) -> Served {
        self.copy_block(
            key,
            block.block(),
            frame,
            self.store.shelf.index.length(frame.0),
        );
        self.store.read(self.reads[key].tenant, block, frame)
    }

    /// Charges a tenant `fraction` of a miss of `blocks` at a device, and says when that is served.
    pub(super) fn book_delay(
        &mut self,
        tenant: TenantId,
        device: u64,
        blocks: Blocks,
        fraction: f64,
    ) -> u64 {
        let (now_ns, count) = (self.host.now_ns(), blocks.0.count_ones());
        self.devices
            .get(device)
            .delay(tenant, now_ns, fraction, count, self.geometry)
    }

    /// Neither the copy nor the join happens before the delay is over. Otherwise a client could
    /// peek at its data area, or ask twice and take the second answer.
    fn wait_until(&mut self, key: usize, blocks: Blocks, deadline_ns: u64) {
        let read = &mut self.reads[key];
        read.deadline_ns = read.deadline_ns.max(deadline_ns);
        if read.delayed.is_empty() {
            read.waits += 1;
            self.wheel.insert(Timer::Read(key).number(), deadline_ns);
        }
        read.delayed.0 |= blocks.0;
    }

    pub(super) fn end_delay(&mut self, key: usize) {
        let read = &mut self.reads[key];
        if read.deadline_ns > self.now_ns {
            // More of its blocks have come to owe a delay since the timer was set.
            return self
                .wheel
                .insert(Timer::Read(key).number(), read.deadline_ns);
        }
        self.counters
            .note_delay_end(read.deadline_ns, self.host.now_ns());
        let (id, first_block) = (read.id, read.first_block);
        let mut gone = Blocks::default();
        for place in std::mem::take(&mut read.delayed).iter() {
            let block = BlockKey::new(id, first_block + place);
            match self.find_whole(key, block) {
                Some(frame) => _ = self.take_block(key, block, frame),
                None => gone.insert(place),
            }
        }
        if !gone.is_empty() {
            self.fetch(key, gone);
        }
        self.stop_waiting(key);
    }

    /// Copies what a read wants of a block whose first `len` bytes are in `frame`.
    pub(super) fn copy_block(&mut self, key: usize, block: u64, frame: FrameId, len: usize) {
        let read = &mut self.reads[key];
        let (part, at) = part_of(self.geometry, read.span, block);
        let count = len.min(part.end).saturating_sub(part.start);
        if count < part.len() {
            read.served = read.served.map(|served| served.min((at + count) as u32));
        }
        if let Some(lane) = self.clients.lane(read.lane) {
            let source = self.store.shelf.frames.bytes(frame, part.start, count);
            let target = lane.memory.data(read.tag, at, count);
            hand(
                source,
                target,
                lane.ahead.len() + lane.waiting - 1,
                read.span,
            );
        }
    }

    /// Ends one of a read's waits, and replies if it was the last.
    pub(super) fn stop_waiting(&mut self, key: usize) {
        self.reads[key].waits -= 1;
        if self.reads[key].waits > 0 {
            return;
        }
        let read = self.reads.remove(key);
        self.devices.dequeue(read.tenant);
        for place in read.uncounted.iter() {
            let hit = read.served.is_some() && !read.from_origin.contains(place);
            self.counters.note(
                read.tenant,
                &read.file.state,
                BlockKey::new(read.id, read.first_block + place),
                if hit { Served::Flash } else { Served::Miss },
            );
        }
        if let Some(lane) = self.clients.lane(read.lane) {
            lane.waiting -= 1;
            lane.reply(read.tag, read.served);
            lane.wake_client();
            if !lane.same_core {
                lane.polled_until_ns = self.now_ns + self.spin_ns;
                self.activate(read.lane.slot);
            }
        }
        if read.served.is_some() && self.now_ns > read.started_ns {
            let counters = self.counters.tenant(read.tenant);
            let histogram = if !read.uncounted.is_empty() && read.from_origin.is_empty() {
                &mut counters.flash_latency
            } else if read.missed {
                &mut counters.miss_latency
            } else {
                &mut counters.delay_latency
            };
            record(histogram, self.now_ns - read.started_ns);
        }
    }

    /// Whether anyone still waits for the reply to a read.
    pub(super) fn is_wanted(&mut self, key: usize) -> bool {
        self.clients.lane(self.reads[key].lane).is_some()
    }
}
