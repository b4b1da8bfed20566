//! What tenants would get in other shares.

use std::collections::BTreeMap;

use frcache_operator::{Estimate, Question};
use frcache_policy::Curve;

use super::status::names;
use super::{Outcome, find_tenant};
use crate::daemon::Shared;
use crate::worker::Worker;

/// One tenant's curve over all shards.
pub(super) fn merged<'a>(shards: impl Iterator<Item = &'a Curve>) -> Curve {
    let mut whole = Curve::default();
    shards.for_each(|shard| whole.merge(shard));
    whole
}

pub(super) fn hit_ratios(
    shared: &Shared,
    questions: &[Question],
) -> Outcome<Vec<Option<Estimate>>> {
    shared.on_each_worker(|worker| worker.drain_all_logs());
    let answer = |question: &Question| {
        let id = find_tenant(shared, &question.tenant)?.id;
        let shards = shared.on_each_worker(move |worker| worker.curve(id));
        let curve = merged(shards.iter().flatten());
        let blocks = question.bytes / shared.geometry.block_bytes() as u64;
        let at_least = blocks > curve.reach();
        Ok(curve.hit_ratio(blocks as f64).map(|hit_ratio| Estimate {
            hit_ratio,
            at_least,
        }))
    };
    questions.iter().map(answer).collect()
}

/// The working-set approximation is solved here, off the workers.
pub(super) fn needs(shared: &Shared) -> BTreeMap<String, u64> {
    let (names, mut needs) = (names(&shared.tenants.list()), BTreeMap::new());
    for demand in shared.on_each_worker(Worker::demand) {
        for (tenant, blocks) in demand.virtual_allocations() {
            if let Some(name) = names.get(&tenant) {
                *needs.entry(name.clone()).or_default() +=
                    (blocks * shared.geometry.block_bytes() as f64) as u64;
            }
        }
    }
    needs
}
