//! A client's reads. This follows `read.rs`, `direct.rs` and `ahead.rs` of the client library.

use frcache_wire::copy::as_uninit;
use frcache_wire::geometry::{self, Geometry};
use frcache_wire::index::Holding;
use frcache_wire::log::Hit;
use frcache_wire::mapping::Bytes;
use frcache_wire::request::{Op, Span, Tag};

use super::lane::{Bound, Lane};
use super::schedule::MILLISECOND;

const MAX_READ_AHEADS: usize = 32;

/// Cuts at most three stripes' worth of a file into requests, each with its tag.
pub(super) fn stripes(geometry: Geometry, mut offset: u64, end: u64) -> Vec<(Tag, Span)> {
    let mut spans = Vec::new();
    while offset < end {
        let len = (end - offset).min(geometry.rest_of_stripe(offset) as u64) as u32;
        spans.push((Tag([0, 64, 128][spans.len()]), Span { offset, len }));
        offset += u64::from(len);
    }
    spans
}

fn append(got: &mut Vec<u8>, bytes: Bytes<'_>, len: usize) {
    let start = got.len();
    got.resize(start + len, 0);
    // SAFETY: shared memory has no uninitialised bytes.
    bytes.read(unsafe { as_uninit(&mut got[start..]) });
}

impl Lane<'_> {
    /// What the cache gives for a read, or `None` if the client must read the file.
    pub async fn read(&mut self, file: usize, offset: u64, len: usize) -> Option<Vec<u8>> {
        let world = self.world;
        let bound = self.bind(file).await?;
        world.step().await;
        let mut got = Vec::with_capacity(len);
        while self.direct
            && got.len() < len
            && self
                .copy_block(bound, offset, len, &mut got)
                .await
                .is_some()
        {}
        let at = offset + got.len() as u64;
        if !self.direct || at < world.records[bound.record.slot()].size() {
            self.read_ring(bound, at, offset + len as u64, &mut got)
                .await?;
        }
        if got.len() < len {
            let (sighting, size) = world.sight(file).await;
            if size.saturating_sub(offset) != got.len() as u64 {
                let _ = self.check(file, bound, sighting).await;
                return None;
            }
        }
        Some(got)
    }

    /// Adds the next block to `got`, if the tenant holds it and it stays put.
    async fn copy_block(
        &mut self,
        bound: Bound,
        offset: u64,
        len: usize,
        got: &mut Vec<u8>,
    ) -> Option<()> {
        let (world, done) = (self.world, got.len());
        let (geometry, at) = (world.plan.geometry, offset + done as u64);
        let (block_bytes, shard) = (geometry.block_bytes(), geometry.shard_of(bound.salt, at));
        let (core, tenant) = (&world.cores[shard], self.link.connection.tenant.0);
        let id = world.records[bound.record.slot()].file_of(bound.record)?;
        let key = geometry::key(id, geometry.block_of(at));
        world.step().await;
        let found = core.index.table().find(Holding { tenant, key });
        let found = found.filter(|_| core.index.is_open(tenant))?;
        let (frame, start) = (found.place.frame(), at as usize % block_bytes);
        // Often long enough for the frame to pass to another block.
        world.sleep(world.up_to(20 * MILLISECOND)).await;
        let length = if found.place.is_short() {
            core.index.length(frame)
        } else {
            block_bytes
        };
        let count = length
            .checked_sub(start)
            .filter(|&count| count > 0)?
            .min(len - done);
        append(
            got,
            core.frames
                .bytes(frame as usize * block_bytes + start, count),
            count,
        );
        if !found.still_holds() {
            world.count("direct copies overtaken", 1);
            got.truncate(done);
            return None;
        }
        world.count("direct blocks", 1);
        let (end, handle) = (&mut self.queues[shard], bound.handle);
        if end.log.note(&end.queue.log, Hit { handle, frame }) {
            self.wake_worker(shard);
        }
        Some(())
    }

    async fn read_ring(
        &mut self,
        bound: Bound,
        offset: u64,
        end: u64,
        got: &mut Vec<u8>,
    ) -> Option<()> {
        let geometry = self.world.plan.geometry;
        let spans = stripes(geometry, offset, end);
        for &(tag, span) in &spans {
            let shard = geometry.shard_of(bound.salt, span.offset);
            self.post(shard, tag, bound.handle, Op::Read(span)).await;
        }
        let mut replies = Vec::new();
        for &(tag, _) in &spans {
            replies.push(self.reply(tag).await.ok()?);
        }
        self.world.step().await;
        for ((tag, span), served) in spans.into_iter().zip(replies) {
            let count = served? as usize;
            assert!(
                count <= span.len as usize,
                "{count} bytes came for {span:?}"
            );
            append(got, self.memory.data(tag, 0, count), count);
            self.world.count("ring reads served", 1);
            if count < span.len as usize {
                break;
            }
        }
        Some(())
    }

    pub async fn read_ahead(&mut self, file: usize, offset: u64, len: usize) {
        let Some(bound) = self.bind(file).await else {
            return;
        };
        let geometry = self.world.plan.geometry;
        self.collect_replies();
        for (_, span) in stripes(geometry, offset, offset + len as u64) {
            if self.unawaited.len() < MAX_READ_AHEADS {
                let (tag, shard) = (self.bare_tag(), geometry.shard_of(bound.salt, span.offset));
                self.unawaited.push(tag);
                self.post(shard, tag, bound.handle, Op::ReadAhead(span))
                    .await;
                self.world.count("read-aheads", 1);
            }
        }
    }
}
