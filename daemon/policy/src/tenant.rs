//! One tenant's account.

use crate::curve::Sampler;
use crate::holdings::Holdings;
use crate::nodes::Nodes;
use crate::planner::Grant;
use crate::window::Window;
use crate::{BlockKey, TenantId, TenantOptions};

/// Charges and shares count in this many parts of a block. Every number up to 22 divides it.
pub(crate) const UNIT: i64 = 232_792_560;

/// What the first of `holders` pays for a block, and what each of the others does. The first takes
/// the remainder, a few millionths of a block at most, so that the parts always make one block.
#[inline]
pub(crate) fn parts(holders: u16) -> (i64, i64) {
    let (unit, holders) = (UNIT as u32, u32::from(holders.max(1)));
    (
        i64::from(unit / holders + unit % holders),
        i64::from(unit / holders),
    )
}

pub(crate) fn in_blocks(units: i64) -> f64 {
    (units / UNIT) as f64 + (units % UNIT) as f64 / UNIT as f64
}

pub(crate) struct Tenant {
    pub options: TenantOptions,
    /// The cache's count of reads when it was added.
    pub born: u64,
    pub holdings: Holdings,
    pub sampler: Sampler,
    pub window: Window,
    pub grant: Grant,
    /// Its part of the active tenants' weights.
    pub fraction: f64,
    /// How much of a hard share its own reads leave free, to absorb ripples.
    pub slack: i64,
    /// Whether it is on the cache's list of overdrawn tenants.
    pub is_listed: bool,
    pub charge: i64,
    pub share: i64,
    pub held: u32,
    /// How many of its holdings have other holders too.
    pub shared: u32,
}

impl Tenant {
    pub fn new(options: TenantOptions, nodes: &mut Nodes, born: u64) -> Self {
        Self {
            options,
            born,
            holdings: Holdings::new(options.replacement, nodes),
            sampler: Sampler::new(),
            window: Window::new(),
            grant: Grant::Nothing,
            fraction: 0.0,
            slack: 0,
            is_listed: false,
            charge: 0,
            share: 0,
            held: 0,
            shared: 0,
        }
    }

    /// Every read comes here once, whether it hits or not.
    #[inline(always)]
    pub fn note(&mut self, key: BlockKey, now_ns: u64) {
        self.sampler.read(key);
        self.window.read(key, now_ns);
    }

    /// Its weight in millionths, so that equal weights give exactly equal shares.
    pub fn claim(&self) -> u64 {
        let millionths = (self.options.weight * 1e6).round() as u64;
        if self.options.active {
            millionths.clamp(1, 1_000_000_000_000)
        } else {
            0
        }
    }
}

/// The tenants, by id.
#[derive(Default)]
pub(crate) struct Tenants(pub Vec<Option<Tenant>>);

impl Tenants {
    #[inline]
    pub fn get(&self, t: TenantId) -> Option<&Tenant> {
        self.0.get(t.index())?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, t: TenantId) -> Option<&mut Tenant> {
        self.0.get_mut(t.index())?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (TenantId, &Tenant)> {
        (0..)
            .zip(&self.0)
            .filter_map(|(t, tenant)| Some((TenantId(t), tenant.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (TenantId, &mut Tenant)> {
        (0..)
            .zip(&mut self.0)
            .filter_map(|(t, tenant)| Some((TenantId(t), tenant.as_mut()?)))
    }
}

impl std::ops::Index<TenantId> for Tenants {
    type Output = Tenant;

    #[inline]
    fn index(&self, t: TenantId) -> &Tenant {
        self.get(t).expect("every holder is a tenant")
    }
}

impl std::ops::IndexMut<TenantId> for Tenants {
    #[inline]
    fn index_mut(&mut self, t: TenantId) -> &mut Tenant {
        self.get_mut(t).expect("every holder is a tenant")
    }
}
