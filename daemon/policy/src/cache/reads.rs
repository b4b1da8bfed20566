//! A read: what it must wait, and what it changes.

use std::hint::black_box;

use super::{Cache, Rule};
use crate::nodes::{NIL, Node, NodeId};
use crate::replacement::Policy;
use crate::tenant::{UNIT, parts};
use crate::{BlockKey, Delay, FrameId, Observer, Sharing, TenantId};

/// How many hits have their cache misses overlapped.
const BATCH: usize = 64;

impl Cache {
    /// What `t` must wait before it may read this cached block.
    #[inline]
    pub fn quote(&self, t: TenantId, frame: FrameId) -> Delay {
        if self.holds(t, frame) {
            return Delay::NONE;
        }
        match self.sharing {
            Sharing::MaxMin | Sharing::Global | Sharing::Elastic => Delay::NONE,
            Sharing::FairRide => Delay::new(1.0 / f64::from(self.blocks.holder_count(frame) + 1)),
            Sharing::Isolated | Sharing::ObjectSharing | Sharing::Opus => Delay::MISS,
        }
    }

    /// `t` reads a cached block, its delay over: a holder's use, or a join if the rules allow one.
    /// It never evicts `frame` itself.
    #[inline]
    pub fn read(&mut self, t: TenantId, frame: FrameId, obs: &mut impl Observer) {
        match self.blocks.holding(t, frame) {
            Some(id) => self.hits(t, &[frame], &[id]),
            None => self.join(t, frame, obs),
        }
    }

    /// A batch of hits by a holder. Frames that `t` does not hold are skipped.
    pub fn touch(&mut self, t: TenantId, frames: &[FrameId]) {
        for frames in frames.chunks(BATCH) {
            // Two passes of loads that depend on nothing before them, so that the processor has
            // many cache misses in flight; the third then finds all that it writes.
            let mut ids = [NIL; BATCH];
            for (id, &frame) in ids.iter_mut().zip(frames) {
                *id = self.blocks.holding(t, frame).unwrap_or(NIL);
            }
            let ids = &ids[..frames.len()];
            let held = ids.iter().filter(|&&id| id != NIL);
            black_box(held.fold(0, |all, &id| all ^ self.blocks.nodes.neighbours(id)));
            self.hits(t, frames, ids);
        }
    }

    #[inline]
    fn hits(&mut self, t: TenantId, frames: &[FrameId], ids: &[NodeId]) {
        let Some(tenant) = self.tenants.get_mut(t) else {
            return;
        };
        let nodes = &mut self.blocks.nodes;
        for (frame, &id) in frames.iter().zip(ids).filter(|(_, id)| **id != NIL) {
            self.clock += 1;
            nodes[frame.0].flags |= Node::REUSED;
            nodes[id].stamp = self.clock;
            tenant.order.hit(nodes, id);
        }
        if self.rule == Rule::Oldest {
            self.ranking.mark(t);
        }
    }

    fn join(&mut self, t: TenantId, frame: FrameId, obs: &mut impl Observer) {
        let Some(key) = self.key_of(frame).filter(|_| self.has_tenant(t)) else {
            return;
        };
        self.clock += 1;
        self.blocks.nodes[frame.0].flags |= Node::REUSED;
        let holders = self.blocks.holder_count(frame);
        if !self.room_to_join(t, key, parts(holders + 1).1, obs) {
            return self.tenants[t].order.passed(&mut self.blocks.nodes, key);
        }
        if holders == 0 {
            self.blocks.nodes.unlink(frame.0);
        }
        self.hold(t, frame, obs);
    }

    /// A miss's data has arrived in `frame`, and `key` is not cached. Returns false if the block is
    /// served but not cached: the frame then stays the caller's.
    pub fn admit(
        &mut self,
        t: TenantId,
        key: BlockKey,
        frame: FrameId,
        obs: &mut impl Observer,
    ) -> bool {
        debug_assert!(self.find(key).is_none() && self.key_of(frame).is_none());
        if !self.has_tenant(t) {
            return false;
        }
        self.clock += 1;
        if !self.room_for_miss(t, key, obs) {
            self.tenants[t].order.passed(&mut self.blocks.nodes, key);
            return false;
        }
        self.blocks.insert(key, frame);
        self.hold(t, frame, obs);
        true
    }

    /// A cheap guess at what [`admit`](Self::admit) would answer, so that read-ahead is not wasted.
    pub fn would_admit(&self, t: TenantId, key: BlockKey) -> bool {
        self.tenants.get(t).is_some_and(|tenant| {
            let spare = !self.rule.is_hard() && self.len() < self.capacity;
            spare
                || self.rule == Rule::Oldest
                || self.rule.excess(tenant) + UNIT <= 0
                || (tenant.held > 0 && tenant.order.wants(&self.blocks.nodes, key))
        })
    }
}
