//! What a soak did, and whether that was enough to mean anything.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Result, bail, ensure};
use frcache_operator::Status;
use serde::Serialize;

use super::growth::Trend;
use super::ledger::{Books, Tally};
use crate::table;

#[derive(Debug, Default, Serialize)]
pub struct Faults {
    pub daemon_kills: u64,
    pub daemon_clean_exits: u64,
    pub daemon_stops: u64,
    pub client_kills: u64,
    pub client_stops: u64,
    pub share_changes: u64,
    pub flash_damages: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub faults: Faults,
    /// Calls, as the clients counted them.
    pub direct_reads: u64,
    pub ring_reads: u64,
    pub kernel_reads: u64,
    pub writes: u64,
    pub checked_bytes: u64,
    /// Blocks, as the daemons counted them. One that was killed while stopped is left out.
    pub hits: u64,
    pub delayed: u64,
    pub flash_hits: u64,
    pub misses: u64,
    pub bad_flash_blocks: u64,
    /// The longest that a running client took from one step to the next.
    pub longest_wait_seconds: f64,
    pub trends: Vec<Trend>,
}

impl Report {
    pub fn count(&mut self, status: &Status) {
        self.hits += status.total.hits;
        self.delayed += status.total.delayed;
        self.flash_hits += status.total.flash_hits;
        self.misses += status.total.misses;
        self.bad_flash_blocks += (status.flash.as_ref()).map_or(0, |it| it.counters.bad_blocks);
    }

    pub fn tally(&mut self, books: &Books) {
        let sum = |field: fn(&Tally) -> &AtomicU64| {
            (books.tallies.iter().map(|it| field(it).load(SeqCst))).sum()
        };
        self.direct_reads = sum(|tally| &tally.direct);
        self.ring_reads = sum(|tally| &tally.ring);
        self.kernel_reads = sum(|tally| &tally.kernel);
        self.writes = sum(|tally| &tally.writes);
        self.checked_bytes = sum(|tally| &tally.checked_bytes);
    }

    pub fn judge(&self) -> Result<()> {
        if let Some(trend) = self.trends.iter().find(|trend| trend.grew) {
            bail!(
                "{} grew: {} went from at most {} to at least {}",
                trend.process,
                trend.resource,
                trend.early_most,
                trend.late_least
            );
        }
        // Clients that always went to the file would pass every other check.
        let reads = self.direct_reads + self.ring_reads + self.kernel_reads;
        for (what, count, one_in) in [
            ("direct hits", self.direct_reads, 100),
            ("reads by ring", self.ring_reads, 10),
            ("blocks from DRAM", self.hits + self.delayed, 10),
            ("blocks from flash", self.flash_hits, 1000),
        ] {
            ensure!(
                count > reads / one_in,
                "the cache served next to nothing: {count} {what} in {reads} reads"
            );
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let faults = &self.faults;
        writeln!(
            out,
            "{:.0} s with no wrong byte, lost write or hung client\n\
             daemon   {} kills, {} clean exits, {} stops, {} changes of shares\n\
             clients  {} kills, {} stops; the longest wait was {:.1} s\n\
             flash    damaged {} times; {} bad blocks caught\n\
             calls    {} direct reads, {} by ring, {} of the file; {} writes; {} checked\n\
             blocks   {} hits, {} delayed, {} from flash, {} misses\n",
            self.seconds,
            faults.daemon_kills,
            faults.daemon_clean_exits,
            faults.daemon_stops,
            faults.share_changes,
            faults.client_kills,
            faults.client_stops,
            self.longest_wait_seconds,
            faults.flash_damages,
            self.bad_flash_blocks,
            self.direct_reads,
            self.ring_reads,
            self.kernel_reads,
            self.writes,
            table::bytes(self.checked_bytes),
            self.hits,
            self.delayed,
            self.flash_hits,
            self.misses,
        )?;
        write!(out, "{:50}{:>12}{:>12}", "", "most, early", "least, late")?;
        self.trends.iter().try_for_each(|trend| {
            write!(
                out,
                "\n{:30}{:20}{:12}{:12}",
                trend.process, trend.resource, trend.early_most, trend.late_least
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_whose_reads_went_to_the_files_fails() {
        let served = |kernel_reads| Report {
            direct_reads: 300,
            ring_reads: 600,
            kernel_reads,
            hits: 700,
            flash_hits: 50,
            ..Report::default()
        };
        served(100).judge().unwrap();
        let error = served(100_000).judge().unwrap_err();
        assert!(error.to_string().contains("next to nothing"));
    }
}
