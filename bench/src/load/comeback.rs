//! A tenant returns to a cache that another has filled, and reads a share's worth of its own data.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::{Args, Report, Row};
use crate::BLOCK_BYTES;
use crate::daemon::Lab;
use crate::measure::Target::AtLeast;
use crate::measure::{Figure, Unit, cpu, median};
use crate::race::{Arena, Driver, End, Handle, Mode, Offsets, Peer, Way};

const DEPTH: usize = 32;
const ROUNDS: usize = 3;

pub fn measure(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    let (filler, own) = (
        lab.scratch.file("filler", args.cache)?,
        lab.scratch.file("own", args.cache / 2)?,
    );
    let offsets = Offsets::each_once(own.bytes(), BLOCK_BYTES);
    let one_pass = |driver: &mut dyn Driver| {
        let _pinned = cpu::pin(0)?;
        let start = Instant::now();
        let reads = driver.lap(
            &mut offsets.cursor(0),
            End::Reads(own.blocks()),
            Mode::Verify,
        )?;
        anyhow::Ok(reads as f64 / start.elapsed().as_secs_f64())
    };
    let arena = Arena::new(lab, &own, &[Peer::UringODirect])?;
    let mut bare = arena.contender(Peer::UringODirect.at_depth(DEPTH), BLOCK_BYTES)?;

    let (mut ours, mut device, mut regained) = (Vec::new(), Vec::new(), f64::INFINITY);
    for _ in 0..ROUNDS {
        let daemon = lab.daemon(args.cache, &[])?;
        let incumbent = Handle::open(&daemon, "incumbent", Way::Ring, &filler)?;
        incumbent.read_all()?;
        ensure!(
            daemon.tenant("incumbent")?.charged_bytes >= args.cache / 100 * 99,
            "the first tenant did not fill the cache"
        );
        let returner = Handle::open(&daemon, "returner", Way::Miss, &own)?;
        ours.push(one_pass(returner.driver(BLOCK_BYTES, DEPTH)?.as_mut())?);
        let status = daemon.tenant("returner")?;
        ensure!(
            status.counts.misses == own.blocks(),
            "{} of {} reads were misses",
            status.counts.misses,
            own.blocks()
        );
        regained = regained.min(status.charged_bytes as f64 / status.share_bytes as f64);
        device.push(one_pass(bare.drivers[0].as_mut())?);
    }

    let (ours, device) = (median(ours), median(device));
    for (name, reads_per_second) in [
        ("a returning tenant", ours),
        ("io_uring with O_DIRECT", device),
    ] {
        report.rows.push(Row {
            name: format!("{name}, {DEPTH} in flight"),
            reads_per_second,
            latency: None,
        });
    }
    report.figures.extend([
        Figure::new(
            "returning tenant: share regained by reading it once",
            regained,
            Unit::Fraction,
            AtLeast(0.99),
        ),
        Figure::new(
            "returning tenant: speed over the device's",
            ours / device,
            Unit::Times,
            AtLeast(0.9),
        ),
    ]);
    Ok(())
}
