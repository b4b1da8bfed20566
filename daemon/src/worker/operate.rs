//! What operators and the control side ask of a worker.

use frcache_policy::{Solution, TenantId, TenantOptions};

use super::Worker;
use super::counters::TenantCounters;

/// A tenant in one shard. Charges and shares are in blocks.
#[derive(Clone, Debug)]
pub(crate) struct TenantReport {
    pub counters: TenantCounters,
    pub charge: f64,
    pub share: f64,
}

impl Worker {
    pub fn set_tenant(&mut self, tenant: TenantId, options: TenantOptions) {
        self.store
            .change(|cache, shelf| cache.set_tenant(tenant, options, shelf));
        if let Some(tier) = self.tier() {
            tier.set_weight(tenant, if options.active { options.weight } else { 0.0 });
        }
        self.policy_changed();
    }

    /// Clears a tenant away, so that its id can be another's.
    pub fn remove_tenant(&mut self, tenant: TenantId) {
        self.store
            .change(|cache, shelf| cache.remove_tenant(tenant, shelf));
        if let Some(tier) = self.tier() {
            tier.remove_tenant(tenant);
        }
        self.store
            .shelf
            .displaced
            .retain(|pair, _| pair.0 != tenant && pair.1 != tenant);
        *self.counters.tenant(tenant) = TenantCounters::default();
        self.policy_changed();
    }

    pub fn apply(&mut self, solution: Solution) {
        self.store
            .change(|cache, shelf| cache.apply(solution, shelf));
        self.policy_changed();
    }

    pub fn report(&mut self, tenants: &[TenantId]) -> Vec<TenantReport> {
        self.drain_all_logs();
        let cache = self.store.cache();
        let report = |&tenant| TenantReport {
            counters: self.counters.tenant(tenant).clone(),
            charge: cache.charge(tenant),
            share: cache.share(tenant),
        };
        tenants.iter().map(report).collect()
    }

    fn drain_all_logs(&mut self) {
        for slot in 0..self.clients.lanes.capacity() {
            if self.clients.lanes.contains(slot) {
                self.drain_whole_log(slot);
            }
        }
    }

    fn policy_changed(&mut self) {
        self.store.set_gates();
        self.upkeep_due_ns = 0;
    }
}
