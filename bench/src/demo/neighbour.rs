//! A quiet tenant beside a greedy one, with shares and without.

use anyhow::Result;
use frcache_policy::Sharing;

use crate::BLOCK_BYTES;
use crate::daemon::Lab;
use crate::measure::{cpu, progress};
use crate::race::{End, Handle, Mode, Offsets, Way};
use crate::scratch::DataFile;
use crate::table::{self, Table};
use crate::workload::Pattern;

const CACHE_BYTES: u64 = 16 << 20;
const QUIET_BYTES: u64 = 4 << 20;
const GREEDY_BYTES: u64 = 64 << 20;

/// What the greedy tenant scans for each block that the quiet one reads.
const GREEDY_READ_BYTES: u64 = 64 << 10;

/// Enough turns for the scan to go through the cache twice, and then those that are counted.
const TURNS: [u64; 2] = [2 * CACHE_BYTES / GREEDY_READ_BYTES, 2000];

#[derive(serde::Serialize)]
pub struct Outcome {
    sharing: &'static str,
    quiet_hit_ratio: f64,
    quiet_charged_bytes: u64,
    greedy_charged_bytes: u64,
}

pub fn title() -> String {
    let [quiet, greedy, cache] = [QUIET_BYTES, GREEDY_BYTES, CACHE_BYTES].map(table::bytes);
    format!(
        "A quiet tenant rereads {quiet} while a greedy one scans {greedy}, in a cache of {cache}"
    )
}

pub fn measure(lab: &Lab) -> Result<[Outcome; 2]> {
    let _progress = progress("running both tenants");
    let files = [
        lab.scratch.file("quiet", QUIET_BYTES)?,
        lab.scratch.file("greedy", GREEDY_BYTES)?,
    ];
    Ok([
        under(Sharing::Global, lab, &files)?,
        under(Sharing::FairRide, lab, &files)?,
    ])
}

fn under(sharing: Sharing, lab: &Lab, [quiet, greedy]: &[DataFile; 2]) -> Result<Outcome> {
    let daemon = lab.daemon(
        CACHE_BYTES,
        &["--sharing", sharing.name(), "--replacement", "lru"],
    )?;
    let _pinned = cpu::pin(0)?;
    let quiet = Handle::open(&daemon, "quiet", Way::Ring, quiet)?;
    let greedy = Handle::open(&daemon, "greedy", Way::Ring, greedy)?;
    quiet.read_all()?;

    let offsets = [
        Offsets::draw(Pattern::Uniform, QUIET_BYTES, BLOCK_BYTES),
        Offsets::draw(Pattern::Scan, GREEDY_BYTES, GREEDY_READ_BYTES),
    ];
    let mut tenants = [
        (quiet.driver(BLOCK_BYTES, 1)?, offsets[0].cursor(0)),
        (greedy.driver(GREEDY_READ_BYTES, 1)?, offsets[1].cursor(0)),
    ];
    let mut take_turns = |turns| {
        for _ in 0..turns {
            for (driver, cursor) in &mut tenants {
                driver.lap(cursor, End::Reads(1), Mode::Verify)?;
            }
        }
        daemon.tenant("quiet")
    };
    let (before, after) = (take_turns(TURNS[0])?, take_turns(TURNS[1])?);
    let counts = after.counts.since(before.counts);
    anyhow::ensure!(
        counts.reads >= TURNS[1] / 10 * 9,
        "the daemon served {} of the quiet tenant's {} reads",
        counts.reads,
        TURNS[1]
    );
    Ok(Outcome {
        sharing: sharing.name(),
        quiet_hit_ratio: counts.effective_hit_ratio,
        quiet_charged_bytes: after.charged_bytes,
        greedy_charged_bytes: daemon.tenant("greedy")?.charged_bytes,
    })
}

pub fn describe(outcomes: &[Outcome; 2]) -> String {
    let mut table = Table::new([
        "sharing",
        "quiet tenant's hits",
        "its charge",
        "greedy tenant's charge",
    ]);
    for outcome in outcomes {
        let charges = [outcome.quiet_charged_bytes, outcome.greedy_charged_bytes].map(table::bytes);
        table.row(
            [
                outcome.sharing.into(),
                table::percent(outcome.quiet_hit_ratio),
            ]
            .into_iter()
            .chain(charges),
        );
    }
    let [pooled, fair] = outcomes
        .each_ref()
        .map(|outcome| table::percent(outcome.quiet_hit_ratio));
    format!(
        "{table}\nIn one pool, like the page cache, the quiet tenant is left {pooled} hits. With a share it keeps {fair}.\n"
    )
}
