//! What the experiments have in common: tenants that read whole files at given rates.

use fastrand::Rng;
use frcache_policy::{
    BlockKey, FileId, Knobs, Replacement, Sharing, Simulator, TenantId, TenantOptions,
};

use crate::workload::{Access, Zipf};

/// A cache with tenants of equal weight.
pub(super) fn cache(
    blocks: u32,
    sharing: Sharing,
    replacement: Replacement,
    tenants: usize,
) -> Simulator {
    let mut sim = Simulator::new(blocks, sharing, Knobs::default());
    for t in 0..tenants {
        sim.set_tenant(
            TenantId(t as u16),
            TenantOptions {
                replacement,
                ..TenantOptions::default()
            },
        );
    }
    sim
}

pub(super) fn mean(figures: &[f64]) -> f64 {
    figures.iter().sum::<f64>() / figures.len() as f64
}

/// For each user, Zipf's law over its own random order of the files.
pub(super) fn shuffled_zipf(
    users: usize,
    files: usize,
    exponent: f64,
    rng: &mut Rng,
) -> Vec<Vec<f64>> {
    let mut row = Zipf::new(files as u64, exponent).probabilities();
    let shuffled = (0..users).map(|_| {
        rng.shuffle(&mut row);
        row.clone()
    });
    shuffled.collect()
}

/// The mean cost of each tenant's real reads.
#[derive(Default)]
pub(super) struct Costs(Vec<(f64, f64)>);

impl Costs {
    pub fn add(&mut self, access: Access, cost: f64) {
        self.0
            .resize(self.0.len().max(access.tenant.index() + 1), (0.0, 0.0));
        if !access.spurious {
            let (sum, reads) = &mut self.0[access.tenant.index()];
            (*sum, *reads) = (*sum + cost, *reads + 1.0);
        }
    }

    pub fn means(&self) -> Vec<f64> {
        self.0.iter().map(|(sum, reads)| sum / reads).collect()
    }
}

/// Plays so many real reads, and the spurious ones among them. Returns the effective miss ratios.
pub(super) fn misses(
    sim: &mut Simulator,
    reads: usize,
    mut draw: impl FnMut() -> Access,
) -> Vec<f64> {
    let (mut costs, mut left) = (Costs::default(), reads);
    while left > 0 {
        let access = draw();
        costs.add(access, sim.read(access.tenant, access.key).cost());
        left -= usize::from(!access.spurious);
    }
    costs.means()
}

/// Streams of reads, each of any block of one file.
pub(super) struct Mix {
    /// Each stream's first block, its blocks, and the sum of the rates up to and with its own.
    streams: Vec<(Access, u64, f64)>,
    rng: Rng,
}

impl Mix {
    pub fn new() -> Self {
        Self {
            streams: Vec::new(),
            rng: Rng::with_seed(1),
        }
    }

    /// Files of one size, and a row of rates for each tenant.
    pub fn of(rows: &[Vec<f64>], blocks: u64) -> Self {
        let mut mix = Self::new();
        for (tenant, row) in rows.iter().enumerate() {
            row.iter()
                .enumerate()
                .for_each(|(file, &rate)| mix.add(tenant, file, blocks, rate, false));
        }
        mix
    }

    pub fn add(&mut self, tenant: usize, file: usize, blocks: u64, rate: f64, spurious: bool) {
        let (tenant, key) = (
            TenantId(tenant as u16),
            BlockKey::new(FileId(file as u32), 0),
        );
        self.streams.push((
            Access {
                tenant,
                key,
                spurious,
            },
            blocks,
            self.rate() + rate,
        ));
    }

    /// All the streams' rates together.
    pub fn rate(&self) -> f64 {
        self.streams.last().map_or(0.0, |stream| stream.2)
    }

    pub fn draw(&mut self) -> Access {
        let drawn = self.rng.f64() * self.rate();
        let (first, blocks, _) =
            self.streams[self.streams.partition_point(|stream| stream.2 <= drawn)];
        Access {
            key: BlockKey(first.key.0 + self.rng.u64(..blocks)),
            ..first
        }
    }

    /// Plays so many real reads, and returns the effective hit ratios.
    pub fn hits(&mut self, sim: &mut Simulator, reads: usize) -> Vec<f64> {
        misses(sim, reads, || self.draw())
            .iter()
            .map(|missed| 1.0 - missed)
            .collect()
    }

    /// The same, after half as many again to settle the cache.
    pub fn settled_hits(&mut self, sim: &mut Simulator, reads: usize) -> Vec<f64> {
        self.hits(sim, reads / 2);
        self.hits(sim, reads)
    }
}

/// Each tenant's figure at each step of an experiment in phases.
#[derive(Default)]
pub(super) struct Timeline(pub Vec<Vec<f64>>);

impl Timeline {
    /// Each tenant's mean over a phase of so many steps, without its first third.
    pub fn settled(&self, phase: usize, steps: usize) -> Vec<f64> {
        let steps = &self.0[phase * steps + steps / 3..(phase + 1) * steps];
        (0..steps[0].len())
            .map(|t| steps.iter().map(|step| step[t]).sum::<f64>() / steps.len() as f64)
            .collect()
    }

    /// One tenant's line, with the steps `apart`.
    pub fn points(&self, tenant: usize, apart: f64) -> impl Iterator<Item = (f64, f64)> {
        (1..)
            .zip(&self.0)
            .map(move |(step, figures)| (f64::from(step) * apart, figures[tenant]))
    }
}
