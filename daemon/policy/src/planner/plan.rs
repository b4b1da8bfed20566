//! `opus` on a running cache: which blocks to keep, and whether keeping them is working.

use std::sync::Arc;

use super::extents::Extents;
use super::{Grant, Memory, Problem, Reader, Solution};
use crate::{BlockKey, Delay, opus};

/// A tax below this is waived: it is not worth closing a tenant's direct path for.
const LEAST_TAX: f64 = 1e-3;
/// How far behind isolation a tenant may seem, beyond the noise of its sample.
const MARGIN: f64 = 0.02;

/// The extents that are to be cached, in order, each with the fraction of its blocks.
pub(crate) struct Plan(Vec<(BlockKey, BlockKey, f64)>);

impl Plan {
    pub fn includes(&self, key: BlockKey) -> bool {
        let at = self.0.partition_point(|&(_, last, _)| last < key);
        // Multiples of the square root of two spread any fraction evenly over any run of blocks.
        // The miss-ratio sample uses the golden ratio, and must not coincide with this.
        let place = (key.0.wrapping_mul(0x6a09_e667_f3bc_c909) >> 11) as f64 / (1u64 << 53) as f64;
        self.0
            .get(at)
            .is_some_and(|&(first, _, fraction)| first <= key && place < fraction)
    }

    /// Whether, on the reads that came after it was made, the plan would have left the reader
    /// behind LRU alone. Extents know nothing of recency or of single hot blocks, so the paper's
    /// test for falling back is not enough on real loads.
    fn fails(&self, reader: &Reader, kept: f64) -> bool {
        let fresh = &reader.reads.fresh;
        if fresh.samples == 0 {
            return false;
        }
        let samples = fresh.samples as f64;
        let hits = reader
            .reads
            .keys()
            .take(fresh.samples)
            .filter(|&key| self.includes(key))
            .count();
        let alone = 1.0 - fresh.missed_alone / fresh.reads;
        kept * hits as f64 / samples < alone - MARGIN - 1.0 / samples.sqrt()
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
    let plan = Plan(runs.filter(|run| run.2 > 0.0).collect());
    let mut taxed = readers.iter().zip(&allocation.taxes);
    let proven = match &problem.memory {
        Memory::Plan(last) => !taxed.any(|(reader, tax)| last.fails(reader, (-tax).exp())),
        _ => false,
    };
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
