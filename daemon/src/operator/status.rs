//! Gathers the status from the tables and the workers.

use std::cmp::Reverse;
use std::time::Instant;

use foldhash::HashMap;
use frcache_operator::{
    Counts, Dram, Eviction, Latencies, Percentiles, Status, TenantStatus, WorkerStatus,
};
use frcache_policy::{Knobs, TenantId};
use hdrhistogram::Histogram;
use parking_lot::Mutex;

use super::estimate::merged;
use super::files;
use crate::daemon::Shared;
use crate::tenants::Tenant;
use crate::worker::{ShardReport, TenantCounters, TenantReport};

/// How many tenants a worker reports on between two rounds of reads.
const TENANTS_PER_CALL: usize = 8;

/// When the daemon started, and when its counters did.
#[derive(Debug)]
pub(crate) struct Clock {
    started: Instant,
    counting: Mutex<Instant>,
}

impl Default for Clock {
    fn default() -> Self {
        let started = Instant::now();
        Self {
            started,
            counting: started.into(),
        }
    }
}

/// What a status covers.
#[derive(Default)]
pub(super) struct Scope {
    /// The one tenant that a caller who is no operator may see.
    pub only: Option<String>,
    pub files: bool,
    /// Whether the counters start again as they are read.
    pub reset: bool,
}

/// Tenants' names, by id.
pub(super) type Names = HashMap<TenantId, String>;

pub(super) fn names(tenants: &[Tenant]) -> Names {
    tenants
        .iter()
        .map(|tenant| (tenant.id, tenant.settings.name.clone()))
        .collect()
}

pub(super) fn gather(shared: &Shared, scope: &Scope) -> Status {
    let (operator, reset) = (scope.only.is_none(), scope.reset);
    let mut known = shared.tenants.list();
    known.retain(|tenant| {
        scope
            .only
            .as_ref()
            .is_none_or(|only| *only == tenant.settings.name)
    });
    known.sort_by(|a, b| a.settings.name.cmp(&b.settings.name));
    let names = names(&known);

    shared.on_each_worker(|worker| worker.drain_all_logs());
    let now = Instant::now();
    let counting = {
        let mut counting = shared.clock.counting.lock();
        let since = *counting;
        *counting = if reset { now } else { since };
        now.saturating_duration_since(since)
    };
    let tenants: Vec<TenantStatus> = known
        .chunks(TENANTS_PER_CALL)
        .flat_map(|some| tenants(shared, some, reset))
        .collect();
    let files = scope.files.then(|| files::list(shared, &names));
    if reset {
        files::reset(shared);
    }
    let flash = crate::flash::status(shared);
    let shards = shared.on_each_worker(move |worker| worker.report_shard(operator, reset));

    let block_bytes = shared.geometry.block_bytes() as u64;
    let (sharing, replacement, knobs) = {
        let config = shared.config.lock();
        (config.sharing, config.replacement, config.knobs.clone())
    };
    let knob = |&name: &&str| Some((name.to_owned(), knobs.get(name)?));
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        uptime_seconds: (now - shared.clock.started).as_secs_f64(),
        counting_seconds: counting.as_secs_f64(),
        operator,
        sharing: sharing.to_string(),
        replacement: replacement.to_string(),
        knobs: Knobs::NAMES.iter().filter_map(knob).collect(),
        block_bytes,
        dram: Dram {
            bytes: shared.dram_bytes(),
            huge_bytes: shared.huge_bytes(),
            used_bytes: shards
                .iter()
                .map(|shard| u64::from(shard.cached) * block_bytes)
                .sum(),
            pages: shared.memory.frames[0].pages.name().into(),
        },
        flash,
        workers: workers(shared, &shards),
        total: tenants
            .iter()
            .map(|tenant| tenant.counts)
            .fold(Counts::default(), Counts::plus),
        tenants,
        evictions: evictions(&shards, &names),
        isolating: shards.iter().any(|shard| shard.isolating),
        ripples: ripples(&shards),
        files,
    }
}

fn tenants(shared: &Shared, tenants: &[Tenant], reset: bool) -> Vec<TenantStatus> {
    let ids: Vec<TenantId> = tenants.iter().map(|tenant| tenant.id).collect();
    let shards = shared.on_each_worker(move |worker| worker.report(&ids, reset));
    let status = |(place, tenant)| {
        let reports: Vec<&TenantReport> = shards.iter().map(|shard| &shard[place]).collect();
        tenant_status(shared, tenant, &reports)
    };
    tenants.iter().enumerate().map(status).collect()
}

fn tenant_status(shared: &Shared, tenant: &Tenant, shards: &[&TenantReport]) -> TenantStatus {
    let blocks =
        |part: fn(&TenantReport) -> f64| shards.iter().map(|shard| part(shard)).sum::<f64>();
    let bytes = |part| (blocks(part) * shared.geometry.block_bytes() as f64).round() as u64;
    let counters = || shards.iter().map(|shard| &shard.counters);
    let curve = merged(shards.iter().filter_map(|shard| shard.curve.as_ref()));
    TenantStatus {
        name: tenant.settings.name.clone(),
        configured: tenant.configured,
        cgroup: tenant.settings.cgroup.clone(),
        weight: tenant.settings.weight,
        replacement: tenant.replacement.to_string(),
        direct: tenant.settings.direct,
        clients: tenant.clients as u64,
        active: tenant.active,
        share_bytes: bytes(|shard| shard.share),
        charged_bytes: bytes(|shard| shard.charge),
        held_bytes: bytes(|shard| shard.held.into()),
        shared_bytes: bytes(|shard| shard.shared.into()),
        pinned_bytes: bytes(|shard| shard.pinned.into()),
        flash_share_bytes: bytes(|shard| shard.flash_share as f64),
        flash_charged_bytes: bytes(|shard| shard.flash_charge as f64),
        counts: counters().map(counts).fold(Counts::default(), Counts::plus),
        direct_hits: counters().map(|counters| counters.direct_hits).sum(),
        unlogged_hits: counters().map(|counters| counters.unlogged_hits).sum(),
        alone_hit_ratio: curve
            .hit_ratio(blocks(|shard| shard.share))
            .filter(|_| tenant.active),
        tax: blocks(|shard| shard.tax) / shards.len().max(1) as f64,
        suspected: shards.iter().any(|shard| shard.suspected),
        latency: Latencies {
            delayed: percentiles(counters().map(|counters| &counters.delay_latency)),
            flash_hit: percentiles(counters().map(|counters| &counters.flash_latency)),
            miss: percentiles(counters().map(|counters| &counters.miss_latency)),
        },
    }
}

fn counts(counters: &TenantCounters) -> Counts {
    Counts {
        hits: counters.hits,
        delayed: counters.delayed,
        flash_hits: counters.flash_hits,
        misses: counters.misses,
        delay_misses: counters.delayed_misses,
        ..Counts::default()
    }
}

fn percentiles<'a>(shards: impl IntoIterator<Item = &'a Option<Histogram<u64>>>) -> Percentiles {
    let Some(all) = shards
        .into_iter()
        .flatten()
        .cloned()
        .reduce(|sum, shard| sum + &shard)
    else {
        return Percentiles::default();
    };
    Percentiles {
        count: all.len(),
        mean_ns: all.mean().round() as u64,
        sum_ns: all.iter_recorded().fold(0, |sum, bin| {
            sum.saturating_add(
                all.median_equivalent(bin.value_iterated_to())
                    .saturating_mul(bin.count_at_value()),
            )
        }),
        p50_ns: all.value_at_quantile(0.5),
        p90_ns: all.value_at_quantile(0.9),
        p99_ns: all.value_at_quantile(0.99),
        max_ns: all.max(),
    }
}

fn workers(shared: &Shared, shards: &[ShardReport]) -> Vec<WorkerStatus> {
    let status = |(&cpu, shard): (_, &ShardReport)| WorkerStatus {
        cpu,
        io_uring: shared.io == "io_uring",
        delay_lateness: percentiles([&shard.lateness]),
        early_delays: shard.early,
    };
    shared.cores.iter().zip(shards).map(status).collect()
}

fn evictions(shards: &[ShardReport], names: &Names) -> Vec<Eviction> {
    let mut pairs = HashMap::<_, u64>::default();
    for (&pair, blocks) in shards.iter().flat_map(|shard| &shard.displaced) {
        *pairs.entry(pair).or_default() += blocks;
    }
    let named = |((of, by), blocks)| {
        Some(Eviction {
            by: names.get(&by)?.clone(),
            of: names.get(&of)?.clone(),
            blocks,
        })
    };
    let mut evictions: Vec<Eviction> = pairs.into_iter().filter_map(named).collect();
    evictions.sort_by_cached_key(|e| (Reverse(e.blocks), e.by.clone(), e.of.clone()));
    evictions
}

fn ripples(shards: &[ShardReport]) -> Vec<u64> {
    let sizes = shards.first().map_or(0, |shard| shard.ripples.len());
    (0..sizes)
        .map(|size| shards.iter().map(|shard| shard.ripples[size]).sum())
        .collect()
}
