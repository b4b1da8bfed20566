//! Maximises a weighted sum of log utilities by moving blocks between pairs of extents.
//!
//! Every step keeps the cache full, and a start near the answer leaves few to take, which suits the
//! one problem for each tenant that the taxes need. The function is concave, so the gain that its
//! gradient promises for the best possible exchange bounds the gain that is left.

use crate::Preferences;
use crate::preferences::Column;

/// Rounds over every extent. The limit is for problems too badly scaled to converge.
const MOST_ROUNDS: usize = 200;
/// Passes, in each round, over the extents that are in doubt.
const PASSES: usize = 12;

#[derive(Clone)]
pub(super) struct Ascent<'a> {
    columns: &'a [Column],
    weights: Vec<f64>,
    /// The blocks cached of each extent.
    blocks: Vec<f64>,
    hits: Vec<f64>,
    /// What one more hit is worth to each tenant: its weight over its hits.
    prices: Vec<f64>,
    /// Scratch, zero between steps: each tenant's hits for a block moved.
    change: Vec<f64>,
}

/// An extent, and the worth of one more block of it.
type Slope = (usize, f64);

impl<'a> Ascent<'a> {
    /// Starts with the same fraction of every extent.
    pub fn new(preferences: &'a Preferences, weights: &[f64], capacity: f64) -> Self {
        let columns = &preferences.columns[..];
        let fraction = (capacity / columns.iter().map(|c| c.blocks).sum::<f64>()).clamp(0.0, 1.0);
        let hits: Vec<f64> = preferences
            .totals
            .iter()
            .map(|total| total * fraction)
            .collect();
        // A tenant that can have no hits has no say.
        let weights: Vec<f64> = weights
            .iter()
            .zip(&hits)
            .map(|(&w, &h)| if h > 0.0 { w } else { 0.0 })
            .collect();
        Self {
            columns,
            blocks: columns
                .iter()
                .map(|column| column.blocks * fraction)
                .collect(),
            prices: weights
                .iter()
                .zip(&hits)
                .map(|(w, h)| w / h.max(f64::MIN_POSITIVE))
                .collect(),
            change: vec![0.0; weights.len()],
            weights,
            hits,
        }
    }

    pub fn blocks(&self) -> &[f64] {
        &self.blocks
    }

    pub fn hits(&self) -> &[f64] {
        &self.hits
    }

    pub fn leave_out(&mut self, tenant: usize) {
        // With endless hits, nothing that it loses holds a step back.
        (self.weights[tenant], self.prices[tenant], self.hits[tenant]) = (0.0, 0.0, f64::INFINITY);
    }

    /// How much better off its tenants are than they are in `other`.
    pub fn gain_over(&self, other: &Self) -> f64 {
        let tenants = self.weights.iter().zip(self.hits.iter().zip(&other.hits));
        tenants
            .filter(|(w, _)| **w > 0.0)
            .map(|(w, (now, then))| w * (now / then).ln())
            .sum()
    }

    /// Goes on until at most `gap` is left to gain.
    pub fn climb(&mut self, gap: f64) {
        for _ in 0..MOST_ROUNDS {
            let mut slopes: Vec<Slope> = (0..self.columns.len())
                .map(|extent| (extent, 0.0))
                .collect();
            let (left, margin) = self.survey(&mut slopes);
            if left <= gap {
                return;
            }
            slopes.retain(|&(extent, slope)| {
                (slope >= margin && self.room(extent) > 0.0)
                    || (slope <= margin && self.blocks[extent] > 0.0)
            });
            for _ in 0..PASSES {
                self.exchange(&slopes);
                if self.survey(&mut slopes).0 <= (gap / 2.0).max(left / 1000.0) {
                    break;
                }
            }
        }
    }

    fn room(&self, extent: usize) -> f64 {
        self.columns[extent].blocks - self.blocks[extent]
    }

    fn slope(&self, extent: usize) -> f64 {
        // Separate sums, so that each addition need not wait for the last.
        let term = |&(tenant, reads): &(u32, f64)| reads * self.prices[tenant as usize];
        let (fours, rest) = self.columns[extent].readers.as_chunks::<4>();
        let mut sums = [0.0; 4];
        for four in fours {
            sums = [
                sums[0] + term(&four[0]),
                sums[1] + term(&four[1]),
                sums[2] + term(&four[2]),
                sums[3] + term(&four[3]),
            ];
        }
        sums.iter().sum::<f64>() + rest.iter().map(term).sum::<f64>()
    }

    /// Works the slopes out afresh and sorts them, the steepest first. Returns the most that
    /// exchanges among them could gain, and the slope of the last extent that would then be cached.
    fn survey(&self, slopes: &mut [Slope]) -> (f64, f64) {
        slopes
            .iter_mut()
            .for_each(|(extent, slope)| *slope = self.slope(*extent));
        slopes.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        let mut room: f64 = slopes.iter().map(|&(extent, _)| self.blocks[extent]).sum();
        let margin = slopes.iter().find(|&&(extent, _)| {
            room -= self.columns[extent].blocks;
            room <= 0.0
        });
        let margin = margin.or(slopes.last()).map_or(0.0, |&(_, slope)| slope);
        let gains = slopes.iter().map(|&(extent, slope)| {
            (slope - margin)
                * if slope > margin {
                    self.room(extent)
                } else {
                    -self.blocks[extent]
                }
        });
        (gains.sum(), margin)
    }

    /// Pairs the steepest extents that have room with the flattest that have blocks.
    fn exchange(&mut self, slopes: &[Slope]) {
        let (mut top, mut bottom) = (0, slopes.len().saturating_sub(1));
        while top < bottom {
            let (to, from) = (slopes[top].0, slopes[bottom].0);
            if self.room(to) > 0.0 && self.blocks[from] > 0.0 {
                self.step(to, from);
            }
            // An extent that was stopped only by its partner's bound gets another partner.
            let (full, empty) = (self.room(to) <= 0.0, self.blocks[from] <= 0.0);
            top += usize::from(full || !empty);
            bottom -= usize::from(empty || !full);
        }
    }

    /// A Newton step along one exchange, damped so that it cannot overshoot.
    fn step(&mut self, to: usize, from: usize) {
        let (gaining, losing) = (&self.columns[to].readers, &self.columns[from].readers);
        let (mut slope, mut curvature, mut steepest_loss) = (0.0, 0.0, 0.0_f64);
        gaining
            .iter()
            .for_each(|&(tenant, reads)| self.change[tenant as usize] = reads);
        let mut add = |tenant: usize, change: f64| {
            let (worth, relative) = (change * self.prices[tenant], change / self.hits[tenant]);
            slope += worth;
            curvature += worth * relative;
            if -relative > steepest_loss {
                steepest_loss = -relative;
            }
        };
        for &(tenant, reads) in losing {
            add(
                tenant as usize,
                std::mem::take(&mut self.change[tenant as usize]) - reads,
            );
        }
        for &(tenant, _) in gaining {
            let change = std::mem::take(&mut self.change[tenant as usize]);
            if change != 0.0 {
                add(tenant as usize, change);
            }
        }
        if slope <= 0.0 {
            return;
        }
        let (room, cached) = (self.room(to), self.blocks[from]);
        let moved = (slope / (curvature + slope * steepest_loss))
            .min(room)
            .min(cached);
        self.blocks[to] = if moved == room {
            self.columns[to].blocks
        } else {
            self.blocks[to] + moved
        };
        self.blocks[from] -= moved;
        for (readers, blocks) in [(gaining, moved), (losing, -moved)] {
            for &(tenant, reads) in readers {
                let tenant = tenant as usize;
                self.hits[tenant] += reads * blocks;
                self.prices[tenant] = self.weights[tenant] / self.hits[tenant];
            }
        }
    }
}
