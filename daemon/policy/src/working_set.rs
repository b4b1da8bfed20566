//! The working-set approximation for LRU tenants that split the cost of shared blocks (Kesidis et
//! al., "On a Caching System with Object Sharing", equations 3 to 8 and 10 to 13).
//!
//! A tenant holds a block that it reads at rate r with probability 1 - exp(-rt), where its time t
//! is such that its expected charge is its allocation.

use crate::Preferences;

const MOST_ROUNDS: usize = 200;

/// Gauss-Legendre points and weights on 0..1, which integrate degree `2 * count - 1` exactly.
fn quadrature(count: usize) -> Vec<(f64, f64)> {
    let n = count as f64;
    let point = |root: usize| {
        let mut x = (std::f64::consts::PI * (root as f64 + 0.75) / (n + 0.5)).cos();
        let mut slope = 1.0;
        for _ in 0..8 {
            let (before, value) =
                (1..count)
                    .map(|k| k as f64)
                    .fold((1.0, x), |(before, value), k| {
                        (
                            value,
                            ((2.0 * k + 1.0) * x * value - k * before) / (k + 1.0),
                        )
                    });
            slope = n * (x * value - before) / (x * x - 1.0);
            x -= value / slope;
        }
        ((1.0 + x) / 2.0, 1.0 / ((1.0 - x * x) * slope * slope))
    };
    (0..count).map(point).collect()
}

/// An extent as one tenant sees it.
#[derive(Clone, Copy)]
struct Entry {
    extent: usize,
    rate: f64,
    /// The tenant's expected charge if it holds all of the extent.
    cost: f64,
}

fn held(rate: f64, time: f64) -> f64 {
    -(-rate * time).exp_m1()
}

fn charge(row: &[Entry], time: f64) -> f64 {
    row.iter()
        .map(|entry| entry.cost * held(entry.rate, time))
        .sum()
}

/// The time at which the charge is `allocation`: endless if everything fits.
fn time_for(row: &[Entry], allocation: f64) -> f64 {
    if charge(row, f64::INFINITY) <= allocation {
        return f64::INFINITY;
    }
    // The charge is concave in the time, so Newton's steps from zero never overshoot.
    let mut time = 0.0;
    for _ in 0..MOST_ROUNDS {
        let short = allocation - charge(row, time);
        if short <= allocation * 1e-9 {
            break;
        }
        time += short
            / row
                .iter()
                .map(|e| e.cost * e.rate * (-e.rate * time).exp())
                .sum::<f64>();
    }
    time
}

struct Model<'a> {
    preferences: &'a Preferences,
    rows: Vec<Vec<Entry>>,
    times: Vec<f64>,
}

impl<'a> Model<'a> {
    /// Each tenant alone in its allocation.
    fn unshared(preferences: &'a Preferences, allocations: &[f64]) -> Self {
        assert_eq!(
            allocations.len(),
            preferences.totals.len(),
            "one allocation for each tenant"
        );
        let entry = |(extent, rate): (usize, f64)| Entry {
            extent,
            rate,
            cost: preferences.columns[extent].blocks,
        };
        let rows: Vec<Vec<Entry>> = preferences
            .rows()
            .into_iter()
            .map(|row| row.into_iter().map(entry).collect())
            .collect();
        let times = rows
            .iter()
            .zip(allocations)
            .map(|(row, &blocks)| time_for(row, blocks))
            .collect();
        Self {
            preferences,
            rows,
            times,
        }
    }

    /// Equation 5. The mean of 1 / (1 + the other holders) is the integral, for u from 0 to 1, of
    /// the product over the others of 1 - u times the chance that they hold the block.
    fn split_costs(&mut self) {
        let columns = &self.preferences.columns;
        let points = quadrature(
            columns
                .iter()
                .map(|c| c.readers.len())
                .max()
                .unwrap_or(0)
                .div_ceil(2),
        );
        let mut next = vec![0; self.rows.len()];
        for column in columns {
            let chances: Vec<f64> = column
                .readers
                .iter()
                .map(|&(t, rate)| held(rate, self.times[t as usize]))
                .collect();
            let product = |u: f64| {
                chances
                    .iter()
                    .map(|chance| 1.0 - u * chance)
                    .product::<f64>()
            };
            let terms: Vec<(f64, f64)> = points
                .iter()
                .map(|&(u, weight)| (u, weight * product(u)))
                .collect();
            for (&(tenant, _), chance) in column.readers.iter().zip(&chances) {
                let part: f64 = terms
                    .iter()
                    .map(|(u, term)| term / (1.0 - u * chance))
                    .sum();
                self.rows[tenant as usize][next[tenant as usize]].cost = column.blocks * part;
                next[tenant as usize] += 1;
            }
        }
    }
}

/// For each tenant and extent, the chance that the tenant holds a block of it, given each tenant's
/// allocation in blocks.
///
/// # Panics
/// Unless there is one allocation for each tenant.
pub fn hit_probabilities(preferences: &Preferences, allocations: &[f64]) -> Vec<Vec<f64>> {
    let mut model = Model::unshared(preferences, allocations);
    // Longer times make blocks cheaper, and so times longer still, up to the one fixed point.
    for _ in 0..MOST_ROUNDS {
        model.split_costs();
        let times: Vec<f64> = model
            .rows
            .iter()
            .zip(allocations)
            .map(|(row, &blocks)| time_for(row, blocks))
            .collect();
        let settled = times
            .iter()
            .zip(&model.times)
            .all(|(now, before)| *now <= before * (1.0 + 1e-6));
        model.times = times;
        if settled {
            break;
        }
    }
    let chances = model.rows.iter().zip(&model.times).map(|(row, &time)| {
        let mut chances = vec![0.0; preferences.columns.len()];
        row.iter()
            .for_each(|entry| chances[entry.extent] = held(entry.rate, time));
        chances
    });
    chances.collect()
}

/// The least allocations with which each tenant, sharing, hits as often as it would alone in the
/// blocks that it was `promised`. A new tenant can be admitted if its promise fits in what these
/// leave of the cache, though the promises then add up to more than there is.
///
/// # Panics
/// Unless there is one promise for each tenant.
pub fn virtual_allocations(preferences: &Preferences, promised: &[f64]) -> Vec<f64> {
    let mut model = Model::unshared(preferences, promised);
    model.split_costs();
    model
        .rows
        .iter()
        .zip(&model.times)
        .map(|(row, &time)| charge(row, time))
        .collect()
}
