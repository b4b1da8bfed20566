//! The policies that allocate once a period, from a window of reads: `opus` and `elastic`.

use super::{Cache, Rule};
use crate::planner::{Demand, Grant, Memory, Reader};
use crate::tenant::UNIT;
use crate::window::Window;
use crate::{BlockKey, Delay, Observer, Problem, Sharing, Solution, TenantId};

/// A problem that has not come back after this long is taken for lost.
const LOST_NS: u64 = 600_000_000_000;

/// Under `elastic` a tenant keeps at least this much of its fair share of DRAM, which its blocks
/// pass through on their way to flash.
const PASSAGE: f64 = 1.0 / 64.0;

#[derive(Default)]
pub(super) struct Periods {
    /// What the last solution left for the next problem.
    memory: Memory,
    flash: u32,
    /// Solutions to problems from before this count of reads are for another policy.
    valid_from: u64,
    /// When the last problem was taken, or its solution applied.
    last_ns: u64,
    solving: bool,
    /// Blocks that the plan has no place for may have holders.
    unreviewed: bool,
}

impl Cache {
    /// Says how many blocks of flash stand behind this shard, for `elastic`.
    pub fn set_flash_capacity(&mut self, blocks: u32) {
        self.periods.flash = blocks;
        self.divide();
    }

    /// How many blocks of flash `elastic` wants the tenant to have. `None` under other policies,
    /// and until the tenant has been part of a solution.
    pub fn flash_target(&self, t: TenantId) -> Option<u32> {
        match self
            .tenants
            .get(t)
            .filter(|tenant| tenant.options.active)?
            .grant
        {
            Grant::Elastic { part, .. } => Some(part.flash.round() as u32),
            _ => None,
        }
    }

    /// Whether `elastic` has any of the tenant's files on its block list.
    pub fn suspected(&self, t: TenantId) -> bool {
        self.tenants.get(t).is_some_and(|tenant| {
            matches!(
                tenant.grant,
                Grant::Elastic {
                    suspected: true,
                    ..
                }
            )
        })
    }

    /// What `opus` makes each of the tenant's hits wait.
    #[inline]
    pub fn tax(&self, t: TenantId) -> Delay {
        match self.tenants.get(t).map(|tenant| tenant.grant) {
            Some(Grant::Taxed(delay)) => delay,
            _ => Delay::NONE,
        }
    }

    /// Whether even the tenant's own holdings owe a delay now. It changes only in
    /// [`apply`](Self::apply) and [`set_sharing`](Self::set_sharing).
    #[inline]
    pub fn taxed(&self, t: TenantId) -> bool {
        !self.tax(t).is_none()
    }

    /// Whether each tenant is alone in its share: under `isolated`, or `opus` when it falls back.
    pub fn is_isolating(&self) -> bool {
        self.rule == Rule::Alone
    }

    /// The active tenants' latest reads. They are kept under `opus`, `elastic` and
    /// `object-sharing`.
    pub fn demand(&self) -> Demand {
        let readers = self
            .tenants
            .iter()
            .filter(|(_, tenant)| tenant.options.active);
        let readers = readers.filter_map(|(id, tenant)| {
            let reads = tenant
                .window
                .view(tenant.sampler.missed_alone(), self.now_ns)?;
            Some(Reader {
                id,
                born: tenant.born,
                fraction: tenant.fraction,
                reads,
            })
        });
        Demand {
            capacity: f64::from(self.capacity),
            readers: readers.collect(),
        }
    }

    /// An allocation that is due, to be solved off the worker. There is one at a time.
    pub fn take_problem(&mut self) -> Option<Problem> {
        let wait_ns = if self.periods.solving {
            LOST_NS
        } else {
            (self.knobs.period * 1e9) as u64
        };
        // A plan that has gone wrong must end soon. Telling one rate from another takes more samples.
        let is_due = match self.sharing {
            Sharing::Opus => Window::has_news,
            Sharing::Elastic => Window::has_moved,
            _ => return None,
        };
        if self.capacity == 0
            || self.now_ns - self.periods.last_ns < wait_ns
            || !self
                .tenants
                .iter()
                .any(|(_, tenant)| tenant.options.active && is_due(&tenant.window))
        {
            return None;
        }
        let problem = Problem {
            sharing: self.sharing,
            knobs: self.knobs.clone(),
            demand: self.demand(),
            pinned: self
                .tenants
                .iter()
                .map(|(_, tenant)| f64::from(tenant.holdings.pinned()))
                .sum(),
            flash: f64::from(self.periods.flash),
            memory: self.periods.memory.clone(),
            clock: self.clock,
        };
        for (_, tenant) in self.tenants.iter_mut() {
            tenant
                .window
                .mark(tenant.sampler.missed_alone(), self.now_ns);
        }
        (self.periods.solving, self.periods.last_ns) = (true, self.now_ns);
        Some(problem)
    }

    /// Puts a solved allocation in force, unless the sharing policy has changed meanwhile.
    pub fn apply(&mut self, solution: Solution, _obs: &mut impl Observer) {
        if solution.clock < self.periods.valid_from {
            return;
        }
        self.tenants
            .iter_mut()
            .for_each(|(_, tenant)| tenant.grant = Grant::Nothing);
        for (t, grant) in solution.grants {
            if let Some(tenant) = self
                .tenants
                .get_mut(t)
                .filter(|tenant| tenant.born <= solution.clock)
            {
                tenant.grant = grant;
            }
        }
        self.rule = if solution.planned {
            Rule::Planned
        } else {
            Rule::of(self.sharing)
        };
        self.periods.memory = solution.memory;
        (self.periods.solving, self.periods.last_ns) = (false, self.now_ns);
        self.periods.unreviewed = solution.planned;
        self.divide();
    }

    pub(super) fn forget_allocation(&mut self) {
        self.clock += 1;
        self.periods = Periods {
            flash: self.periods.flash,
            valid_from: self.clock,
            ..Periods::default()
        };
        self.tenants
            .iter_mut()
            .for_each(|(_, tenant)| tenant.grant = Grant::Nothing);
    }

    /// Given fair shares, sizes the windows and, under `elastic`, moves the shares to the grants.
    pub(super) fn follow_allocation(&mut self) {
        let dram = f64::from(self.capacity);
        let blocks = match self.sharing {
            Sharing::Opus | Sharing::ObjectSharing => Some(dram),
            Sharing::Elastic => Some(dram + f64::from(self.periods.flash)),
            _ => None,
        };
        let wanted = |grant, fraction: f64| match grant {
            Grant::Elastic { part, .. } if fraction > 0.0 => {
                Some(part.dram.max(dram * fraction * PASSAGE))
            }
            _ => None,
        };
        // Tenants that came since the solution keep their fair shares, and the rest make way.
        let (mut room, mut granted) = (0, 0.0);
        for (_, tenant) in self.tenants.iter_mut() {
            match blocks {
                Some(blocks) => {
                    tenant
                        .window
                        .open(self.knobs.window, blocks, tenant.fraction, self.now_ns)
                }
                None => tenant.window.close(),
            }
            if let Some(wanted) = wanted(tenant.grant, tenant.fraction) {
                room += tenant.share;
                granted += wanted;
            }
        }
        let scale = (room as f64 / granted).min(UNIT as f64);
        for (_, tenant) in self.tenants.iter_mut() {
            if let Some(wanted) = wanted(tenant.grant, tenant.fraction) {
                tenant.share = ((wanted * scale) as i64).min(room);
                room -= tenant.share;
            }
        }
    }

    /// Whether the cache is full and follows a plan that has no place for the block.
    #[inline]
    pub(super) fn is_spare(&self, key: BlockKey) -> bool {
        self.rule == Rule::Planned
            && self.len() >= self.capacity
            && !self.periods.memory.plans_for(key)
    }

    /// A spare block has no holders, and is cached only in room that the plan leaves unused.
    #[inline]
    pub(super) fn may_hold(&self, t: TenantId, key: BlockKey) -> bool {
        !self.is_spare(key) || self.tenants[t].holdings.would_pin(key)
    }

    /// Takes spare blocks from their holders, but not before their frames are wanted.
    pub(super) fn review_if_crowded(&mut self) {
        if self.periods.unreviewed && self.len() >= self.capacity {
            self.periods.unreviewed = false;
            self.request_sweep();
        }
    }
}
