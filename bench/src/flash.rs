//! `frcache-bench flash`: flash hits beside fio on the same file, and a restart of a full tier.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use frcache_operator::FlashStatus;
use serde::Serialize;

use crate::BLOCK_BYTES;
use crate::daemon::{Daemon, Lab, Site};
use crate::measure::Target::{AtLeast, AtMost};
use crate::measure::machine::{Machine, kib_fields};
use crate::measure::{Figure, Unit, cpu, median, parse_data_size, parse_seconds, progress};
use crate::peers::fio;
use crate::race::{End, Handle, Mode, Offsets, Way};
use crate::table::{self, Table};

const TENANT: &str = "bench";
const DRAM_BYTES: u64 = 4 << 20;
const ROUNDS: u32 = 5;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What to measure
    #[arg(
        long,
        value_name = "PART",
        value_enum,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "hits,restart"
    )]
    parts: Vec<Part>,

    /// The data that `hits` reads
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_data_size)]
    data: u64,

    /// The tier that `restart` fills
    #[arg(long, value_name = "SIZE", default_value = "10G", value_parser = parse_data_size)]
    tier: u64,

    /// How long frcache and fio each read at each depth
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = parse_seconds)]
    seconds: Duration,

    #[command(flatten)]
    site: Site,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Random 4 KiB flash hits, one and 32 in flight, in turns with fio
    Hits,
    /// The DRAM that a full tier takes, and how soon it serves again
    Restart,
}

#[derive(Serialize)]
struct Report {
    machine: Machine,
    hits: Vec<Hits>,
    figures: Vec<Figure>,
}

#[derive(Serialize)]
struct Hits {
    depth: usize,
    flash_reads_per_second: f64,
    fio_reads_per_second: f64,
}

pub fn run(args: &Args) -> Result<()> {
    let lab = args.site.open()?;
    let mut report = Report {
        machine: Machine::this(),
        hits: Vec::new(),
        figures: Vec::new(),
    };
    if args.parts.contains(&Part::Hits) {
        hits(args, &lab, &mut report)?;
    }
    if args.parts.contains(&Part::Restart) {
        restart(args, &lab, &mut report)?;
    }
    if args.json {
        return table::print_json(&report);
    }

    table::print(format!("{}\n", report.machine))?;
    let mut table = Table::new(["in flight", "flash hits/s", "each", "fio reads/s", "each"]);
    for hits in &report.hits {
        let cells = |rate: f64| [table::count(rate as u64), table::nanos(1e9 / rate)];
        let rates = [hits.flash_reads_per_second, hits.fio_reads_per_second];
        table.row(
            [hits.depth.to_string()]
                .into_iter()
                .chain(rates.into_iter().flat_map(cells)),
        );
    }
    if !table.is_empty() {
        table::print(table)?;
    }
    Ok(table::print(Figure::table(&report.figures))?)
}

fn hits(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    if let Some(why) = fio::obstacle() {
        bail!("cannot run fio, as {why}; use --parts restart");
    }
    ensure!(
        lab.scratch.has_direct_io(),
        "the scratch folder has no O_DIRECT; name another with --scratch"
    );
    ensure!(
        args.data >= 4 * DRAM_BYTES,
        "--data must be at least {}",
        table::bytes(4 * DRAM_BYTES)
    );
    let _progress = progress("flash hits and fio");
    let data = lab.scratch.file("data", args.data)?;
    // Written all through, or fio would be timed on holes.
    let cache = lab.scratch.file("cache", args.data + args.data / 4)?;
    cache.drop_pages()?;
    let daemon = start(lab, cache.path(), &["--flash-format"])?;
    fill(&daemon, data.path(), args.data)?;
    drop(daemon);

    let daemon = start(lab, cache.path(), &[])?;
    let handle = Handle::open(&daemon, TENANT, Way::Miss, &data)?;
    let offsets = Offsets::each_once(args.data, BLOCK_BYTES);
    let (mut cursor, turn, mut reads) = (offsets.cursor(0), args.seconds / ROUNDS, 0);
    for depth in [1, fio::DEPTH] {
        let mut driver = handle.driver(BLOCK_BYTES, depth)?;
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            let pinned = cpu::pin(0)?;
            reads += driver.lap(&mut cursor, End::After(turn / 10), Mode::Verify)?;
            let start = Instant::now();
            let timed = driver.lap(&mut cursor, End::After(turn), Mode::Plain)?;
            ours.push(timed as f64 / start.elapsed().as_secs_f64());
            reads += timed;
            drop(pinned);
            theirs.push(fio::reads_per_second(&cache, depth, turn).context("fio")?);
        }
        let (ours, theirs) = (median(ours), median(theirs));
        report.hits.push(Hits {
            depth,
            flash_reads_per_second: ours,
            fio_reads_per_second: theirs,
        });
        report.figures.push(match depth {
            1 => Figure::new(
                "flash hit: time over fio's, one at a time",
                theirs / ours,
                Unit::Times,
                AtMost(1.15),
            ),
            _ => Figure::new(
                "flash hits: rate over fio's, 32 in flight",
                ours / theirs,
                Unit::Times,
                AtLeast(0.85),
            ),
        });
    }
    let flash_hits = daemon.tenant(TENANT)?.counts.flash_hits;
    ensure!(
        flash_hits >= reads - reads / 100,
        "only {flash_hits} of {reads} reads were flash hits"
    );
    Ok(())
}

fn restart(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    let _progress = progress(format!("filling {} of flash", table::bytes(args.tier)));
    lab.scratch.ensure_room(args.tier)?;
    let (data, cache) = (
        lab.scratch.path().join("holes"),
        lab.scratch.path().join("tier"),
    );
    let memory =
        |daemon: &Daemon| kib_fields(format!("/proc/{}/status", daemon.pid()), &["RssAnon"]);
    let without_flash = memory(&lab.daemon(DRAM_BYTES, &[])?)?;

    let daemon = start(lab, &cache, &["--flash-size", &args.tier.to_string()])?;
    let room = flash_status(&daemon)?.bytes;
    // What the blocks hold makes no difference here, and holes spare the disk a second copy.
    let bytes = room.saturating_sub(room / 100 + DRAM_BYTES) >> 20 << 20;
    ensure!(bytes > DRAM_BYTES, "--tier must be at least 16M");
    File::create(&data)?.set_len(bytes)?;
    fill(&daemon, &data, bytes)?;
    let each = memory(&daemon)?
        .saturating_sub(without_flash)
        .div_ceil(room / BLOCK_BYTES);
    drop(daemon);

    let started = Instant::now();
    let daemon = start(lab, &cache, &[])?;
    let file = daemon.connect_counted(TENANT)?.open(&data)?;
    file.read_at(&mut [0; BLOCK_BYTES as usize], 0)?;
    let elapsed_ns = started.elapsed().as_nanos() as f64;
    let (restored, counts) = (
        flash_status(&daemon)?.restored_bytes,
        daemon.tenant(TENANT)?.counts,
    );
    ensure!(
        restored == bytes && counts.flash_hits == 1,
        "{restored} of {bytes} bytes were restored"
    );

    let size = table::bytes(args.tier);
    report.figures.extend([
        Figure::new(
            format!("{size} tier: bytes of DRAM for each block"),
            each as f64,
            Unit::Count,
            AtMost(32.0),
        ),
        Figure::new(
            format!("{size} tier: from start to the first flash hit"),
            elapsed_ns,
            Unit::Ns,
            AtMost(2e9),
        ),
    ]);
    Ok(())
}

fn start(lab: &Lab, cache: &Path, more: &[&str]) -> Result<Daemon> {
    let cache = cache
        .to_str()
        .context("the scratch folder's name is not UTF-8")?;
    let args = ["--flash", cache, "--set", "flash.write_budget=100G"];
    lab.daemon(DRAM_BYTES, &[&args, more].concat())
}

fn flash_status(daemon: &Daemon) -> Result<FlashStatus> {
    daemon
        .status()?
        .flash
        .context("the daemon has no flash tier")
}

/// Reads a file once, no faster than flash takes it, so that all of it is on flash or in DRAM.
fn fill(daemon: &Daemon, path: &Path, bytes: u64) -> Result<()> {
    let file = daemon.connect_counted(TENANT)?.open(path)?;
    let mut buffer = vec![0; 1 << 20];
    for offset in (0..bytes).step_by(buffer.len()) {
        file.read_at(&mut buffer, offset)?;
        loop {
            let FlashStatus {
                fault,
                staged_bytes,
                ..
            } = flash_status(daemon)?;
            ensure!(
                fault.is_none(),
                "flash has failed: {}",
                fault.unwrap_or_default()
            );
            if staged_bytes <= 2 << 20 {
                break;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }
    Ok(())
}
