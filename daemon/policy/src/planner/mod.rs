//! From windows of reads to an allocation. All of this runs off the worker.

mod cheating;
mod extents;
mod plan;
mod tiers;

use std::sync::Arc;

use crate::elastic::Part;
use crate::window::Reads;
use crate::{BlockKey, Delay, Knobs, Sharing, TenantId, working_set};

pub(crate) struct Reader {
    pub id: TenantId,
    /// Tells it from an earlier tenant with the same id.
    pub born: u64,
    /// Its part of the active tenants' weights.
    pub fraction: f64,
    pub reads: Reads,
}

/// What a shard's tenants have been reading. It borrows nothing, so any thread can work on it.
pub struct Demand {
    pub(crate) capacity: f64,
    pub(crate) readers: Vec<Reader>,
}

impl Demand {
    /// For each tenant that has been reading, the charge in blocks with which, given what it has in
    /// common with the others, LRU would hit as often as it does alone in the whole share. What
    /// these leave of the capacity can be promised to further tenants.
    pub fn virtual_allocations(&self) -> Vec<(TenantId, f64)> {
        let preferences = extents::Extents::of(&self.readers).preferences;
        let promised: Vec<f64> = self
            .readers
            .iter()
            .map(|reader| reader.fraction * self.capacity)
            .collect();
        let needed = working_set::virtual_allocations(&preferences, &promised);
        self.readers
            .iter()
            .map(|reader| reader.id)
            .zip(needed)
            .collect()
    }
}

/// What one solution leaves for the next problem.
#[derive(Clone, Default)]
pub(crate) enum Memory {
    #[default]
    Nothing,
    /// Kept even when `opus` falls back, to be judged by the reads that follow.
    Plan(Arc<plan::Plan>),
    Records(Arc<cheating::Records>),
}

impl Memory {
    pub fn plans_for(&self, key: BlockKey) -> bool {
        matches!(self, Self::Plan(plan) if plan.includes(key))
    }
}

/// What a solution says of one tenant.
#[derive(Clone, Copy)]
pub(crate) enum Grant {
    Nothing,
    Taxed(Delay),
    Elastic { part: Part, suspected: bool },
}

/// An allocation to work out. It borrows nothing, so any thread can solve it.
pub struct Problem {
    pub(crate) sharing: Sharing,
    pub(crate) knobs: Knobs,
    pub(crate) demand: Demand,
    pub(crate) pinned: f64,
    pub(crate) flash: f64,
    pub(crate) memory: Memory,
    pub(crate) clock: u64,
}

/// A solved [`Problem`], for [`Cache::apply`](crate::Cache::apply).
pub struct Solution {
    pub(crate) grants: Vec<(TenantId, Grant)>,
    /// Whether the cache is to follow the plan in `memory`.
    pub(crate) planned: bool,
    pub(crate) memory: Memory,
    pub(crate) clock: u64,
}

impl Problem {
    /// Works the allocation out.
    pub fn solve(self) -> Solution {
        match self.sharing {
            Sharing::Opus => plan::solve(&self),
            _ => tiers::solve(&self),
        }
    }
}
