//! The allocation of OpuS (Yu et al., "OpuS: Fair and Efficient Cache Sharing for In-Memory Data
//! Analytics", ICDCS 2018), for preferences that are known.

mod ascent;

use ascent::Ascent;

use crate::Preferences;

/// How near the best the allocation is, for each unit of weight.
const ALLOCATION_GAP: f64 = 1e-8;
/// The most that a tax is out by. It is usually out by about the square of this.
const TAX_GAP: f64 = 1e-3;

/// The proportionally fair allocation, and what each tenant pays for it.
#[derive(Clone, Debug)]
pub struct Allocation {
    /// The fraction of each extent that is cached.
    pub cached: Vec<f64>,
    /// Each tenant's hit ratio before tax.
    pub utilities: Vec<f64>,
    /// What each tenant's presence costs the others in log utility, over its own weight.
    pub taxes: Vec<f64>,
    /// Each tenant's hit ratio alone in its share.
    pub isolated: Vec<f64>,
}

impl Allocation {
    /// A tenant's effective hit ratio, after tax.
    pub fn net(&self, tenant: usize) -> f64 {
        self.utilities[tenant] * (-self.taxes[tenant]).exp()
    }

    /// Whether it stands. If any tenant would do better alone, all fall back to isolation.
    pub fn is_shared(&self) -> bool {
        (0..self.taxes.len()).all(|tenant| self.net(tenant) >= self.isolated[tenant] - 1e-6)
    }
}

/// Maximises the sum of the tenants' log utilities, weighted by their `shares`, in `capacity`
/// blocks; and then again without each tenant, for its tax.
///
/// # Panics
/// Unless there is one positive share for each tenant.
pub fn allocate(preferences: &Preferences, shares: &[f64], capacity: f64) -> Allocation {
    assert!(shares.len() == preferences.totals.len() && shares.iter().all(|&share| share > 0.0));
    let mut best = Ascent::new(preferences, shares, capacity);
    best.climb(ALLOCATION_GAP * shares.iter().sum::<f64>());
    let taxes = shares.iter().enumerate().map(|(tenant, share)| {
        let mut without = best.clone();
        without.leave_out(tenant);
        without.climb(TAX_GAP * share);
        (without.gain_over(&best) / share).max(0.0)
    });

    let ratio = |tenant: usize, hits: f64| hits / preferences.totals[tenant].max(f64::MIN_POSITIVE);
    let isolated = preferences
        .rows()
        .into_iter()
        .enumerate()
        .map(|(tenant, mut row)| {
            row.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
            let (mut room, mut hits) = (shares[tenant], 0.0);
            for (extent, reads) in row {
                let blocks = preferences.columns[extent].blocks.min(room);
                (room, hits) = (room - blocks, hits + blocks * reads);
            }
            ratio(tenant, hits)
        });
    let columns = preferences.columns.iter().zip(best.blocks());
    Allocation {
        cached: columns
            .map(|(column, blocks)| blocks / column.blocks)
            .collect(),
        utilities: best
            .hits()
            .iter()
            .enumerate()
            .map(|(tenant, &hits)| ratio(tenant, hits))
            .collect(),
        taxes: taxes.collect(),
        isolated: isolated.collect(),
    }
}
