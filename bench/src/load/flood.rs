//! A quiet tenant's latency on the ring, while another floods the same worker.
//!
//! One thread plays both: it fills the flooder's queue, and at once times one read of the quiet
//! tenant's. So each such read meets a full queue, and no third core is needed to keep the scheduler
//! out of the figure.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::{Args, Report, Row};
use crate::BLOCK_BYTES;
use crate::daemon::Lab;
use crate::measure::{Figure, Latencies, Target, Unit, cpu};
use crate::race::{End, Handle, Mode, Offsets, Way};
use crate::workload::Pattern;

const FLOOD_DEPTH: usize = 128;
const ROUNDS: u32 = 5;

/// What is gathered of the quiet tenant in one company.
#[derive(Default)]
struct Record {
    latencies: Latencies,
    reads: u64,
    flood_reads: u64,
    seconds: f64,
}

pub fn measure(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    let file = |name, bytes| lab.scratch.file(name, bytes);
    let (own, hot, cold) = (
        file("quiet", args.cache / 8)?,
        file("hot", args.cache / 8)?,
        file("cold", 2 * args.cache)?,
    );
    let daemon = lab.daemon(args.cache, &["--replacement", "lru", "--workers", "1"])?;
    let quiet = Handle::open(&daemon, "quiet", Way::Ring, &own)?;
    let hitter = Handle::open(&daemon, "hitter", Way::Ring, &hot)?;
    let misser = Handle::open(&daemon, "misser", Way::Miss, &cold)?;
    quiet.read_all()?;
    hitter.read_all()?;

    let (cached, uncached) = (
        Offsets::draw(Pattern::Uniform, own.bytes(), BLOCK_BYTES),
        Offsets::each_once(cold.bytes(), BLOCK_BYTES),
    );
    let (mut reader, mut cursor) = (quiet.driver(BLOCK_BYTES, 1)?, cached.cursor(0));
    let mut floods = [
        None,
        Some((hitter.queued(BLOCK_BYTES, FLOOD_DEPTH)?, cached.cursor(0))),
        Some((misser.queued(BLOCK_BYTES, FLOOD_DEPTH)?, uncached.cursor(0))),
    ];
    let counts = || {
        anyhow::Ok([
            daemon.tenant("quiet")?.counts,
            daemon.tenant("hitter")?.counts,
            daemon.tenant("misser")?.counts,
        ])
    };
    let (before, mut records) = (counts()?, <[Record; 3]>::default());
    let _pinned = cpu::pin(0)?;
    for _ in 0..ROUNDS {
        for (flood, record) in floods.iter_mut().zip(&mut records) {
            let start = Instant::now();
            loop {
                if let Some((flood, offsets)) = flood {
                    while flood.reap(false, &mut Mode::Plain)? {}
                    record.flood_reads += flood.fill(offsets, u64::MAX, &Mode::Plain)?;
                    // Looking for a completion starts what was queued.
                    flood.reap(false, &mut Mode::Plain)?;
                }
                record.reads += reader.lap(
                    &mut cursor,
                    End::Reads(1),
                    Mode::Timed(&mut record.latencies),
                )?;
                if start.elapsed() >= args.seconds / ROUNDS {
                    break;
                }
            }
            flood
                .as_mut()
                .map_or(Ok(()), |(flood, _)| flood.drain(&mut Mode::Verify))?;
            record.seconds += start.elapsed().as_secs_f64();
        }
    }

    let after = counts()?;
    let [own, hot, cold] = [0, 1, 2].map(|tenant| after[tenant].since(before[tenant]));
    let quiet_reads: u64 = records.iter().map(|record| record.reads).sum();
    ensure!(
        own.hits == quiet_reads,
        "only {} of the quiet tenant's {quiet_reads} reads were hits",
        own.hits
    );
    ensure!(
        hot.hits == records[1].flood_reads,
        "the flood of hits was not all hits"
    );
    ensure!(
        cold.misses >= records[2].flood_reads / 10 * 9,
        "the flood of misses was not all misses"
    );
    describe(&records, report);
    Ok(())
}

fn describe(records: &[Record; 3], report: &mut Report) {
    let alone = records[0].latencies.percentiles();
    for (record, flood) in records.iter().zip([None, Some("hits"), Some("misses")]) {
        let latency = record.latencies.percentiles();
        report.rows.push(Row {
            name: flood.map_or("ring, quiet tenant alone".into(), |flood| {
                format!("ring, quiet tenant beside {flood}")
            }),
            reads_per_second: record.reads as f64 / record.seconds,
            latency: Some(latency),
        });
        if let Some(flood) = flood {
            let name = format!("the flood of {flood}, {FLOOD_DEPTH} in flight");
            report.rows.push(Row {
                name,
                reads_per_second: record.flood_reads as f64 / record.seconds,
                latency: None,
            });
            let name = format!("quiet tenant beside a flood of {flood}: p99 over alone");
            report.figures.push(Figure::new(
                name,
                latency.p99_ns as f64 / alone.p99_ns as f64,
                Unit::Times,
                Target::AtMost(2.0),
            ));
        }
    }
}
