//! A read: what it must wait, and what it changes.

use std::hint::black_box;

use super::{Cache, Rule};
use crate::nodes::{NIL, Node, NodeId};
use crate::tenant::{UNIT, parts};
use crate::{BlockKey, Delay, FrameId, Observer, Sharing, TenantId};

/// How many hits have their cache misses overlapped.
const BATCH: usize = 64;

impl Cache {
    /// What `t` must wait before it may read this cached block.
    #[inline]
    pub fn quote(&self, t: TenantId, frame: FrameId) -> Delay {
        if self.rule == Rule::Planned {
            return self.tax(t);
        }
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
            tenant.note(nodes[id].key, self.now_ns);
            if tenant.holdings.hit(nodes, id, self.clock) {
                nodes[frame.0].flags |= Node::REUSED;
            }
        }
        if self.rule == Rule::Oldest {
            self.ranking.mark(t);
        }
    }

    fn join(&mut self, t: TenantId, frame: FrameId, obs: &mut impl Observer) {
        let Some(key) = self.key_of(frame).filter(|_| self.has_tenant(t)) else {
            return;
        };
        self.begin();
        self.tenants[t].note(key, self.now_ns);
        self.blocks.nodes[frame.0].flags |= Node::REUSED;
        if !self.take_up(t, key, frame, 0, obs) {
            if self.blocks.holder_count(frame) == 0 {
                self.blocks.nodes.move_to(self.orphans, frame.0);
            }
            self.tenants[t].holdings.passed(&mut self.blocks.nodes, key);
        }
        self.finish(t, obs);
    }

    /// `t` joins a cached block that it is about to read, its delay over. Returns whether it has
    /// become a holder. As after [`admit_unread`](Self::admit_unread), the first read is still to come.
    pub fn join_unread(&mut self, t: TenantId, frame: FrameId, obs: &mut impl Observer) -> bool {
        let may_join = |_: &BlockKey| self.has_tenant(t) && !self.holds(t, frame);
        let Some(key) = self.key_of(frame).filter(may_join) else {
            return false;
        };
        self.begin();
        self.blocks.nodes[frame.0].flags |= Node::REUSED;
        let joined = self.take_up(t, key, frame, Node::UNREAD, obs);
        self.finish(t, obs);
        joined && self.holds(t, frame)
    }

    /// Makes `t` a holder of a cached block, if the rules allow it.
    fn take_up(
        &mut self,
        t: TenantId,
        key: BlockKey,
        frame: FrameId,
        flags: u8,
        obs: &mut impl Observer,
    ) -> bool {
        let holders = self.blocks.holder_count(frame);
        let allowed = self.may_hold(t, key) && self.room_to_join(t, key, parts(holders + 1).1, obs);
        if allowed {
            if holders == 0 {
                self.blocks.nodes.unlink(frame.0);
            }
            self.hold(t, frame, flags, obs);
        }
        allowed
    }

    /// A miss's data has arrived in `frame`, and `key` is not cached. This counts as the read.
    /// Returns false if the block is served but not cached: the frame then stays the caller's.
    pub fn admit(
        &mut self,
        t: TenantId,
        key: BlockKey,
        frame: FrameId,
        obs: &mut impl Observer,
    ) -> bool {
        let Some(tenant) = self.tenants.get_mut(t) else {
            return false;
        };
        tenant.note(key, self.now_ns);
        let cached = self.take_in(t, key, frame, 0, obs);
        if !cached {
            self.tenants[t].holdings.passed(&mut self.blocks.nodes, key);
        }
        cached
    }

    /// As [`admit`](Self::admit), for a block that was read ahead: the first read of it is still to
    /// come, and is not taken for a second.
    pub fn admit_unread(
        &mut self,
        t: TenantId,
        key: BlockKey,
        frame: FrameId,
        obs: &mut impl Observer,
    ) -> bool {
        self.has_tenant(t) && self.take_in(t, key, frame, Node::UNREAD, obs)
    }

    /// As [`admit_unread`](Self::admit_unread), for a block that `t` wrote. Reading it back would
    /// have been a hit alone too, and the tenant's [curve](Self::curve) counts it so.
    pub fn admit_written(
        &mut self,
        t: TenantId,
        key: BlockKey,
        frame: FrameId,
        obs: &mut impl Observer,
    ) -> bool {
        if let Some(tenant) = self.tenants.get_mut(t) {
            tenant.sampler.place(key);
        }
        self.admit_unread(t, key, frame, obs)
    }

    fn take_in(
        &mut self,
        t: TenantId,
        key: BlockKey,
        frame: FrameId,
        flags: u8,
        obs: &mut impl Observer,
    ) -> bool {
        debug_assert!(self.find(key).is_none() && self.key_of(frame).is_none());

        self.begin();
        let to_hold = self.may_hold(t, key);
        let cached = if to_hold {
            self.room_for_miss(t, key, obs)
        } else {
            self.evict_orphan(obs)
        };
        if cached {
            self.blocks.insert(key, frame);
            match to_hold {
                true => self.hold(t, frame, flags, obs),
                false => self.orphan(frame, t),
            }
        }
        self.finish(t, obs);
        cached
    }

    /// A cheap guess at what [`admit`](Self::admit) would answer, so that read-ahead is not wasted.
    pub fn would_admit(&self, t: TenantId, key: BlockKey) -> bool {
        let Some(tenant) = self.tenants.get(t) else {
            return false;
        };
        let spare = self.len() < self.capacity || self.blocks.nodes.oldest(self.orphans).is_some();
        (spare && !self.rule.is_hard())
            || (self.may_hold(t, key)
                && (matches!(self.rule, Rule::Oldest | Rule::Planned)
                    || self.rule.excess(tenant) + UNIT <= 0
                    || (tenant.held > tenant.holdings.pinned()
                        && tenant.holdings.wants(&self.blocks.nodes, key))))
    }
}
