//! What the tier tells an operator.

use serde::{Deserialize, Serialize};

/// Whether the device is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// By every worker.
    #[default]
    InService,
    /// Some workers have given it up.
    Degraded,
    /// Every miss goes to the origin until the daemon restarts.
    OutOfService,
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::InService => "in service",
            Self::Degraded => "degraded",
            Self::OutOfService => "out of service",
        })
    }
}

/// What has happened since the start. They count blocks unless they say otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Served.
    pub hits: u64,
    /// Failed their checksum.
    pub bad_blocks: u64,
    /// Read requests that the device failed.
    pub read_errors: u64,
    /// Write requests that the device failed.
    pub write_errors: u64,
    /// Write requests for batches of blocks.
    pub writes: u64,
    /// The length of those, and of the index pages written.
    pub written_bytes: u64,
    /// Taken in.
    pub admitted: u64,
    /// Displaced by others.
    pub evicted: u64,
    /// Turned away, as they would have displaced blocks that were read more.
    pub refused_scan: u64,
    /// Turned away by the write budget.
    pub refused_budget: u64,
    /// Turned away, as the device had not kept up.
    pub refused_busy: u64,
}

impl std::ops::AddAssign for Counters {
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

/// The state of one worker's tier, or of all together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The device, as the operator named it.
    pub path: String,
    /// The engine, and how its queues work.
    pub engine: String,
    /// Whether the device is used.
    pub state: State,
    /// Why it is not.
    pub fault: Option<String>,
    /// The room for blocks.
    pub bytes: u64,
    /// The blocks held.
    pub used_bytes: u64,
    /// The blocks found at the start.
    pub restored_bytes: u64,
    /// The DRAM that the index and the buffers take.
    pub memory_bytes: u64,
    /// Bytes a second.
    pub write_budget: u64,
    /// What a read takes, 0 until measured.
    pub latency_ns: u64,
    /// Bytes read a second while the device is busy, 0 until measured.
    pub bandwidth: u64,
    /// Whether misses are served by their origins as fast as by flash, which then gains nothing.
    pub origin_no_slower: bool,
    /// Checkpoints committed since the start.
    pub checkpoints: u64,
    /// What has happened since the start.
    pub counters: Counters,
}

impl Status {
    /// Combines the tiers of two workers.
    pub fn merge(mut self, other: Self) -> Self {
        if self.state != other.state {
            self.state = State::Degraded;
        }
        self.fault = self.fault.or(other.fault);
        self.bytes += other.bytes;
        self.used_bytes += other.used_bytes;
        self.restored_bytes += other.restored_bytes;
        self.memory_bytes += other.memory_bytes;
        self.write_budget += other.write_budget;
        self.counters += other.counters;
        self
    }
}
