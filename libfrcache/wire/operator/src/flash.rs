//! The flash tier's part of the status.

use serde::{Deserialize, Serialize};

/// The state of the flash tier.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FlashStatus {
    /// The file, device or transport id.
    pub path: String,
    /// How it is reached.
    pub engine: String,
    /// `in-service`, `degraded` or `out-of-service`.
    pub state: String,
    /// Why it is not in service.
    pub fault: Option<String>,
    /// How much it can cache.
    pub bytes: u64,
    /// How much is cached.
    pub used_bytes: u64,
    /// How much is waiting in DRAM to be written.
    pub staged_bytes: u64,
    /// How much was found on it at the start.
    pub restored_bytes: u64,
    /// The DRAM that its index and buffers take.
    pub memory_bytes: u64,
    /// The most that is written to it, in bytes a second.
    pub write_budget: u64,
    /// The measured time of a read.
    pub latency_ns: u64,
    /// The measured rate of reads, in bytes a second.
    pub bandwidth: u64,
    /// Whether the origin is as fast, so that the tier gains nothing.
    pub origin_no_slower: bool,
    /// How often its index has been saved.
    pub checkpoints: u64,
    /// What it has done.
    pub counters: FlashCounters,
}

impl FlashStatus {
    /// Every worker uses the device.
    pub const IN_SERVICE: &str = "in-service";
    /// Some workers have given it up.
    pub const DEGRADED: &str = "degraded";
    /// All have, and every miss goes to the origin until the daemon restarts.
    pub const OUT_OF_SERVICE: &str = "out-of-service";

    /// Combines the tiers of two workers.
    pub fn merge(mut self, other: Self) -> Self {
        if self.state != other.state {
            self.state = Self::DEGRADED.into();
        }
        self.fault = self.fault.or(other.fault);
        self.bytes += other.bytes;
        self.used_bytes += other.used_bytes;
        self.staged_bytes += other.staged_bytes;
        self.restored_bytes += other.restored_bytes;
        self.memory_bytes += other.memory_bytes;
        self.write_budget += other.write_budget;
        self.counters += other.counters;
        self
    }
}

/// What the flash tier has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FlashCounters {
    /// Blocks served.
    pub hits: u64,
    /// Blocks that failed their checksum, and so were misses.
    pub bad_blocks: u64,
    /// Reads that the device failed.
    pub read_errors: u64,
    /// Writes that the device failed.
    pub write_errors: u64,
    /// Batches written.
    pub writes: u64,
    /// Their size, with that of the index pages written.
    pub written_bytes: u64,
    /// Blocks taken in.
    pub admitted: u64,
    /// Blocks pushed out.
    pub evicted: u64,
    /// Blocks turned away as part of a scan.
    pub refused_scan: u64,
    /// Blocks turned away by the write budget.
    pub refused_budget: u64,
    /// Blocks turned away because the device was behind.
    pub refused_busy: u64,
}

impl std::ops::AddAssign for FlashCounters {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.bad_blocks += other.bad_blocks;
        self.read_errors += other.read_errors;
        self.write_errors += other.write_errors;
        self.writes += other.writes;
        self.written_bytes += other.written_bytes;
        self.admitted += other.admitted;
        self.evicted += other.evicted;
        self.refused_scan += other.refused_scan;
        self.refused_budget += other.refused_budget;
        self.refused_busy += other.refused_busy;
    }
}
