//! Who gives up what, so that a tenant can hold another block.

use super::{Cache, Rule};
use crate::nodes::NodeId;
use crate::ranking::Ranking;
use crate::tenant::{Tenant, UNIT};
use crate::{BlockKey, Observer, TenantId};

/// What a release counts as work, beside one for each holder of the block.
pub(super) const RELEASE: u32 = 15;

/// The work that one read may cause.
const READ_WORK: u32 = Cache::MOST_RELEASES * (RELEASE + 1);

/// The work of one background step.
const STEP_WORK: u32 = 1024;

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

    /// Whether the tenant must release without waiting for anyone to need the room.
    #[inline]
    pub(super) fn is_overdrawn(self, tenant: &Tenant) -> bool {
        self.is_hard() && tenant.options.active && self.excess(tenant) > 0
    }
}

impl Cache {
    /// The most releases that one call causes. A miss that needs more is served and not cached,
    /// and [`maintain`](Self::maintain) carries on from there.
    pub const MOST_RELEASES: u32 = 2048;

    /// A miss or a join begins.
    #[inline]
    pub(super) fn begin(&mut self) {
        self.clock += 1;
        (self.work, self.releases) = (0, 0);
    }

    /// It ends, with the ripple that it caused. Under the only rule that has ripples, blocks outlive
    /// their holders, so the block that is being read stays cached.
    #[inline]
    pub(super) fn finish(&mut self, t: TenantId, obs: &mut impl Observer) {
        if self.rule == Rule::Allocated {
            self.ripple(Some(t), READ_WORK, obs);
        }
        self.ripples[(self.releases as usize).min(self.ripples.len() - 1)] += 1;
    }

    /// Has overdrawn tenants release. A release only raises others' charges, so the order in which
    /// they do so does not change where it ends.
    fn ripple(&mut self, by: Option<TenantId>, most_work: u32, obs: &mut impl Observer) {
        while self.work < most_work
            && let Some(t) = self.overdrawn.pop()
        {
            self.tenants[t].is_listed = false;
            if self.rule.is_overdrawn(&self.tenants[t])
                && let Some(id) = self.victim(t)
            {
                self.push_out(id, by, obs);
                self.list_if_overdrawn(t);
            }
        }
    }

    pub(super) fn list_if_overdrawn(&mut self, t: TenantId) {
        let tenant = &mut self.tenants[t];
        if self.rule.is_overdrawn(tenant) && !std::mem::replace(&mut tenant.is_listed, true) {
            self.overdrawn.push(t);
        }
    }

    /// Takes one step with the releases that reads left undone, and returns true if there are more.
    pub(super) fn catch_up(&mut self, obs: &mut impl Observer) -> bool {
        self.work = 0;
        self.ripple(None, STEP_WORK, obs);
        while self.starved && self.work < STEP_WORK {
            // For a read that is yet to come, no tenant goes below what it would hold alone.
            let giver = self.next_to_release().filter(|&(t, _)| {
                self.rule == Rule::Oldest || Rule::Alone.excess(&self.tenants[t]) > 0
            });
            let full =
                self.len() >= self.capacity && self.blocks.nodes.oldest(self.orphans).is_none();
            match giver.filter(|_| full).and_then(|(t, _)| self.victim(t)) {
                Some(id) => _ = self.push_out(id, None, obs),
                None => self.starved = false,
            }
        }
        self.starved || !self.overdrawn.is_empty()
    }

    /// The tenant that should release next, and its rank.
    #[inline]
    fn next_to_release(&mut self) -> Option<(TenantId, i64)> {
        let (rule, nodes) = (self.rule, &mut self.blocks.nodes);
        self.ranking.winner(|t| match self.tenants.get_mut(t) {
            Some(tenant) if rule == Rule::Oldest => tenant
                .holdings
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
        let others_first = matches!(self.rule, Rule::Oldest | Rule::Planned);
        match self.next_to_release() {
            Some((other, rank)) if others_first || rank > own => other,
            _ => t,
        }
    }

    #[inline]
    fn victim(&mut self, t: TenantId) -> Option<NodeId> {
        self.tenants[t].holdings.victim(&mut self.blocks.nodes)
    }

    /// The holding that `t` would give up for `key`, if it values any less.
    #[inline]
    fn victim_for(&mut self, t: TenantId, key: BlockKey) -> Option<NodeId> {
        let wanted = self.tenants[t].holdings.wants(&self.blocks.nodes, key);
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
        while self.len() >= self.capacity && !self.evict_orphan(obs) {
            if self.work >= READ_WORK {
                self.starved = true;
                return false;
            }
            let giver = self.next_with(t, UNIT);
            let victim = if giver == t {
                self.victim_for(t, key)
            } else {
                self.victim(giver)
            };
            let Some(id) = victim else {
                return false;
            };
            self.push_out(id, Some(t), obs);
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
            Rule::Oldest | Rule::Planned => true,
            Rule::Alone => self.room_in_share(t, key, UNIT, obs),
            Rule::Allocated => self.room_in_share(t, key, cost, obs),
            Rule::Furthest => {
                self.len() < self.capacity
                    || self.next_with(t, cost) != t
                    || self.room_in_share(t, key, cost, obs)
            }
        }
    }

    /// Has `t` release its own holdings until `cost` more leaves it within its share or, if the
    /// share is not hard, no further above than it was. Returns false if it would rather keep them.
    fn room_in_share(
        &mut self,
        t: TenantId,
        key: BlockKey,
        cost: i64,
        obs: &mut impl Observer,
    ) -> bool {
        let binds = self.rule.is_hard() && self.tenants[t].options.active;
        let allowed = if binds {
            0
        } else {
            self.rule.excess(&self.tenants[t]).max(0)
        };
        // The slack comes out of what sharing saves, and never out of what it would hold alone.
        let rule = self.rule;
        let is_short = |tenant: &Tenant| {
            let slack = if Rule::Alone.excess(tenant) + UNIT > 0 {
                tenant.slack
            } else {
                0
            };
            rule.excess(tenant) + cost > allowed - slack
        };
        // Half the work is kept for finding a frame.
        while is_short(&self.tenants[t]) && self.work < READ_WORK / 2 {
            let Some(id) = self.victim_for(t, key) else {
                return false;
            };
            self.push_out(id, Some(t), obs);
        }
        true
    }
}
