//! Live changes, and the background work that follows them.

use super::room::WORK;
use super::{Cache, Rule};
use crate::nodes::NodeId;
use crate::replacement::{Order, Policy};
use crate::tenant::{Tenant, UNIT};
use crate::{Knobs, Observer, Problem, Sharing, Solution, TenantId, TenantOptions};

impl Cache {
    /// Adds a tenant or changes one. Charges converge on the new shares as blocks are read.
    ///
    /// # Panics
    /// If `t` is not below [`TenantId::LIMIT`].
    pub fn set_tenant(&mut self, t: TenantId, options: TenantOptions, _obs: &mut impl Observer) {
        assert!(t.index() < TenantId::LIMIT, "{t:?} is past the limit");
        if self.tenants.0.len() <= t.index() {
            self.tenants.0.resize_with(t.index() + 1, || None);
        }
        let nodes = &mut self.blocks.nodes;
        let tenant = self.tenants.0[t.index()].get_or_insert_with(|| Tenant::new(options, nodes));
        if tenant.options.replacement != options.replacement {
            let old = std::mem::replace(&mut tenant.order, Order::new(options.replacement, nodes));
            for list in old.lists() {
                while let Some(id) = nodes.oldest(list) {
                    nodes.unlink(id);
                    tenant.order.insert(nodes, id);
                }
                nodes.free_list(list);
            }
        }
        tenant.options = options;
        self.divide();
    }

    /// Releases all that the tenant holds, and forgets it.
    pub fn remove_tenant(&mut self, t: TenantId, obs: &mut impl Observer) {
        let Some(tenant) = self.tenants.get(t) else {
            return;
        };
        let lists = tenant.order.lists();
        let held: Vec<NodeId> = lists
            .iter()
            .flat_map(|&list| self.blocks.nodes.iter(list))
            .collect();
        for id in held {
            self.release(t, self.blocks.frame_of(id), obs);
        }
        lists
            .into_iter()
            .for_each(|list| self.blocks.nodes.free_list(list));
        self.tenants.0[t.index()] = None;
        self.divide();
    }

    /// Changes the sharing policy or its knobs, keeping what is cached.
    pub fn set_sharing(&mut self, sharing: Sharing, knobs: Knobs, _obs: &mut impl Observer) {
        (self.sharing, self.knobs, self.rule) = (sharing, knobs.within_range(), Rule::of(sharing));
        self.divide();
    }

    /// Works out every tenant's share.
    fn divide(&mut self) {
        let claims: u64 = self.tenants.iter().map(|(_, tenant)| tenant.claim()).sum();
        let whole = u128::from(self.capacity) * UNIT as u128;
        for (_, tenant) in self.tenants.iter_mut() {
            tenant.share = (whole * u128::from(tenant.claim()) / u128::from(claims.max(1))) as i64;
            tenant.order.set_share((tenant.share / UNIT) as u32);
        }
        self.ranking.reset(self.tenants.0.len());
    }

    /// Does a bounded amount of background work, and returns true if more is waiting.
    pub fn maintain(&mut self, _now_ns: u64, obs: &mut impl Observer) -> bool {
        let mut work = 0;
        for t in (0..self.tenants.0.len() as u16).map(TenantId) {
            while self.rule.is_hard()
                && self
                    .tenants
                    .get(t)
                    .is_some_and(|tenant| tenant.options.active && self.rule.excess(tenant) > 0)
                && let Some(id) = self.victim(t)
            {
                work += self.push_out(id, None, obs);
                if work >= WORK {
                    return true;
                }
            }
        }
        false
    }

    /// An allocation that is due, to be solved off the worker.
    pub fn take_problem(&mut self) -> Option<Problem> {
        None
    }

    /// Puts a solved allocation in force.
    pub fn apply(&mut self, _solution: Solution, _obs: &mut impl Observer) {}
}
