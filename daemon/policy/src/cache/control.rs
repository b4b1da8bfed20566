//! Live changes, and the background work that follows them.

use super::{Cache, Rule};
use crate::nodes::NodeId;
use crate::tenant::{Tenant, UNIT};
use crate::{Knobs, Observer, Sharing, TenantId, TenantOptions};

impl Cache {
    /// Adds a tenant or changes one. Charges converge on the new shares as blocks are read, and
    /// under hard shares as [`maintain`](Self::maintain) is called.
    ///
    /// # Panics
    /// If `t` is not below [`TenantId::LIMIT`].
    pub fn set_tenant(&mut self, t: TenantId, options: TenantOptions, _obs: &mut impl Observer) {
        assert!(t.index() < TenantId::LIMIT, "{t:?} is past the limit");
        if self.tenants.0.len() <= t.index() {
            self.tenants.0.resize_with(t.index() + 1, || None);
        }
        self.clock += 1;
        let (nodes, clock) = (&mut self.blocks.nodes, self.clock);
        let tenant =
            self.tenants.0[t.index()].get_or_insert_with(|| Tenant::new(options, nodes, clock));
        if tenant.options.replacement != options.replacement {
            tenant
                .holdings
                .set_replacement(options.replacement, nodes, clock);
        }
        tenant.options = options;
        self.divide();
    }

    /// Releases up to `most` of the tenant's holdings, and returns true if it has more.
    pub fn release_some(&mut self, t: TenantId, most: usize, obs: &mut impl Observer) -> bool {
        let lists = self.tenants.get(t).map(|tenant| tenant.holdings.lists());
        let held = lists
            .iter()
            .flatten()
            .flat_map(|&list| self.blocks.nodes.iter(list));
        for id in held.take(most).collect::<Vec<NodeId>>() {
            self.release(t, self.blocks.frame_of(id), obs);
        }
        self.held(t) > 0
    }

    /// Releases all that the tenant holds, and forgets it. To bound the work of that, call
    /// [`release_some`](Self::release_some) first.
    pub fn remove_tenant(&mut self, t: TenantId, obs: &mut impl Observer) {
        self.release_some(t, usize::MAX, obs);
        let Some(tenant) = self.tenants.get(t) else {
            return;
        };
        tenant
            .holdings
            .lists()
            .into_iter()
            .for_each(|list| self.blocks.nodes.free_list(list));
        self.tenants.0[t.index()] = None;
        self.overdrawn.retain(|&other| other != t);
        self.divide();
    }

    /// Changes the sharing policy or its knobs, keeping what is cached. A knob that is out of
    /// range takes its default.
    pub fn set_sharing(&mut self, sharing: Sharing, knobs: Knobs, _obs: &mut impl Observer) {
        if sharing != self.sharing {
            (self.sharing, self.rule) = (sharing, Rule::of(sharing));
            self.forget_allocation();
        }
        self.knobs = knobs.within_range();
        self.divide();
    }

    /// Works out every tenant's share, and all that depends on it.
    pub(super) fn divide(&mut self) {
        let claims: u64 = self.tenants.iter().map(|(_, tenant)| tenant.claim()).sum();
        let whole = u128::from(self.capacity) * UNIT as u128;
        for (_, tenant) in self.tenants.iter_mut() {
            tenant.fraction = tenant.claim() as f64 / claims.max(1) as f64;
            tenant.share = (whole * u128::from(tenant.claim()) / u128::from(claims.max(1))) as i64;
            tenant
                .sampler
                .set_share((tenant.share / UNIT) as u32, tenant.fraction);
        }
        self.follow_allocation();
        let slack = if self.rule == Rule::Allocated {
            self.knobs.slack
        } else {
            0.0
        };
        self.ranking.reset(self.tenants.0.len());
        for t in (0..self.tenants.0.len() as u16).map(TenantId) {
            if let Some(tenant) = self.tenants.get_mut(t) {
                tenant.slack = (tenant.share as f64 * slack) as i64;
                tenant.holdings.set_share((tenant.share / UNIT) as u32);
                self.list_if_overdrawn(t);
            }
        }
    }

    /// Tells the time, does some tens of microseconds of background work at most, and returns true
    /// if more is waiting.
    pub fn maintain(&mut self, now_ns: u64, obs: &mut impl Observer) -> bool {
        self.now_ns = self.now_ns.max(now_ns);
        self.review_if_crowded();
        self.sweep(obs) | self.catch_up(obs)
    }
}
