//! Finds the tenant with the greatest key, in time logarithmic in the number of tenants.

use crate::TenantId;

/// A tournament tree whose keys are brought up to date only when the winner is wanted.
pub(crate) struct Ranking {
    /// Matches, with the final at 1, then one leaf for each tenant: a key and whose it is.
    tree: Vec<(i64, u16)>,
    stale: Vec<TenantId>,
    is_stale: Box<[bool; TenantId::LIMIT]>,
}

impl Ranking {
    /// The key of a tenant that cannot win.
    pub const OUT: i64 = i64::MIN;

    pub fn new() -> Self {
        Self {
            tree: vec![(Self::OUT, 0); 2],
            stale: Vec::with_capacity(TenantId::LIMIT),
            is_stale: Box::new([false; TenantId::LIMIT]),
        }
    }

    /// Makes room for `tenants`, and marks them all.
    pub fn reset(&mut self, tenants: usize) {
        self.tree.clear();
        self.tree
            .resize(tenants.next_power_of_two() * 2, (Self::OUT, 0));
        (0..tenants).for_each(|t| self.mark(TenantId(t as u16)));
    }

    /// Notes that the tenant's key may have changed.
    #[inline]
    pub fn mark(&mut self, tenant: TenantId) {
        if !std::mem::replace(&mut self.is_stale[tenant.index()], true) {
            self.stale.push(tenant);
        }
    }

    #[inline]
    pub fn winner(&mut self, mut key_of: impl FnMut(TenantId) -> i64) -> Option<(TenantId, i64)> {
        while let Some(tenant) = self.stale.pop() {
            self.is_stale[tenant.index()] = false;
            let mut at = self.tree.len() / 2 + tenant.index();
            let mut best = (key_of(tenant), tenant.0);
            while at > 0 && self.tree[at] != best {
                self.tree[at] = best;
                best = best.max(self.tree[at ^ 1]);
                at /= 2;
            }
        }
        let (key, tenant) = self.tree[1];
        (key != Self::OUT).then_some((TenantId(tenant), key))
    }
}
