//! Read-ahead: fills for the blocks that are missing, and delays for those that only others hold.
//!
//! Alone, a sequential reader would get its blocks at the device's bandwidth. Waiting out a part of
//! the latency for each block that another tenant holds would leave it far slower than that. So it
//! serves the delay for a whole run ahead of time, and then joins the run.

use std::ops::Range;

use foldhash::HashMap;
use frcache_policy::{BlockKey, FileId, TenantId};
use frcache_wire::request::Span;
use slab::Slab;

use super::clients::LaneRef;
use super::read::{Blocks, Owed};
use super::{Timer, Worker};
use crate::files::OpenFile;

/// The furthest that a client is told to read ahead.
const MAX_READ_AHEAD: u64 = 4 << 20;

/// How many of a tenant's blocks may be delayed ahead at one worker: eight windows of 4 KiB blocks.
const MAX_DELAYED: usize = 8192;

/// Blocks that a tenant will join once their delay is over.
struct Join {
    lane: LaneRef,
    tenant: TenantId,
    id: FileId,
    first_block: u64,
    blocks: Blocks,
    /// The part of a miss that each was delayed by, on average.
    fraction: f64,
    deadline_ns: u64,
}

/// The delays that are being served ahead. A tenant's readers share one, as they would a fill.
#[derive(Default)]
pub(super) struct Joins {
    joins: Slab<Join>,
    deadlines_ns: HashMap<TenantId, HashMap<BlockKey, u64>>,
}

impl Join {
    fn keys(&self) -> impl Iterator<Item = BlockKey> {
        self.blocks
            .iter()
            .map(|place| BlockKey::new(self.id, self.first_block + place))
    }
}

impl Joins {
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.joins.is_empty()
    }

    /// When the tenant's delay for a block ends, if it is under way.
    pub fn deadline_ns(&self, tenant: TenantId, key: BlockKey) -> Option<u64> {
        self.deadlines_ns.get(&tenant)?.get(&key).copied()
    }

    /// How many of the tenant's blocks are being delayed.
    pub fn count(&self, tenant: TenantId) -> usize {
        self.deadlines_ns.get(&tenant).map_or(0, HashMap::len)
    }

    fn insert(&mut self, join: Join) -> usize {
        let deadlines_ns = self.deadlines_ns.entry(join.tenant).or_default();
        deadlines_ns.extend(join.keys().map(|key| (key, join.deadline_ns)));
        self.joins.insert(join)
    }

    fn remove(&mut self, join: usize) -> Join {
        let join = self.joins.remove(join);
        let deadlines_ns = self.deadlines_ns.entry(join.tenant).or_default();
        join.keys().for_each(|key| _ = deadlines_ns.remove(&key));
        join
    }
}

impl Worker {
    /// Starts to cache what a lane's client will read next, as far as there is room, and returns
    /// how far ahead of its reads it should ask for that. `None` if it should ask again later.
    pub(super) fn read_ahead(&mut self, lane: usize, file: &OpenFile, span: Span) -> Option<u32> {
        self.drain_whole_log(lane);
        let tenant = self.clients.lanes[lane].tenant;
        // What is read ahead must not push out what was read ahead before it is used.
        let share = self.store.cache().share(tenant) as u64 * self.geometry.shards() as u64;
        let window = self.geometry.start_of(share / 8).min(MAX_READ_AHEAD) as u32;
        let len = file
            .state
            .size()
            .saturating_sub(span.offset)
            .min(span.len.min(window).into());
        let (id, blocks) = (file.state.id(), self.geometry.blocks(span.offset, len));
        self.fill_ahead(tenant, file, id, blocks.clone())?;
        // A tax is on every read, and cannot be served beforehand.
        if !self.store.cache().taxed(tenant) && self.joins.count(tenant) < MAX_DELAYED {
            self.delay_ahead(lane, file, id, blocks);
        }
        Some(window)
    }

    fn delay_ahead(&mut self, lane: usize, file: &OpenFile, id: FileId, run: Range<u64>) {
        let lane = &self.clients.lanes[lane];
        let (lane, tenant, cache) = (lane.name, lane.tenant, self.store.cache());
        let mut owed = Owed::default();
        for (place, block) in (0..).zip(run.clone()) {
            let key = BlockKey::new(id, block);
            if let Some(delay) = cache.find(key).map(|frame| cache.quote(tenant, frame))
                && !delay.is_none()
                && self.joins.deadline_ns(tenant, key).is_none()
                && cache.would_admit(tenant, key)
            {
                owed.add(place, delay.fraction(), self.store.is_on_flash(key));
            }
        }
        for (device, blocks, fraction) in owed.by_device(file.state.identity.device) {
            let deadline_ns = self.book_delay(tenant, device, blocks, fraction);
            let join = self.joins.insert(Join {
                lane,
                tenant,
                id,
                first_block: run.start,
                blocks,
                fraction,
                deadline_ns,
            });
            self.wheel.insert(Timer::Join(join).number(), deadline_ns);
        }
    }

    pub(super) fn end_delay_ahead(&mut self, join: usize) {
        let join = self.joins.remove(join);
        self.counters
            .note_delay_end(join.deadline_ns, self.host.now_ns());
        if self.clients.lane(join.lane).is_none() {
            return;
        }
        // The policy must know of this client's earlier hits before it makes room for the run.
        self.drain_whole_log(join.lane.slot);
        for key in join.keys() {
            self.store.join_ahead(join.tenant, key, join.fraction);
        }
    }
}
