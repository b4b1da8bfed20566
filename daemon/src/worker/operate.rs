//! What operators and the control side ask of a worker.

use std::mem::take;
use std::sync::Arc;

use foldhash::HashMap;
use frcache_policy::{Curve, Demand, Solution, TenantId, TenantOptions};
use hdrhistogram::Histogram;

use super::Worker;
use super::cost::ConfiguredCost;
use super::counters::{Tape, TenantCounters};
use crate::config::Config;
use crate::files::FileState;

/// A tenant in one shard. Charges and shares are in blocks.
#[derive(Clone, Debug)]
pub(crate) struct TenantReport {
    pub counters: TenantCounters,
    pub charge: f64,
    pub share: f64,
    pub held: u32,
    pub shared: u32,
    pub pinned: u32,
    pub flash_charge: u64,
    pub flash_share: u64,
    pub tax: f64,
    pub suspected: bool,
    pub curve: Option<Curve>,
}

/// A shard as a whole.
pub(crate) struct ShardReport {
    /// How many blocks it caches.
    pub cached: u32,
    /// How many holdings the first tenant lost to reads of the second.
    pub displaced: HashMap<(TenantId, TenantId), u64>,
    pub lateness: Option<Histogram<u64>>,
    pub early: u64,
    pub isolating: bool,
    pub ripples: Vec<u64>,
}

fn read_or_take<T: Clone + Default>(counts: &mut T, reset: bool) -> T {
    if reset { take(counts) } else { counts.clone() }
}

impl Worker {
    pub fn set_tenant(&mut self, tenant: TenantId, options: TenantOptions) {
        self.store
            .change(|cache, shelf| cache.set_tenant(tenant, options, shelf));
        if let Some(tier) = self.tier() {
            tier.set_weight(tenant, if options.active { options.weight } else { 0.0 });
        }
        self.policy_changed();
    }

    /// Clears a tenant away, so that its id can be another's.
    pub fn remove_tenant(&mut self, tenant: TenantId) {
        self.store
            .change(|cache, shelf| cache.remove_tenant(tenant, shelf));
        if let Some(tier) = self.tier() {
            tier.remove_tenant(tenant);
        }
        self.store
            .shelf
            .displaced
            .retain(|pair, _| pair.0 != tenant && pair.1 != tenant);
        *self.counters.tenant(tenant) = TenantCounters::default();
        self.policy_changed();
    }

    pub fn apply(&mut self, solution: Solution) {
        self.store
            .change(|cache, shelf| cache.apply(solution, shelf));
        self.policy_changed();
    }

    pub fn reconfigure(&mut self, config: &Config, new_policy: bool) {
        self.spin_ns = config.spin.as_nanos() as u64;
        self.devices.configure(ConfiguredCost::of(config));
        if new_policy {
            self.store.change(|cache, shelf| {
                cache.set_sharing(config.sharing, config.knobs.clone(), shelf)
            });
            self.policy_changed();
        }
    }

    pub fn report(&mut self, tenants: &[TenantId], reset: bool) -> Vec<TenantReport> {
        self.store.flush_touches();
        let report = |&tenant| {
            let cache = self.store.cache();
            let (flash_charge, flash_share) = self.flash_account(tenant);
            TenantReport {
                counters: read_or_take(self.counters.tenant(tenant), reset),
                charge: cache.charge(tenant),
                share: cache.share(tenant),
                held: cache.held(tenant),
                shared: cache.shared(tenant),
                pinned: cache.pinned(tenant),
                flash_charge,
                flash_share,
                tax: cache.tax(tenant).fraction(),
                suspected: cache.suspected(tenant),
                curve: cache.curve(tenant),
            }
        };
        tenants.iter().map(report).collect()
    }

    pub fn report_shard(&mut self, with_evictions: bool, reset: bool) -> ShardReport {
        let ripples = self.store.cache().ripples().to_vec();
        if reset {
            self.store.change(|cache, _| cache.reset_statistics());
            if let Some(tier) = self.tier() {
                tier.reset_counters();
            }
        }
        ShardReport {
            ripples,
            isolating: self.store.cache().is_isolating(),
            cached: self.store.cache().len(),
            displaced: match with_evictions {
                true => read_or_take(&mut self.store.shelf.displaced, reset),
                false => HashMap::default(),
            },
            lateness: read_or_take(&mut self.counters.lateness, reset),
            early: read_or_take(&mut self.counters.early, reset),
        }
    }

    pub fn reset_files(&mut self, files: &[Arc<FileState>]) {
        for file in files {
            let c = &file.counters[self.shard];
            for count in [
                &c.hits,
                &c.delayed,
                &c.delayed_millionths,
                &c.flash_hits,
                &c.misses,
            ] {
                count.set(0);
            }
        }
    }

    pub fn curve(&mut self, tenant: TenantId) -> Option<Curve> {
        self.store.change(|cache, _| cache.curve(tenant))
    }

    pub fn demand(&mut self) -> Demand {
        self.store.change(|cache, _| cache.demand())
    }

    /// Starts to record reads, unless they are being recorded already.
    pub fn start_tape(&mut self, tape: Tape) -> bool {
        self.counters.tape.is_none() && self.swap_tape(Some(tape)).is_none()
    }

    pub fn swap_tape(&mut self, tape: Option<Tape>) -> Option<Tape> {
        self.drain_all_logs();
        let old = std::mem::replace(&mut self.counters.tape, tape);
        if old.is_some() != self.counters.tape.is_some() {
            self.set_gates();
        }
        old
    }

    /// A trace closes every direct path. A direct hit is heard of late and by its frame, so it
    /// would be listed out of order, or as the block that has taken the frame since.
    fn set_gates(&mut self) {
        if self.counters.tape.is_none() {
            return self.store.set_gates();
        }
        for tenant in 0..TenantId::LIMIT as u16 {
            self.store.shelf.index.set_open(tenant, false);
        }
    }

    /// Counts the direct hits that clients have made so far.
    pub fn drain_all_logs(&mut self) {
        for slot in 0..self.clients.lanes.capacity() {
            if self.clients.lanes.contains(slot) {
                self.drain_whole_log(slot);
            }
        }
    }

    fn policy_changed(&mut self) {
        self.set_gates();
        self.set_flash_targets();
        self.upkeep_due_ns = 0;
    }
}
