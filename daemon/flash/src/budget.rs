//! The write budget, and each tenant's part of it.

use frcache_policy::TenantId;

/// How far writes may run ahead of the budget. The first half is for anyone, and the second is
/// kept for tenants within their part, so that one who floods the tier shuts nobody else out.
const BURST_NS: u64 = 2_000_000_000;

/// Each clock is the time at which the writes so far will have been paid for.
pub(crate) struct Budget {
    ns_per_byte: f64,
    clock: u64,
    tenant_clocks: Box<[u64]>,
}

impl Budget {
    pub fn new(bytes_per_second: u64) -> Self {
        Self {
            ns_per_byte: 1e9 / bytes_per_second.max(1) as f64,
            clock: 0,
            tenant_clocks: vec![0; TenantId::LIMIT].into(),
        }
    }

    /// Whether a tenant who is entitled to `fraction` of the budget may write now.
    pub fn allows(&self, tenant: TenantId, fraction: f64, now_ns: u64) -> bool {
        let debt = self.clock.saturating_sub(now_ns);
        debt < BURST_NS / 2 || debt < BURST_NS && fraction > 0.0 && self.within(tenant, now_ns)
    }

    pub fn spend(&mut self, tenant: TenantId, fraction: f64, bytes: usize, now_ns: u64) {
        self.spend_on_metadata(bytes, now_ns);
        if fraction > 0.0 && self.within(tenant, now_ns) {
            let cost = ((bytes as f64 * self.ns_per_byte / fraction) as u64).min(60 * BURST_NS);
            let clock = &mut self.tenant_clocks[tenant.index()];
            *clock = now_ns.max(*clock) + cost;
        }
    }

    pub fn spend_on_metadata(&mut self, bytes: usize, now_ns: u64) {
        let cost = (bytes as f64 * self.ns_per_byte) as u64;
        self.clock = now_ns.max(self.clock).saturating_add(cost);
    }

    fn within(&self, tenant: TenantId, now_ns: u64) -> bool {
        self.tenant_clocks[tenant.index()].saturating_sub(now_ns) < BURST_NS / 2
    }
}
