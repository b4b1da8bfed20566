//! `elastic` on a running cache: how hot each tenant's blocks are, as far as it is believed.

use std::sync::Arc;

use super::cheating::Records;
use super::extents::{Extent, Sample, cut};
use super::{Grant, Memory, Problem, Solution};
use crate::elastic::{self, Claim, Heat, Tiers};

const MOST_EXTENTS: usize = 256;

/// Adds an extent's blocks to `heats`, given the reads a second that a sample stands for.
fn add_heat(heats: &mut Vec<Heat>, extent: &Extent<'_>, rate: f64) {
    let (mut blocks, mut samples) = (extent.blocks(), extent.samples.len() as f64);
    // Hot blocks that lie scattered are not found by halving, but they stand out one by one.
    let outstanding = ((samples / blocks).sqrt() + 2.0).powi(2);
    for block in extent.samples.chunk_by(|a, b| a.0 == b.0) {
        let count = block.len() as f64;
        if count > outstanding {
            heats.push(Heat {
                blocks: 1.0,
                rate: count * rate,
            });
            (blocks, samples) = (blocks - 1.0, samples - count);
        }
    }
    if blocks > 0.0 {
        heats.push(Heat {
            blocks,
            rate: samples * rate / blocks,
        });
    }
}

pub(super) fn solve(problem: &Problem) -> Solution {
    let (readers, knobs) = (&problem.demand.readers, &problem.knobs);
    let none = Arc::default();
    let before = if let Memory::Records(records) = &problem.memory {
        records
    } else {
        &none
    };
    let mut records = Records::default();
    let mut claims = Vec::new();
    for reader in readers {
        let mut samples: Vec<Sample> = reader.reads.keys().map(|key| (key, 0)).collect();
        samples.sort_unstable();
        records.review(before, reader, &samples, knobs);
        let mut heats = Vec::new();
        for extent in cut(&samples, 1, MOST_EXTENTS) {
            let believed = records.belief(reader, extent.first.file());
            add_heat(
                &mut heats,
                &extent,
                believed * reader.reads.stride / reader.reads.seconds,
            );
        }
        claims.push(Claim {
            weight: reader.fraction,
            heats,
        });
    }

    // Active tenants that have read nothing yet keep their fair shares.
    let present: f64 = readers.iter().map(|reader| reader.fraction).sum();
    let tiers = Tiers {
        dram: problem.demand.capacity * present,
        flash: problem.flash * present,
        latency_ratio: knobs.flash_latency_ratio,
    };
    let parts = readers.iter().zip(tiers.allocate(&claims, knobs.sigma));
    let grant = |(reader, part): (_, elastic::Part)| Grant::Elastic {
        part,
        suspected: records.suspects(reader),
    };
    Solution {
        grants: parts.map(|pair| (pair.0.id, grant(pair))).collect(),
        planned: false,
        memory: Memory::Records(Arc::new(records)),
        clock: problem.clock,
    }
}
