//! `opus` on a running cache: which blocks to keep, and whether keeping them is working.

use std::sync::Arc;

use super::extents::Extents;
use super::{Grant, Memory, Problem, Reader, Solution};
use crate::index::Map;
use crate::{BlockKey, Delay, opus};

/// A tax below this is waived: it is not worth closing a tenant's direct path for.
const LEAST_TAX: f64 = 1e-3;
/// How far behind isolation a tenant may seem, beyond the noise of its sample.
const MARGIN: f64 = 0.02;

/// How many of a tenant's latest samples are kept as evidence: enough to see the margin.
const EVIDENCE: f64 = 2500.0;
/// After so many periods without a sample, a tenant stands in nobody's way.
const SILENCE: u32 = 16;

/// How plans have served a tenant, beside LRU alone in its share.
#[derive(Clone, Copy, Default)]
struct Evidence {
    samples: f64,
    /// How many more of them would have hit alone.
    lost: f64,
    /// For how many periods it has had none.
    silent: u32,
}

impl Evidence {
    fn is_damning(self) -> bool {
        self.silent < SILENCE && self.lost > MARGIN * self.samples + self.samples.sqrt()
    }

    /// Adds up a quiet tenant's periods, of which none tells much. The oldest samples make way, and
    /// good times are not held against it.
    fn and(self, fresh: Self) -> Self {
        let kept = match self.lost > MARGIN * self.samples {
            true => ((EVIDENCE - fresh.samples) / self.samples).clamp(0.0, 1.0),
            false => 0.0,
        };
        Self {
            samples: kept * self.samples + fresh.samples,
            lost: kept * self.lost + fresh.lost,
            silent: if fresh.samples > 0.0 {
                0
            } else {
                self.silent.saturating_add(1)
            },
        }
    }
}

pub(crate) struct Plan {
    /// The extents that are to be cached, in order, each with the fraction of its blocks.
    runs: Vec<(BlockKey, BlockKey, f64)>,
    /// Of the plans before this one, for each tenant by when it was born.
    evidence: Map<u64, Evidence>,
}

impl Plan {
    pub fn includes(&self, key: BlockKey) -> bool {
        let at = self.runs.partition_point(|&(_, last, _)| last < key);
        // Multiples of the square root of two spread any fraction evenly over any run of blocks.
        // The miss-ratio sample uses the golden ratio, and must not coincide with this.
        let place = (key.0.wrapping_mul(0x6a09_e667_f3bc_c909) >> 11) as f64 / (1u64 << 53) as f64;
        self.runs
            .get(at)
            .is_some_and(|&(first, _, fraction)| first <= key && place < fraction)
    }

    /// How the plan would have served a reader on the reads that came after it was made. Extents
    /// know nothing of recency or of single hot blocks, so the paper's test for falling back is not
    /// enough on real loads.
    fn judge(&self, reader: &Reader, kept: f64) -> Evidence {
        let fresh = &reader.reads.fresh;
        if fresh.samples == 0 {
            return Evidence::default();
        }
        let samples = fresh.samples as f64;
        let hits = reader
            .reads
            .keys()
            .take(fresh.samples)
            .filter(|&key| self.includes(key))
            .count();
        let alone = 1.0 - fresh.missed_alone / fresh.reads;
        Evidence {
            samples,
            lost: alone * samples - kept * hits as f64,
            silent: 0,
        }
    }
}

pub(super) fn solve(problem: &Problem) -> Solution {
    let (readers, capacity) = (&problem.demand.readers, problem.demand.capacity);
    let extents = Extents::of(readers);
    let shares: Vec<f64> = readers
        .iter()
        .map(|reader| reader.fraction * capacity)
        .collect();
    let allocation = opus::allocate(&extents.preferences, &shares, capacity - problem.pinned);

    let runs = extents
        .runs
        .iter()
        .map(|&(first, last, column)| (first, last, allocation.cached[column]));
    let mut plan = Plan {
        runs: runs.filter(|run| run.2 > 0.0).collect(),
        evidence: Map::default(),
    };
    let mut proven = false;
    if let Memory::Plan(last) = &problem.memory {
        proven = true;
        for (reader, tax) in readers.iter().zip(&allocation.taxes) {
            let fresh = last.judge(reader, (-tax).exp());
            let before = last.evidence.get(&reader.born).copied();
            let all = before.unwrap_or_default().and(fresh);
            proven &= !fresh.is_damning() && !all.is_damning();
            plan.evidence.insert(reader.born, all);
        }
    }
    let planned = proven && allocation.is_shared();
    let grants = readers
        .iter()
        .zip(&allocation.taxes)
        .filter(|&(_, &tax)| planned && tax >= LEAST_TAX);
    Solution {
        grants: grants
            .map(|(reader, tax)| (reader.id, Grant::Taxed(Delay::new(1.0 - (-tax).exp()))))
            .collect(),
        planned,
        memory: Memory::Plan(Arc::new(plan)),
        clock: problem.clock,
    }
}
