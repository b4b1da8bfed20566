//! The classic VCG mechanism, which OpuS (section IV-B) tries first and rejects. For comparison only.

use foldhash::{HashMap, HashMapExt};
use frcache_policy::{BlockKey, Knobs, Sharing, Simulator, TenantId, TenantOptions};

use super::Served;

/// Differences in utility smaller than this are rounding.
const EPSILON: f64 = 1e-9;

/// What the mechanism decides. Utilities are hit ratios.
#[derive(Clone, Debug)]
pub struct Allocation {
    /// The fraction of each item that is cached, if the tenants share.
    pub cached: Vec<f64>,
    /// Each tenant's utility before tax.
    pub utilities: Vec<f64>,
    /// What each tenant's presence costs the others.
    pub taxes: Vec<f64>,
    /// Each tenant's utility alone in an equal share.
    pub isolated: Vec<f64>,
}

impl Allocation {
    /// Caches the items with the greatest sum of preferences, and taxes each tenant.
    ///
    /// Each tenant lists `(item, preference)`, with preferences that add up to 1. Items are numbered
    /// from 0 and are all of one size, and `capacity` of them fit.
    pub fn solve(preferences: &[Vec<(usize, f64)>], capacity: f64) -> Self {
        let items = preferences
            .iter()
            .flatten()
            .map(|&(item, _)| item + 1)
            .max();
        let mut welfare = vec![0.0; items.unwrap_or(0)];
        for &(item, preference) in preferences.iter().flatten() {
            welfare[item] += preference;
        }
        let mut order: Vec<usize> = (0..welfare.len()).collect();
        order.sort_by(|&a, &b| welfare[b].total_cmp(&welfare[a]));
        let mut cached = vec![0.0; welfare.len()];
        for (place, item) in order.into_iter().enumerate() {
            cached[item] = (capacity - place as f64).clamp(0.0, 1.0);
        }

        let total = best(welfare.clone(), capacity);
        let share = capacity / preferences.len() as f64;
        let (mut utilities, mut taxes, mut isolated) = (Vec::new(), Vec::new(), Vec::new());
        for own in preferences {
            let utility: f64 = own
                .iter()
                .map(|&(item, preference)| preference * cached[item])
                .sum();
            let mut others = welfare.clone();
            own.iter()
                .for_each(|&(item, preference)| others[item] -= preference);
            utilities.push(utility);
            taxes.push((best(others, capacity) - (total - utility)).max(0.0));
            isolated.push(best(
                own.iter().map(|&(_, preference)| preference).collect(),
                share,
            ));
        }
        Self {
            cached,
            utilities,
            taxes,
            isolated,
        }
    }

    /// Whether every tenant, once taxed, does as well as alone. If not, the cache is split instead.
    pub fn shares(&self) -> bool {
        (0..self.taxes.len())
            .all(|t| self.utilities[t] - self.taxes[t] >= self.isolated[t] - EPSILON)
    }
}

/// The most that `capacity` items can be worth.
fn best(mut values: Vec<f64>, capacity: f64) -> f64 {
    if capacity as usize >= values.len() {
        return values.iter().sum();
    }
    let (whole, part, _) = values.select_nth_unstable_by(capacity as usize, |a, b| b.total_cmp(a));
    whole.iter().sum::<f64>() + *part * capacity.fract()
}

/// A cache that solves the mechanism after each window of reads, from that window's frequencies.
pub(super) struct Running {
    capacity: u32,
    window_reads: u64,
    reads: u64,
    counts: Vec<HashMap<BlockKey, u64>>,
    /// Sees every read, and serves them whenever the tenants do not share.
    isolated: Simulator,
    /// The blocks to cache, and whether each has been fetched. Empty when the tenants do not share.
    chosen: HashMap<BlockKey, bool>,
    /// The fraction of a miss that each tenant waits at a hit.
    delays: Vec<f64>,
}

impl Running {
    pub fn new(capacity: u32, knobs: &Knobs) -> Self {
        Self {
            capacity,
            window_reads: (knobs.window * f64::from(capacity)).ceil() as u64,
            reads: 0,
            counts: Vec::new(),
            isolated: Simulator::new(capacity, Sharing::Isolated, knobs.clone()),
            chosen: HashMap::new(),
            delays: Vec::new(),
        }
    }

    pub fn set_tenant(&mut self, tenant: TenantId, options: TenantOptions) {
        self.isolated.set_tenant(tenant, options);
        let tenants = self.counts.len().max(tenant.index() + 1);
        self.counts.resize_with(tenants, HashMap::new);
        self.delays.resize(tenants, 0.0);
    }

    pub fn read(&mut self, tenant: TenantId, key: BlockKey) -> Served {
        let alone = self.isolated.read(tenant, key).into();
        let (sharing, delay) = (!self.chosen.is_empty(), self.delays[tenant.index()]);
        let served = match self
            .chosen
            .get_mut(&key)
            .map(|fetched| std::mem::replace(fetched, true))
        {
            Some(true) if delay > EPSILON => Served::Delayed(delay),
            Some(true) => Served::Hit,
            _ if sharing => Served::Miss,
            _ => alone,
        };
        *self.counts[tenant.index()].entry(key).or_default() += 1;
        self.reads += 1;
        if self.reads.is_multiple_of(self.window_reads) {
            self.reallocate();
        }
        served
    }

    fn reallocate(&mut self) {
        // Sorted, so that ties and rounding do not depend on the order of a hash table.
        let mut keys: Vec<BlockKey> = self
            .counts
            .iter()
            .flat_map(|own| own.keys())
            .copied()
            .collect();
        keys.sort_unstable();
        keys.dedup();
        let preferences: Vec<Vec<(usize, f64)>> = (self.counts.iter_mut())
            .map(|counts| {
                let reads = counts.values().sum::<u64>() as f64;
                let item = |key| keys.partition_point(|&other| other < key);
                let mut own: Vec<_> = counts
                    .drain()
                    .map(|(key, count)| (item(key), count as f64 / reads))
                    .collect();
                own.sort_unstable_by_key(|&(item, _)| item);
                own
            })
            .collect();
        let allocation = Allocation::solve(&preferences, f64::from(self.capacity));
        let before = std::mem::take(&mut self.chosen);
        if !allocation.shares() {
            return;
        }
        let fetched = |key| match before.is_empty() {
            true => self.isolated.cache().find(key).is_some(),
            false => before.get(&key) == Some(&true),
        };
        let chosen = keys
            .iter()
            .zip(&allocation.cached)
            .filter(|(_, cached)| **cached > 0.0);
        self.chosen = chosen.map(|(&key, _)| (key, fetched(key))).collect();
        for (tenant, delay) in self.delays.iter_mut().enumerate() {
            *delay = allocation.taxes[tenant] / allocation.utilities[tenant].max(EPSILON);
        }
    }
}

#[cfg(test)]
mod tests {
    use frcache_policy::FileId;

    use super::*;

    fn assert_near(found: &[f64], expected: &[f64]) {
        assert_eq!(found.len(), expected.len());
        assert!(
            found
                .iter()
                .zip(expected)
                .all(|(a, b)| (a - b).abs() < 1e-9),
            "{found:?}"
        );
    }

    #[test]
    fn a_tenant_is_taxed_what_it_displaces() {
        // Alone, the second tenant would cache items 1 and 2. The first displaces item 2, worth 0.1.
        let allocation =
            Allocation::solve(&[vec![(0, 0.4), (1, 0.6)], vec![(1, 0.9), (2, 0.1)]], 2.0);
        assert_near(&allocation.cached, &[1.0, 1.0, 0.0]);
        assert_near(&allocation.utilities, &[1.0, 0.9]);
        assert_near(&allocation.taxes, &[0.1, 0.0]);
        assert_near(&allocation.isolated, &[0.6, 0.9]);
        assert!(allocation.shares());
    }

    #[test]
    fn a_tenant_whose_items_lose_the_auction_forces_isolation() {
        let spread = (2..6).map(|item| (item, 0.25)).collect();
        let allocation = Allocation::solve(&[vec![(0, 0.5), (1, 0.5)], spread], 2.0);
        assert_near(&allocation.utilities, &[1.0, 0.0]);
        assert!(!allocation.shares());
    }

    #[test]
    fn the_running_mechanism_settles_on_the_static_result() {
        let mut cache = Running::new(
            2,
            &Knobs {
                window: 10.0,
                ..Knobs::default()
            },
        );
        (0..2).for_each(|tenant| cache.set_tenant(TenantId(tenant), TenantOptions::default()));
        let round = [
            [0, 0, 0, 0, 1, 1, 1, 1, 1, 1],
            [1, 1, 1, 1, 1, 1, 1, 1, 1, 2],
        ];
        let mut play = |tenant: usize| {
            let read = |block| cache.read(TenantId(tenant as u16), BlockKey::new(FileId(0), block));
            1.0 - round[tenant]
                .map(read)
                .map(Served::cost)
                .iter()
                .sum::<f64>()
                / 10.0
        };
        let rounds: Vec<[f64; 2]> = (0..3).map(|_| [play(0), play(1)]).collect();
        assert_near(&rounds[2], &[0.9, 0.9]);
    }
}
