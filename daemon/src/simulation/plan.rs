//! What a seed decides before its run. Each kind of fault is left out of many runs, since one kind
//! can hide the harm of another.

use std::time::Duration;

use fastrand::Rng;
use frcache_engine::memory::Faults;
use frcache_policy::{Knobs, Sharing};
use frcache_wire::geometry::Geometry;

use super::schedule::{MICROSECOND, MILLISECOND};
use crate::config::Config;
use crate::worker::ShardSize;

/// So many seeds in a row cover every sharing policy, shard count and tier.
pub(super) const SHAPES: u64 = 4 * Sharing::ALL.len() as u64;

/// How many calls the clients make in one run.
pub(super) const CALLS: u64 = 1500;

pub(super) const TENANTS: usize = 3;

/// The configured latency of a miss, of which delays are fractions.
pub(super) const MISS_NS: u64 = 400 * MICROSECOND;

/// Chances are from 0 to 1.
#[derive(Debug)]
pub(super) struct Plan {
    pub sharing: Sharing,
    pub geometry: Geometry,
    pub size: ShardSize,
    pub flash: Option<Faults>,
    pub spin_ns: u64,
    pub clients: usize,
    pub files: usize,
    /// Most calls fall this near to the end of a file's first stripe.
    pub hot_bytes: u64,
    /// Whether every change of a file gets a timestamp of its own.
    pub exact_times: bool,
    /// The longest that a client rests between calls.
    pub rest_ns: u64,
    /// That a call is a write.
    pub write: f64,
    /// That a writer finds no lane, and so announces nothing.
    pub laneless: f64,
    /// For each read of an origin.
    pub origin_error: f64,
    pub origin_short: f64,
    pub origin_late: f64,
    /// For each step of a task.
    pub stall: f64,
    pub death: f64,
    /// For each call.
    pub around: f64,
    pub stop: f64,
    pub hang_up: f64,
    pub operate: f64,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plan {
    pub fn new(seed: u64, rng: &mut Rng) -> Self {
        let policies = Sharing::ALL.len() as u64;
        let shape = seed / policies;
        let block_bytes = pick(rng, &[4096, 4096, 4096, 16384, 65536]);
        let capacity = pick(rng, &[4, 8, 16, 48]);
        let device = [0.0, 0.1, 0.4];
        let flash = Faults {
            read_error: pick(rng, &device),
            write_error: pick(rng, &device),
            short_read: pick(rng, &device),
            corrupt_read: pick(rng, &device),
            max_delay_polls: pick(rng, &[0, 3, 12]),
            ..Faults::default()
        };
        Self {
            sharing: Sharing::ALL[(seed % policies) as usize],
            geometry: Geometry::new(block_bytes, 1 + shape as usize % 2).unwrap(),
            size: ShardSize {
                capacity,
                frames: capacity + pick(rng, &[4, 16]),
            },
            flash: (shape / 2 % 2 == 1).then_some(flash),
            spin_ns: pick(rng, &[0, 20 * MICROSECOND]),
            clients: rng.usize(2..=7),
            files: rng.usize(1..=3),
            hot_bytes: pick(rng, &[8 << 10, 48 << 10, 256 << 10]),
            exact_times: rng.bool(),
            rest_ns: pick(rng, &[1, MILLISECOND, 50 * MILLISECOND]),
            write: pick(rng, &[0.01, 0.1, 0.4]),
            laneless: pick(rng, &[0.0, 0.0, 0.02, 0.3]),
            origin_error: pick(rng, &device) / 2.0,
            origin_short: pick(rng, &device),
            origin_late: pick(rng, &[0.0, 0.3, 0.9]),
            stall: pick(rng, &[0.0, 0.002, 0.03]),
            death: pick(rng, &[0.0, 0.0005, 0.005]),
            around: pick(rng, &[0.0, 0.003, 0.03]),
            stop: pick(rng, &[0.0, 0.0, 0.003, 0.03]),
            hang_up: pick(rng, &[0.0, 0.003, 0.03]),
            operate: pick(rng, &[0.0, 0.02]),
        }
    }

    pub fn config(&self, sharing: Sharing) -> Config {
        Config {
            sharing,
            knobs: Knobs {
                period: 0.02,
                ..Knobs::default()
            },
            spin: Duration::from_nanos(self.spin_ns),
            miss_latency: Some(Duration::from_nanos(MISS_NS)),
            ..Config::default()
        }
    }
}
