//! Beginning and ending holdings. Every change to a charge is made here.

use super::Cache;
use super::room::RELEASE;
use crate::nodes::{Node, NodeId};
use crate::tenant::{UNIT, parts};
use crate::{FrameId, Observer, Sharing, TenantId};

impl Cache {
    /// Adds the block's cost to its holders' accounts, or with a `sign` of -1 takes it off.
    #[inline]
    fn bill(&mut self, frame: FrameId, sign: i32) {
        let count = self.blocks.holder_count(frame);
        if count == 0 {
            return;
        }
        let (mut part, others) = if count == 1 { (UNIT, 0) } else { parts(count) };
        for id in self.blocks.holdings(frame) {
            let t = TenantId(self.blocks.nodes[id].tenant);
            let tenant = &mut self.tenants[t];
            tenant.charge += i64::from(sign) * std::mem::replace(&mut part, others);
            tenant.held = tenant.held.wrapping_add_signed(sign);
            tenant.shared = tenant
                .shared
                .wrapping_add_signed(sign * i32::from(count > 1));
            self.ranking.mark(t);
            if sign > 0
                && self.rule.is_overdrawn(tenant)
                && !std::mem::replace(&mut tenant.is_listed, true)
            {
                self.overdrawn.push(t);
            }
        }
    }

    /// Makes `t` a holder of a cached block that is not among the orphans.
    pub(super) fn hold(&mut self, t: TenantId, frame: FrameId, flags: u8, obs: &mut impl Observer) {
        self.bill(frame, -1);
        let id = self.blocks.add_holder(t, frame);
        self.bill(frame, 1);
        self.blocks.nodes[id].stamp = self.clock;
        self.blocks.nodes[id].flags |= flags;
        self.tenants[t].holdings.insert(&mut self.blocks.nodes, id);
        obs.held(t, self.blocks.nodes[id].key, frame);
    }

    /// Ends a holding, and leaves the block cached even if it was the last.
    fn end(&mut self, id: NodeId, pushed_out: bool, by: Option<TenantId>, obs: &mut impl Observer) {
        let (frame, node) = (self.blocks.frame_of(id), self.blocks.nodes[id]);
        let t = TenantId(node.tenant);
        self.tenants[t]
            .holdings
            .remove(&mut self.blocks.nodes, id, pushed_out);
        self.bill(frame, -1);
        self.blocks.remove_holder(id);
        self.bill(frame, 1);
        obs.released(t, node.key, frame, by);
    }

    /// Ends a holding for want of room, and returns the work that took.
    pub(super) fn push_out(
        &mut self,
        id: NodeId,
        by: Option<TenantId>,
        obs: &mut impl Observer,
    ) -> u32 {
        let (frame, t) = (
            self.blocks.frame_of(id),
            TenantId(self.blocks.nodes[id].tenant),
        );
        let holders = self.blocks.holder_count(frame);
        self.end(id, true, by, obs);
        if holders == 1 && matches!(self.sharing, Sharing::ObjectSharing | Sharing::Opus) {
            self.orphan(frame, t);
        } else if holders == 1 {
            self.evict(frame, Some(t), obs);
        }
        let work = RELEASE + u32::from(holders);
        self.work = self.work.saturating_add(work);
        self.releases = self.releases.saturating_add(1);
        work
    }

    /// Keeps a block that has no holder until its frame is needed.
    pub(super) fn orphan(&mut self, frame: FrameId, last_holder: TenantId) {
        self.blocks.nodes[frame.0].score = u32::from(last_holder.0);
        self.blocks.nodes.push(self.orphans, frame.0);
    }

    /// Evicts the block that has had no holder for longest, if there is one.
    pub(super) fn evict_orphan(&mut self, obs: &mut impl Observer) -> bool {
        let Some(id) = self.blocks.nodes.oldest(self.orphans) else {
            return false;
        };
        self.blocks.nodes.unlink(id);
        let last_holder = TenantId(self.blocks.nodes[id].score as u16);
        self.evict(
            FrameId(id),
            Some(last_holder).filter(|&t| self.has_tenant(t)),
            obs,
        );
        true
    }

    fn evict(&mut self, frame: FrameId, last_holder: Option<TenantId>, obs: &mut impl Observer) {
        let node = self.blocks.nodes[frame.0];
        self.blocks.remove(frame);
        obs.evicted(node.key, frame, last_holder, node.has(Node::REUSED));
    }

    /// Drops a block that is no longer valid: `released` for each holder, and no `evicted`.
    pub fn remove(&mut self, frame: FrameId, obs: &mut impl Observer) {
        let Some(key) = self.key_of(frame) else {
            return;
        };
        if self.blocks.holder_count(frame) == 0 {
            self.blocks.nodes.unlink(frame.0);
        }
        self.bill(frame, -1);
        loop {
            let Some(id) = self.blocks.holdings(frame).next() else {
                break;
            };
            let t = TenantId(self.blocks.nodes[id].tenant);
            self.tenants[t]
                .holdings
                .remove(&mut self.blocks.nodes, id, false);
            self.blocks.remove_holder(id);
            obs.released(t, key, frame, None);
        }
        self.blocks.remove(frame);
    }

    /// Ends one holding at the operator's word. The block is evicted if it was the last.
    pub fn release(&mut self, t: TenantId, frame: FrameId, obs: &mut impl Observer) {
        if let Some(id) = self.blocks.holding(t, frame) {
            self.end(id, false, None, obs);
            if self.blocks.holder_count(frame) == 0 {
                self.evict(frame, Some(t), obs);
            }
        }
    }
}
