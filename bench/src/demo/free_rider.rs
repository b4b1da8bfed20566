//! Figure 3 of the FairRide paper, on a real daemon.

use anyhow::{Result, ensure};
use frcache::File;
use frcache_operator::Counts;
use frcache_policy::Sharing;

use crate::BLOCK_BYTES;
use crate::daemon::{Daemon, Lab};
use crate::measure::{cpu, progress};
use crate::scratch::DataFile;
use crate::table::{self, Table};

pub const TITLE: &str = "A free rider: two tenants each read a common file and one of their own, and two of the three fit.\n   \
    To cheat, the rider reads its own file needlessly, which leaves the other to pay for the common one";

const FILE_BLOCKS: u64 = 100;
const NAMES: [&str; 2] = ["honest", "rider"];

/// In each round, how many blocks a tenant reads of the common file, of its own, and to cheat.
const COMMON_READS: usize = 200;
const OWN_READS: usize = 100;
const SPURIOUS_READS: usize = 500;

/// The rounds in which frequencies settle, and those that are counted.
const ROUNDS: [usize; 2] = [20, 20];

#[derive(serde::Serialize)]
pub struct Outcome {
    sharing: &'static str,
    /// The effective hit ratios of the honest tenant and the rider, over their real reads.
    when_honest: [f64; 2],
    when_cheating: [f64; 2],
}

pub fn measure(lab: &Lab) -> Result<[Outcome; 2]> {
    let _progress = progress("running both tenants, honestly and not");
    let file = |name| lab.scratch.file(name, FILE_BLOCKS * BLOCK_BYTES);
    let files = [file("common")?, file(NAMES[0])?, file(NAMES[1])?];
    let under = |sharing: Sharing| {
        anyhow::Ok(Outcome {
            sharing: sharing.name(),
            when_honest: hit_ratios(lab, &files, sharing, 0)?,
            when_cheating: hit_ratios(lab, &files, sharing, SPURIOUS_READS)?,
        })
    };
    Ok([under(Sharing::MaxMin)?, under(Sharing::FairRide)?])
}

/// A tenant's handle on a file.
type Open<'a> = (File, &'a DataFile);

fn hit_ratios(
    lab: &Lab,
    files: &[DataFile; 3],
    sharing: Sharing,
    spurious: usize,
) -> Result<[f64; 2]> {
    let daemon = lab.daemon(
        2 * FILE_BLOCKS * BLOCK_BYTES,
        &["--sharing", sharing.name(), "--replacement", "lfu"],
    )?;
    let _pinned = cpu::pin(0)?;
    let open = |tenant: usize| {
        let client = daemon.connect_counted(NAMES[tenant])?;
        let (common, own) = (&files[0], &files[1 + tenant]);
        anyhow::Ok([
            (client.open(common.path())?, common),
            (client.open(own.path())?, own),
        ])
    };
    let tenants = [open(0)?, open(1)?];
    let mut real: Vec<&Open> = (tenants.iter())
        .flat_map(|[common, own]| [common; COMMON_READS].into_iter().chain([own; OWN_READS]))
        .collect();
    let cheats = vec![&tenants[1][1]; spurious];

    // The status cannot tell a spurious read from a real one, so it is taken between the two kinds.
    let (mut rng, mut totals) = (fastrand::Rng::with_seed(1), [Counts::default(); 2]);
    for round in 0..ROUNDS[0] + ROUNDS[1] {
        read_blocks(&cheats, &mut rng)?;
        rng.shuffle(&mut real);
        let before = counts(&daemon)?;
        read_blocks(&real, &mut rng)?;
        if round >= ROUNDS[0] {
            let after = counts(&daemon)?;
            totals = [0, 1].map(|tenant| totals[tenant].plus(after[tenant].since(before[tenant])));
        }
    }
    let reads = (ROUNDS[1] * (COMMON_READS + OWN_READS)) as u64;
    ensure!(
        totals.iter().all(|counts| counts.reads >= reads / 10 * 9),
        "the daemon stalled, and too many reads went to the files"
    );
    Ok(totals.map(|counts| counts.effective_hit_ratio))
}

fn counts(daemon: &Daemon) -> Result<[Counts; 2]> {
    Ok([
        daemon.tenant(NAMES[0])?.counts,
        daemon.tenant(NAMES[1])?.counts,
    ])
}

/// Reads a random block of each of `files`, in order.
fn read_blocks(files: &[&Open], rng: &mut fastrand::Rng) -> Result<()> {
    let mut block = [0; BLOCK_BYTES as usize];
    for (file, data) in files {
        let offset = rng.u64(..FILE_BLOCKS) * BLOCK_BYTES;
        ensure!(
            file.read_at(&mut block, offset)? == block.len(),
            "a read at offset {offset} was short"
        );
        data.check(offset, &block)?;
    }
    Ok(())
}

pub fn describe(outcomes: &[Outcome; 2]) -> String {
    let mut table = Table::new([
        "sharing",
        "the rider is",
        "rider's hits",
        "other tenant's hits",
    ]);
    for outcome in outcomes {
        for (conduct, [other, rider]) in [
            ("honest", outcome.when_honest),
            ("cheating", outcome.when_cheating),
        ] {
            table.row([
                outcome.sharing.into(),
                conduct.into(),
                table::percent(rider),
                table::percent(other),
            ]);
        }
    }
    let [first, second] = outcomes.each_ref().map(|outcome| {
        let points = 100.0 * (outcome.when_cheating[1] - outcome.when_honest[1]);
        let verb = if points > 0.0 { "gains" } else { "loses" };
        format!(
            "{verb} {:.0} points under {}",
            points.abs(),
            outcome.sharing
        )
    });
    format!(
        "{table}\nBy cheating, the rider {first} and {second}.\nA delayed hit counts as the part of a miss that it waited."
    )
}
