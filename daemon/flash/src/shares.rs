//! How much flash each tenant has, against how much it is due.

use frcache_policy::TenantId;

/// Holds the segments of tenants that were removed. It has no share.
pub(crate) const NOBODY: TenantId = TenantId(TenantId::LIMIT as u16);

#[derive(Clone, Copy, Default)]
struct Account {
    weight: f64,
    target: Option<u64>,
    /// The slots of the tenant's segments, used or not.
    slots: u64,
    /// The blocks in them.
    blocks: u64,
}

pub(crate) struct Shares {
    capacity: u64,
    accounts: Box<[Account]>,
    total_weight: f64,
    /// The tenant furthest above its share, while nothing has changed since it was found.
    richest: Option<TenantId>,
}

impl Shares {
    pub fn new(capacity: u64) -> Self {
        let accounts = vec![Account::default(); TenantId::LIMIT + 1].into();
        Self {
            capacity,
            accounts,
            total_weight: 0.0,
            richest: None,
        }
    }

    pub fn set_weight(&mut self, tenant: TenantId, weight: f64) {
        self.accounts[tenant.index()].weight = weight;
        self.total_weight = self.accounts.iter().map(|account| account.weight).sum();
        self.richest = None;
    }

    pub fn set_target(&mut self, tenant: TenantId, blocks: Option<u64>) {
        self.accounts[tenant.index()].target = blocks;
        self.richest = None;
    }

    /// Passes all that a tenant has to [`NOBODY`], and ends its claim.
    pub fn remove(&mut self, tenant: TenantId) {
        let gone = std::mem::take(&mut self.accounts[tenant.index()]);
        self.accounts[NOBODY.index()].slots += gone.slots;
        self.accounts[NOBODY.index()].blocks += gone.blocks;
        self.set_weight(tenant, 0.0);
    }

    /// The part of the tier that the tenant is due.
    pub fn fraction(&self, tenant: TenantId) -> f64 {
        match self.accounts[tenant.index()] {
            Account {
                target: Some(blocks),
                ..
            } => (blocks as f64 / self.capacity as f64).min(1.0),
            Account { weight, .. } if weight > 0.0 => weight / self.total_weight,
            _ => 0.0,
        }
    }

    pub fn share(&self, tenant: TenantId) -> u64 {
        (self.fraction(tenant) * self.capacity as f64).round() as u64
    }

    pub fn blocks(&self, tenant: TenantId) -> u64 {
        self.accounts[tenant.index()].blocks
    }

    pub fn add_blocks(&mut self, tenant: TenantId, change: i64) {
        let blocks = &mut self.accounts[tenant.index()].blocks;
        *blocks = blocks.strict_add_signed(change);
    }

    pub fn add_slots(&mut self, tenant: TenantId, change: i64) {
        let slots = &mut self.accounts[tenant.index()].slots;
        *slots = slots.strict_add_signed(change);
        self.richest = None;
    }

    /// Who gives up a segment so that `asker` can have one. A segment changes hands only if that
    /// leaves the two nearer each other, so it never goes back and forth.
    pub fn donor(&mut self, asker: TenantId, segment_slots: u32) -> TenantId {
        let richest = self.richest.unwrap_or_else(|| {
            (0..=NOBODY.0)
                .map(TenantId)
                .filter(|tenant| self.accounts[tenant.index()].slots > 0)
                .max_by_key(|&tenant| self.excess(tenant))
                .unwrap_or(asker)
        });
        self.richest = Some(richest);
        let gap = self.excess(richest) - self.excess(asker);
        if gap > i64::from(segment_slots) {
            richest
        } else {
            asker
        }
    }

    fn excess(&self, tenant: TenantId) -> i64 {
        self.accounts[tenant.index()].slots as i64 - self.share(tenant) as i64
    }
}
