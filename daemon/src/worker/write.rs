//! A worker's part in a write, which the client makes itself: the announcement, the handing over
//! of the new bytes, and the commit.

use std::ops::Range;
use std::sync::Arc;

use frcache_policy::{BlockKey, FileId};
use frcache_wire::fingerprint::Sighting;
use frcache_wire::request::{Malformed, Span, Tag};

use super::Worker;
use super::counters::Served;
use super::fill::overlap;
use super::store::Arrival;
use crate::files::{FileState, MAX_WRITE_NS, OpenFile};

/// A change to more blocks than this drops the whole file, which takes constant time.
const MAX_DROPPED: u64 = 16_384;

/// A range that is being changed. None of its blocks is cached or filled, but for those that the
/// writer hands over.
pub(super) struct Announcement {
    lane: usize,
    file: Arc<FileState>,
    id: FileId,
    blocks: Range<u64>,
    /// This shard accounts for the write in the file's state.
    leads: bool,
    /// Another write overlapped it, so neither knows whose bytes the file has.
    raced: bool,
    expires_ns: u64,
}

impl Worker {
    /// Returns how many blocks were looked for to be dropped, unless the announcement is refused.
    pub(super) fn announce(
        &mut self,
        lane: usize,
        file: &Arc<FileState>,
        offset: u64,
        len: u64,
        before: Option<(Sighting, u64)>,
    ) -> Result<Option<u64>, Malformed> {
        if self.announcement_of(lane).is_some() {
            return Err(Malformed(
                "a second announcement before committing the first",
            ));
        }
        if before.is_some_and(|(sighting, epoch)| !file.begin_write(sighting, epoch)) {
            return Ok(None);
        }
        let blocks = self.geometry.blocks(offset, len);
        self.fills.spoil(file, &blocks);
        let cached = blocks.start..blocks.end.min(self.geometry.blocks(0, file.extent()).end);
        let mut dropped = cached.end.saturating_sub(cached.start);
        if dropped > MAX_DROPPED {
            file.drop_blocks();
            dropped = 0;
        } else {
            let id = file.id();
            cached.for_each(|block| self.store.invalidate(BlockKey::new(id, block)));
        }
        let mut raced = false;
        for other in &mut self.announcements {
            if Arc::ptr_eq(&other.file, file) && overlap(&other.blocks, &blocks) {
                (other.raced, raced) = (true, true);
            }
        }
        let expires_ns = self.now_ns + MAX_WRITE_NS;
        self.announcements.push(Announcement {
            lane,
            file: Arc::clone(file),
            id: file.id(),
            blocks,
            leads: before.is_some(),
            raced,
            expires_ns,
        });
        Ok(Some(dropped))
    }

    /// Caches written bytes for the writer's tenant, and says whether they were fit for that.
    pub(super) fn give(
        &mut self,
        lane: usize,
        file: &OpenFile,
        tag: Tag,
        span: Span,
    ) -> Result<bool, Malformed> {
        let blocks = self.geometry.blocks(span.offset, span.len.into());
        let announcement = (self
            .announcement_of(lane)
            .map(|place| &self.announcements[place]))
        .filter(|open| {
            Arc::ptr_eq(&open.file, &file.state)
                && open.blocks.start <= blocks.start
                && blocks.end <= open.blocks.end
        })
        .ok_or(Malformed("bytes that it had not announced"))?;
        let id = announcement.id;
        if announcement.raced || id != file.state.id() || !file.rights.overwrite {
            return Ok(false);
        }
        self.drain_whole_log(lane);
        let (lane, block_bytes) = (&self.clients.lanes[lane], self.geometry.block_bytes());
        for (at, block) in (0..).step_by(block_bytes).zip(blocks) {
            let (key, len) = (
                BlockKey::new(id, block),
                block_bytes.min(span.len as usize - at),
            );
            // A client may hand a block over twice.
            self.store.invalidate(key);
            let Some(frame) = self.store.shelf.frames.allocate(&file.state, block) else {
                return Ok(false);
            };
            lane.memory
                .data(tag, at, len)
                .copy_to(self.store.shelf.frames.bytes(frame, 0, len));
            self.store.admit(
                Arrival {
                    file: &file.state,
                    key,
                    frame,
                    len,
                },
                [lane.tenant],
                Some(Served::Hit),
            );
        }
        Ok(true)
    }

    pub(super) fn commit(
        &mut self,
        lane: usize,
        after: Option<(Sighting, u64)>,
    ) -> Result<(), Malformed> {
        let place = self
            .announcement_of(lane)
            .ok_or(Malformed("a commit with no announcement"))?;
        let announcement = self.announcements.remove(place);
        if announcement.leads {
            announcement.file.end_write(after, self.host.now_ns());
        }
        Ok(())
    }

    /// Ends the write of a lane that goes away. Nobody knows how far it got, so the file's blocks
    /// are dropped. If the writer lives and is still to write, it will send a notice afterwards.
    pub(super) fn abandon_announcement(&mut self, lane: usize) {
        // Most lanes have none.
        let _ = self.commit(lane, None);
    }

    pub(super) fn expire_announcements(&mut self) {
        while let Some(oldest) = self
            .announcements
            .first()
            .filter(|oldest| oldest.expires_ns <= self.now_ns)
        {
            self.end_client(
                self.clients.lanes[oldest.lane].client,
                "it announced a write and did not finish it in 10 s".into(),
            );
        }
    }

    pub(super) fn announcement_expires_in_ns(&self) -> Option<u64> {
        self.announcements
            .first()
            .map(|oldest| oldest.expires_ns.saturating_sub(self.now_ns))
    }

    pub(super) fn is_announced(&self, file: &Arc<FileState>, block: u64) -> bool {
        self.announcements
            .iter()
            .any(|open| Arc::ptr_eq(&open.file, file) && open.blocks.contains(&block))
    }

    fn announcement_of(&self, lane: usize) -> Option<usize> {
        self.announcements.iter().position(|open| open.lane == lane)
    }
}
