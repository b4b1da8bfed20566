//! The rows that are about the daemon itself: its timers, its idling and its memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::{Args, Report, Row};
use crate::BLOCK_BYTES;
use crate::daemon::Lab;
use crate::measure::Target::AtMost;
use crate::measure::{Figure, Unit, cpu, machine, progress};
use crate::race::{End, Handle, Mode, Offsets, Way, room_for};
use crate::table;

/// How many reads are delayed for each second that a row is given.
const DELAYS_PER_SECOND: f64 = 10_000.0;
const MAX_DELAYS: u64 = 1 << 16;

const IDLE_CLIENTS: u64 = 100;

pub fn measure(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    if args.wants(Row::Delay) {
        let _progress = progress("delays");
        report.figures.extend(delays(lab, args.seconds)?);
        if cpu::allowed().len() < 2 {
            report
                .notes
                .push("The worker has no core of its own here.".into());
        }
    }
    if args.wants(Row::Idle) {
        let _progress = progress("the idle daemon");
        report.figures.push(idle(lab, args.seconds * 2)?);
    }
    for (row, bytes) in [(Row::Memory, args.large), (Row::MemoryHuge, args.huge)] {
        if !args.wants(row) {
            continue;
        }
        let name = format!("memory beside {} of frames", table::bytes(bytes));
        let _progress = progress(&name);
        match machine::ensure_memory(bytes + bytes / 8) {
            Ok(()) => report.figures.push(Figure::new(
                name,
                overhead(lab, bytes)?,
                Unit::Fraction,
                AtMost(0.04),
            )),
            Err(why) => report.skip(args, &name, why)?,
        }
    }
    Ok(())
}

/// One tenant reads each block of a file that another holds, and so waits half a miss each time.
fn delays(lab: &Lab, time: Duration) -> Result<[Figure; 3]> {
    let blocks = ((time.as_secs_f64() * DELAYS_PER_SECOND) as u64).clamp(256, MAX_DELAYS);
    let data = lab.scratch.file("held", blocks * BLOCK_BYTES)?;
    let daemon = lab.daemon(2 * room_for(data.bytes()), &["--sharing", "fairride"])?;
    let offsets = Offsets::each_once(data.bytes(), BLOCK_BYTES);
    let _pinned = cpu::pin(0)?;
    // The holder reads as the rider will, so that the daemon measures the cost of that kind of miss.
    let tenants = [
        Handle::open(&daemon, "holder", Way::Miss, &data)?,
        Handle::open(&daemon, "rider", Way::Miss, &data)?,
    ];
    for tenant in &tenants {
        tenant.driver(BLOCK_BYTES, 1)?.lap(
            &mut offsets.cursor(0),
            End::Reads(blocks),
            Mode::Verify,
        )?;
    }

    let delayed = daemon.tenant("rider")?.counts.delayed;
    ensure!(
        delayed == blocks,
        "only {delayed} of the rider's {blocks} reads were delayed"
    );
    let workers = daemon.status()?.workers;
    let timed: u64 = workers
        .iter()
        .map(|worker| worker.delay_lateness.count)
        .sum();
    ensure!(
        timed == blocks,
        "the workers timed {timed} of {blocks} delays"
    );
    let worst = workers
        .iter()
        .map(|worker| worker.delay_lateness)
        .max_by_key(|lateness| lateness.p99_ns);
    let worst = worst.context("the daemon has no worker")?;
    let early: u64 = workers.iter().map(|worker| worker.early_delays).sum();
    Ok([
        Figure::new(
            format!("delays that ended early, of {}", table::count(blocks)),
            early as f64,
            Unit::Count,
            AtMost(0.0),
        ),
        Figure::new(
            "delay: lateness at the median",
            worst.p50_ns as f64,
            Unit::Ns,
            AtMost(1e3),
        ),
        Figure::new(
            "delay: lateness at p99",
            worst.p99_ns as f64,
            Unit::Ns,
            AtMost(5e3),
        ),
    ])
}

/// Clients that have each read a file, half of them by the ring, and then do nothing.
fn idle(lab: &Lab, time: Duration) -> Result<Figure> {
    let data = lab.scratch.file("idle", 16 * BLOCK_BYTES)?;
    let daemon = lab.daemon(16 << 20, &[])?;
    let mut clients = Vec::new();
    for way in [Way::Direct, Way::Ring]
        .into_iter()
        .cycle()
        .take(IDLE_CLIENTS as usize)
    {
        let client = Handle::open(&daemon, "idle", way, &data)?;
        client.read_all()?;
        clients.push(client);
    }
    std::thread::sleep(time / 10);
    let (start, before) = (Instant::now(), cpu::time(daemon.pid())?);
    std::thread::sleep(time);
    let used = (cpu::time(daemon.pid())? - before).div_duration_f64(start.elapsed());
    let connected = daemon.tenant("idle")?.clients;
    ensure!(
        connected == IDLE_CLIENTS,
        "{connected} of {IDLE_CLIENTS} idle clients stayed connected"
    );
    let name = format!("idle daemon, {IDLE_CLIENTS} clients: part of a core");
    Ok(Figure::new(name, used, Unit::Fraction, AtMost(0.01)))
}

/// All that the daemon has resident, page tables included, beyond a cache of `dram_bytes`.
///
/// Twice the cache is read through it, so that the histories of evicted blocks fill too. The file is
/// one hole, which costs neither disk nor time.
fn overhead(lab: &Lab, dram_bytes: u64) -> Result<f64> {
    static ZEROS: [u8; 1 << 16] = [0; _];
    let path = lab.scratch.path().join("hole");
    std::fs::File::create(&path)?.set_len(2 * dram_bytes)?;
    let daemon = lab.daemon(dram_bytes, &[])?;
    let client = daemon.connect("filler", |client| client)?;
    let (file, mut buffer) = (client.open(&path)?, vec![0; 1 << 20]);
    let _pinned = cpu::pin(0)?;
    for offset in (0..2 * dram_bytes).step_by(buffer.len()) {
        buffer.fill(1);
        let read = file.read_at(&mut buffer, offset)?;
        let zeros = buffer.chunks(ZEROS.len()).all(|chunk| chunk == ZEROS);
        ensure!(
            read == buffer.len() && zeros,
            "a read of a hole at offset {offset} did not give zeros"
        );
    }
    let dram = daemon.status()?.dram;
    ensure!(
        dram.used_bytes >= dram.bytes / 100 * 99,
        "the cache filled only to {}",
        table::bytes(dram.used_bytes)
    );
    let resident = machine::kib_fields(
        format!("/proc/{}/status", daemon.pid()),
        &["VmRSS", "HugetlbPages", "VmPTE"],
    )?;
    let beside = resident
        .checked_sub(dram.bytes)
        .context("part of the cache is not resident")?;
    Ok(beside as f64 / dram.bytes as f64)
}
