//! The daemon's account of itself.
//!
//! Any field may be missing, so that a tool reads the status of a daemon older than itself.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::FlashStatus;

/// The cache, its tenants and, when asked for, its files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The daemon's version.
    pub version: String,
    /// The daemon's process.
    pub pid: u32,
    /// How long it has run.
    pub uptime_seconds: f64,
    /// How long it has counted: since the start, or the last reset.
    pub counting_seconds: f64,
    /// False if the caller is no operator, and so sees its own tenant only.
    pub operator: bool,
    /// The sharing policy.
    pub sharing: String,
    /// The default replacement policy.
    pub replacement: String,
    /// The policies' parameters.
    pub knobs: BTreeMap<String, f64>,
    /// The unit of caching, and of every count.
    pub block_bytes: u64,
    /// The first tier.
    pub dram: Dram,
    /// The second tier, if there is one.
    pub flash: Option<FlashStatus>,
    /// One for each shard.
    pub workers: Vec<WorkerStatus>,
    /// The reads of all the tenants listed.
    pub total: Counts,
    /// By name.
    pub tenants: Vec<TenantStatus>,
    /// Who has pushed out whose blocks, most first.
    pub evictions: Vec<Eviction>,
    /// Whether each tenant is alone in its share: under `isolated`, or `opus` when it falls back.
    pub isolating: bool,
    /// How many misses and joins caused no release, one, two and so on; the last is for that many or more.
    pub ripples: Vec<u64>,
    /// Most cached first. Absent unless asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Vec<FileStatus>>,
}

/// The cache's memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Dram {
    /// How much it can cache.
    pub bytes: u64,
    /// How much of that is in huge pages.
    pub huge_bytes: u64,
    /// How much is cached.
    pub used_bytes: u64,
    /// `hugetlb`, `collapsed` or `small`.
    pub pages: String,
}

/// A thread that serves one shard.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkerStatus {
    /// The CPU that it is pinned to, if it is.
    pub cpu: Option<usize>,
    /// False if it reads through helper threads instead.
    pub io_uring: bool,
    /// How long after their time its delays ended.
    pub delay_lateness: Percentiles,
    /// How many ended before their time.
    pub early_delays: u64,
}

/// Blocks read, by how they were served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    /// The sum of the next four.
    pub reads: u64,
    /// From DRAM, at once.
    pub hits: u64,
    /// From DRAM, after a delay.
    pub delayed: u64,
    /// From flash.
    pub flash_hits: u64,
    /// From the origin.
    pub misses: u64,
    /// What the delays add up to, in misses.
    pub delay_misses: f64,
    /// The part of the reads that DRAM served, less the delays; 0 with no reads.
    pub effective_hit_ratio: f64,
}

impl Counts {
    /// Fills in `reads` and `effective_hit_ratio` from the other fields.
    #[must_use]
    pub fn summed(self) -> Self {
        let reads = self.hits + self.delayed + self.flash_hits + self.misses;
        let gained = (self.hits + self.delayed) as f64 - self.delay_misses;
        Self {
            reads,
            effective_hit_ratio: (gained / reads.max(1) as f64).clamp(0.0, 1.0),
            ..self
        }
    }

    /// These reads and `other`'s together.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        let sum = Self {
            hits: self.hits + other.hits,
            delayed: self.delayed + other.delayed,
            flash_hits: self.flash_hits + other.flash_hits,
            misses: self.misses + other.misses,
            delay_misses: self.delay_misses + other.delay_misses,
            ..self
        };
        sum.summed()
    }

    /// The reads made after `earlier` was taken, or all of them if the counters were reset between.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        let difference = || {
            Some(Self {
                hits: self.hits.checked_sub(earlier.hits)?,
                delayed: self.delayed.checked_sub(earlier.delayed)?,
                flash_hits: self.flash_hits.checked_sub(earlier.flash_hits)?,
                misses: self.misses.checked_sub(earlier.misses)?,
                delay_misses: (self.delay_misses - earlier.delay_misses).max(0.0),
                ..self
            })
        };
        difference().map_or(self, Self::summed)
    }
}

/// One tenant's settings, holdings and reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TenantStatus {
    /// Its configured name, or one made from its cgroup.
    pub name: String,
    /// Whether it is in the configuration.
    pub configured: bool,
    /// Its configured cgroup.
    pub cgroup: Option<String>,
    /// Its claim beside the others'.
    pub weight: f64,
    /// Its replacement policy.
    pub replacement: String,
    /// Whether all its clients are trusted with the direct path.
    pub direct: bool,
    /// How many clients it has.
    pub clients: u64,
    /// Whether it claims a share: it has a client, or had one within the grace period.
    pub active: bool,
    /// The DRAM that it is entitled to.
    pub share_bytes: u64,
    /// The DRAM that it pays for: each block that it holds, divided by that block's holders.
    pub charged_bytes: u64,
    /// The blocks that it holds, at their full size.
    pub held_bytes: u64,
    /// Those of them that others hold too.
    pub shared_bytes: u64,
    /// Those of them that it has pinned.
    pub pinned_bytes: u64,
    /// The flash that it is entitled to.
    pub flash_share_bytes: u64,
    /// The flash that it pays for.
    pub flash_charged_bytes: u64,
    /// Its reads.
    #[serde(flatten)]
    pub counts: Counts,
    /// Those of its hits that took the direct path.
    pub direct_hits: u64,
    /// Those of them that found their log full, and so never reached the replacement policy.
    pub unlogged_hits: u64,
    /// An estimate of its hit ratio alone in its share, under LRU. Null with no reads or no share.
    pub alone_hit_ratio: Option<f64>,
    /// The part of a miss that `opus` makes each of its hits wait.
    pub tax: f64,
    /// Whether `elastic` has any of its files on the block list.
    pub suspected: bool,
    /// How long its reads waited in the daemon.
    pub latency: Latencies,
}

/// The waits of the reads that were not hits.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latencies {
    /// Delayed reads.
    pub delayed: Percentiles,
    /// Reads from flash.
    pub flash_hit: Percentiles,
    /// Reads from the origin.
    pub miss: Percentiles,
}

/// A distribution of times. All zero when nothing was timed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Percentiles {
    /// How many were timed.
    pub count: u64,
    /// Their mean.
    pub mean_ns: u64,
    /// Their sum.
    pub sum_ns: u64,
    /// Their median.
    pub p50_ns: u64,
    /// Their 90th percentile.
    pub p90_ns: u64,
    /// Their 99th percentile.
    pub p99_ns: u64,
    /// The longest.
    pub max_ns: u64,
}

/// How many of one tenant's blocks another's reads, or its own, pushed out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Eviction {
    /// The tenant that needed room.
    pub by: String,
    /// The tenant that gave it up.
    pub of: String,
    /// How many holdings ended.
    pub blocks: u64,
}

/// One file's cached blocks and reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FileStatus {
    /// Its name when it was last opened.
    pub path: String,
    /// Its length.
    pub bytes: u64,
    /// How many handles clients have on it.
    pub handles: u64,
    /// How much of it is in DRAM.
    pub cached_bytes: u64,
    /// How much of that has more than one holder.
    pub shared_bytes: u64,
    /// What each holder pays for it.
    pub charged_bytes: BTreeMap<String, u64>,
    /// The tenants that have pinned it.
    pub pinned_by: Vec<String>,
    /// Its reads, by all tenants.
    #[serde(flatten)]
    pub counts: Counts,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delayed_read_counts_as_the_part_of_a_miss_that_it_waited() {
        let counts = Counts {
            hits: 4,
            delayed: 2,
            flash_hits: 1,
            misses: 3,
            delay_misses: 1.0,
            ..Counts::default()
        }
        .summed();
        assert_eq!((counts.reads, counts.effective_hit_ratio), (10, 0.5));
        let twice = counts.plus(counts);
        assert_eq!((twice.reads, twice.effective_hit_ratio), (20, 0.5));
        assert_eq!(twice.since(counts), counts);
        assert_eq!(counts.since(twice), counts, "a reset came between");
        assert_eq!(Counts::default().summed().effective_hit_ratio, 0.0);
    }
}
