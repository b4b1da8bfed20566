//! The policies, through the crate's public interface. The papers' experiments are run by
//! `frcache-bench papers`.

mod accounts;
mod allocations;
mod elastic;
mod files;
mod guarantees;
mod names;
mod opus;
mod traces;

use frcache_policy::{
    BlockKey, FileId, Knobs, Replacement, Sharing, Simulator, TenantId, TenantOptions,
};

const A: TenantId = TenantId(0);
const B: TenantId = TenantId(1);

fn key(file: u32, block: u64) -> BlockKey {
    BlockKey::new(FileId(file), block)
}

/// A cache with a tenant for each weight.
fn simulator(
    capacity: u32,
    sharing: Sharing,
    replacement: Replacement,
    weights: &[f64],
) -> Simulator {
    let mut sim = Simulator::new(capacity, sharing, Knobs::default());
    for (t, &weight) in (0..).zip(weights) {
        sim.set_tenant(
            TenantId(t),
            TenantOptions {
                weight,
                replacement,
                active: true,
            },
        );
    }
    sim
}

/// Reads a run of blocks of a file, and returns what that cost, in misses.
fn scan(sim: &mut Simulator, t: TenantId, file: u32, blocks: std::ops::Range<u64>) -> f64 {
    blocks
        .map(|block| sim.read(t, key(file, block)).cost())
        .sum()
}

/// Draws a number below the count of `weights`, in proportion to them.
fn draw(rng: &mut fastrand::Rng, weights: &[f64]) -> usize {
    let mut left = rng.f64() * weights.iter().sum::<f64>();
    let found = weights.iter().position(|weight| {
        left -= weight;
        left < 0.0
    });
    found.unwrap_or(0)
}

#[track_caller]
fn assert_near(ours: f64, expected: f64, tolerance: f64) {
    assert!(
        (ours - expected).abs() <= tolerance,
        "{ours} is not within {tolerance} of {expected}"
    );
}
