//! Who gives up what, so that a tenant can hold another block.

use super::{Cache, Rule};
use crate::nodes::NodeId;
use crate::ranking::Ranking;
use crate::replacement::Policy;
use crate::tenant::{Tenant, UNIT};
use crate::{BlockKey, Observer, TenantId};

/// The most holders that one call visits while releasing, give or take one block's.
pub(super) const WORK: u32 = 4096;

impl Rule {
    /// Whether a share binds even while there are free frames.
    pub(super) fn is_hard(self) -> bool {
        matches!(self, Self::Alone | Self::Allocated)
    }

    /// How far the tenant is above its share.
    #[inline]
    pub(super) fn excess(self, tenant: &Tenant) -> i64 {
        match self {
            Self::Alone => i64::from(tenant.held) * UNIT - tenant.share,
            _ => tenant.charge - tenant.share,
        }
    }
}

impl Cache {
    /// The tenant that should release next, and its rank.
    #[inline]
    pub(super) fn next_to_release(&mut self) -> Option<(TenantId, i64)> {
        let (rule, nodes) = (self.rule, &mut self.blocks.nodes);
        self.ranking.winner(|t| match self.tenants.get_mut(t) {
            Some(tenant) if rule == Rule::Oldest => tenant
                .order
                .victim(nodes)
                .map_or(Ranking::OUT, |id| -(nodes[id].stamp as i64)),
            Some(tenant) if tenant.held > 0 => rule.excess(tenant),
            _ => Ranking::OUT,
        })
    }

    /// The tenant that should release next, were `t` charged `cost` more.
    #[inline]
    fn next_with(&mut self, t: TenantId, cost: i64) -> TenantId {
        let own = self.rule.excess(&self.tenants[t]) + cost;
        match self.next_to_release() {
            Some((other, rank)) if self.rule == Rule::Oldest || rank > own => other,
            _ => t,
        }
    }

    #[inline]
    pub(super) fn victim(&mut self, t: TenantId) -> Option<NodeId> {
        self.tenants[t].order.victim(&mut self.blocks.nodes)
    }

    /// The holding that `t` would give up for `key`, if it values any less.
    #[inline]
    fn victim_for(&mut self, t: TenantId, key: BlockKey) -> Option<NodeId> {
        let wanted = self.tenants[t].order.wants(&self.blocks.nodes, key);
        if wanted { self.victim(t) } else { None }
    }

    /// Frees a frame for a block that `t` missed, unless it is not to be cached.
    pub(super) fn room_for_miss(
        &mut self,
        t: TenantId,
        key: BlockKey,
        obs: &mut impl Observer,
    ) -> bool {
        if self.rule.is_hard() && !self.room_in_share(t, key, UNIT, obs) {
            return false;
        }
        let mut work = 0;
        while self.len() >= self.capacity && !self.evict_orphan(obs) {
            let giver = self.next_with(t, UNIT);
            let victim = if giver == t {
                self.victim_for(t, key)
            } else {
                self.victim(giver)
            };
            match victim {
                Some(id) if work < WORK => work += self.push_out(id, Some(t), obs),
                _ => return false,
            }
        }
        true
    }

    /// Whether `t` may join a cached block at `cost`, after releasing what it must for that.
    pub(super) fn room_to_join(
        &mut self,
        t: TenantId,
        key: BlockKey,
        cost: i64,
        obs: &mut impl Observer,
    ) -> bool {
        match self.rule {
            Rule::Oldest => true,
            Rule::Alone => self.room_in_share(t, key, UNIT, obs),
            Rule::Allocated => self.room_in_share(t, key, cost, obs),
            Rule::Furthest => {
                self.len() < self.capacity
                    || self.next_with(t, cost) != t
                    || self.room_in_share(t, key, cost, obs)
            }
        }
    }

    /// Has `t` release its own holdings until `cost` more leaves it within its share, or no further
    /// above than it was. Returns false if it would rather keep them.
    fn room_in_share(
        &mut self,
        t: TenantId,
        key: BlockKey,
        cost: i64,
        obs: &mut impl Observer,
    ) -> bool {
        let allowed = self.rule.excess(&self.tenants[t]).max(0);
        let mut work = 0;
        while self.rule.excess(&self.tenants[t]) + cost > allowed && work < WORK {
            match self.victim_for(t, key) {
                Some(id) => work += self.push_out(id, Some(t), obs),
                None => return false,
            }
        }
        true
    }
}
