//! What a worker counts, for the status.

use frcache_policy::{BlockKey, TenantId};
use hdrhistogram::Histogram;

use crate::files::FileState;

/// How the read of a block was served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Served {
    Hit,
    /// From DRAM, after this fraction of a miss.
    Delayed(f64),
    /// From flash.
    Flash,
    /// From the origin, by the daemon or by the client itself.
    Miss,
}

/// A tenant's counts in one shard, in blocks.
#[derive(Clone, Debug, Default)]
pub(crate) struct TenantCounters {
    pub hits: u64,
    pub delayed: u64,
    pub flash_hits: u64,
    pub misses: u64,
    /// The delays, as a number of misses.
    pub delayed_misses: f64,
    /// Of the hits, those that took the direct path.
    pub direct_hits: u64,
    /// Of those, the ones that found their log full.
    pub unlogged_hits: u64,
    /// How long requests that only owed a delay took at the worker, in nanoseconds.
    pub delay_latency: Option<Histogram<u64>>,
    /// The same for requests that went to flash.
    pub flash_latency: Option<Histogram<u64>>,
    /// The same for requests with a miss.
    pub miss_latency: Option<Histogram<u64>>,
}

/// Adds to a histogram of nanoseconds, which takes no memory before its first value.
pub(super) fn record(histogram: &mut Option<Histogram<u64>>, span_ns: u64) {
    let make = || Histogram::new_with_max(60_000_000_000, 2).expect("the bounds are valid");
    histogram
        .get_or_insert_with(make)
        .saturating_record(span_ns);
}

/// The reads of one shard, for a trace. It never grows, so recording allocates nothing.
#[derive(Debug)]
pub(crate) struct Tape {
    pub reads: Vec<(TenantId, BlockKey)>,
    /// How many reads are missing from it.
    pub dropped: u64,
}

impl Tape {
    pub fn new(reads: usize) -> Self {
        Self {
            reads: Vec::with_capacity(reads),
            dropped: 0,
        }
    }

    #[cold]
    fn record(&mut self, tenant: TenantId, key: Option<BlockKey>) {
        match key {
            Some(key) if self.reads.len() < self.reads.capacity() => self.reads.push((tenant, key)),
            _ => self.dropped += 1,
        }
    }
}

pub(super) struct Counters {
    shard: usize,
    tenants: Vec<TenantCounters>,
    /// How long after their time delays ended, in nanoseconds.
    pub lateness: Option<Histogram<u64>>,
    /// How many delays ended before their time.
    pub early: u64,
    pub tape: Option<Tape>,
}

impl Counters {
    pub fn new(shard: usize) -> Self {
        Self {
            shard,
            tenants: Vec::new(),
            lateness: None,
            early: 0,
            tape: None,
        }
    }

    #[inline]
    pub fn tenant(&mut self, tenant: TenantId) -> &mut TenantCounters {
        if self.tenants.len() <= tenant.index() {
            self.tenants
                .resize_with(tenant.index() + 1, TenantCounters::default);
        }
        &mut self.tenants[tenant.index()]
    }

    /// Counts the read of one block.
    #[inline]
    pub fn note(&mut self, tenant: TenantId, file: &FileState, key: BlockKey, served: Served) {
        if let Some(tape) = &mut self.tape {
            tape.record(tenant, Some(key));
        }
        self.count(tenant, file, served);
    }

    /// The same for a read from a client's log, whose block is looked up only for a trace.
    #[inline]
    pub fn note_direct(
        &mut self,
        tenant: TenantId,
        file: &FileState,
        served: Served,
        key: impl FnOnce() -> Option<BlockKey>,
    ) {
        if let Some(tape) = &mut self.tape {
            // The frame may have passed to another file since.
            tape.record(tenant, key().filter(|key| key.file() == file.id()));
        }
        self.count(tenant, file, served);
        self.tenant(tenant).direct_hits += u64::from(served == Served::Hit);
    }

    pub fn note_delay_end(&mut self, deadline_ns: u64, now_ns: u64) {
        match now_ns.checked_sub(deadline_ns) {
            Some(late_ns) => record(&mut self.lateness, late_ns),
            None => self.early += 1,
        }
    }

    /// Counts direct hits that found the log full, and of which nothing else is known.
    pub fn note_unlogged(&mut self, tenant: TenantId, hits: u64) {
        if let Some(tape) = &mut self.tape {
            tape.dropped += hits;
        }
        let counters = self.tenant(tenant);
        counters.hits += hits;
        counters.direct_hits += hits;
        counters.unlogged_hits += hits;
    }

    #[inline]
    fn count(&mut self, tenant: TenantId, file: &FileState, served: Served) {
        let of_file = &file.counters[self.shard];
        let of_tenant = self.tenant(tenant);
        let (of_tenant, of_file) = match served {
            Served::Hit => (&mut of_tenant.hits, &of_file.hits),
            Served::Flash => (&mut of_tenant.flash_hits, &of_file.flash_hits),
            Served::Miss => (&mut of_tenant.misses, &of_file.misses),
            Served::Delayed(fraction) => {
                of_tenant.delayed_misses += fraction;
                of_file
                    .delayed_millionths
                    .add((fraction * 1e6).round() as u64);
                (&mut of_tenant.delayed, &of_file.delayed)
            }
        };
        *of_tenant += 1;
        of_file.add(1);
    }
}
