//! Evidence that the reads went the way that their row says.

use std::time::Duration;

use anyhow::{Result, ensure};
use frcache::Client;
use frcache_operator::Status;
use nix::sys::resource::{UsageWho, getrusage};

use crate::daemon::Daemon;
use crate::measure::cpu;
use crate::table::percent;

/// With fewer of its reads on the named path than this, a figure is refused. A few may stray: on a
/// busy machine the daemon's lease can lapse, and a client then reads the file for a moment.
const MIN_ON_PATH: f64 = 0.95;

/// The unit of `ru_inblock`.
const SECTOR_BYTES: u64 = 512;

/// A way through frcache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// A hit that the client copies itself.
    Direct,
    /// A hit that the worker copies.
    Ring,
    /// A read from the origin.
    Miss,
}

/// Who can tell how a contender's reads were served.
pub enum Witness<'a> {
    /// The kernel, which must have read nothing from a device.
    Memory,
    /// The kernel, which must have read all from a device.
    Device,
    /// The daemon's status, and these clients' own counts.
    Cache(&'a Daemon, Vec<&'a Client>, Way),
}

/// Counters, as they stand or by how much they grew.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    device_bytes: u64,
    calls: u64,
    missed_blocks: u64,
    delayed_blocks: u64,
    unlogged_blocks: u64,
    block_bytes: u64,
}

impl Evidence {
    /// The part of `reads` reads of `read_bytes` that the replacement policy never heard of.
    pub fn unlogged(&self, reads: u64, read_bytes: u64) -> f64 {
        (self.unlogged_blocks * self.block_bytes.min(read_bytes)) as f64
            / (reads * read_bytes) as f64
    }

    /// Adds what happened between `before` and `after`.
    pub fn add(&mut self, before: Self, after: Self) {
        self.device_bytes += after.device_bytes - before.device_bytes;
        self.block_bytes = after.block_bytes;
        self.unlogged_blocks += after.unlogged_blocks - before.unlogged_blocks;
        self.calls += after.calls - before.calls;
        self.missed_blocks += after.missed_blocks - before.missed_blocks;
        self.delayed_blocks += after.delayed_blocks - before.delayed_blocks;
    }
}

impl Witness<'_> {
    /// The counters now.
    pub fn look(&self) -> Result<Evidence> {
        let Self::Cache(daemon, clients, way) = self else {
            let sectors = getrusage(UsageWho::RUSAGE_SELF)?.block_reads();
            return Ok(Evidence {
                device_bytes: sectors as u64 * SECTOR_BYTES,
                ..Evidence::default()
            });
        };
        let Status {
            total: counts,
            tenants,
            block_bytes,
            ..
        } = daemon.status()?;
        let calls = clients.iter().map(|client| match way {
            Way::Direct => client.stats().direct,
            Way::Ring | Way::Miss => client.stats().ring,
        });
        Ok(Evidence {
            device_bytes: 0,
            calls: calls.sum(),
            missed_blocks: counts.misses + counts.flash_hits,
            delayed_blocks: counts.delayed,
            unlogged_blocks: tenants.iter().map(|tenant| tenant.unlogged_hits).sum(),
            block_bytes,
        })
    }

    /// The CPU time of the daemon, if there is one.
    pub fn daemon_time(&self) -> Result<Duration> {
        match self {
            Self::Cache(daemon, ..) => cpu::time(daemon.pid()),
            Self::Memory | Self::Device => Ok(Duration::ZERO),
        }
    }

    /// The part of `reads` reads of `read_bytes` that took the named path. Fails if it is too small.
    pub fn judge(&self, evidence: Evidence, reads: u64, read_bytes: u64) -> Result<f64> {
        let of_bytes = |bytes: u64| bytes as f64 / (reads * read_bytes) as f64;
        let by_client = evidence.calls as f64 / reads as f64;
        let of_blocks = |blocks: u64| of_bytes(blocks * evidence.block_bytes.min(read_bytes));
        let missed = of_blocks(evidence.missed_blocks);
        let hit = 1.0 - missed - of_blocks(evidence.delayed_blocks);
        let (part, path) = match self {
            Self::Memory => (1.0 - of_bytes(evidence.device_bytes), "came from memory"),
            Self::Device => (of_bytes(evidence.device_bytes), "came from a device"),
            Self::Cache(.., Way::Direct) => (by_client.min(hit), "were direct hits"),
            Self::Cache(.., Way::Ring) => (by_client.min(hit), "were hits on the ring"),
            Self::Cache(.., Way::Miss) => (by_client.min(missed), "were misses in the daemon"),
        };
        let part = part.clamp(0.0, 1.0);
        ensure!(
            part >= MIN_ON_PATH,
            "only {} of the reads {path}",
            percent(part)
        );
        Ok(part)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_from_the_wrong_place_are_refused() {
        let from_device = Evidence {
            device_bytes: 10 * 4096,
            ..Evidence::default()
        };
        assert_eq!(Witness::Device.judge(from_device, 10, 4096).unwrap(), 1.0);
        assert!(Witness::Device.judge(from_device, 20, 4096).is_err());
        assert!(Witness::Memory.judge(from_device, 100, 4096).is_err());
    }
}
