//! fio's io_uring reads, as an outside measure of what the device can do.

use std::io::Read;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::report::Fio;
use crate::measure::{cpu, median, progress};
use crate::race::{Arena, Offsets, Peer, Race};
use crate::scratch::DataFile;
use crate::{BLOCK_BYTES, cleanup};

pub const DEPTH: usize = 32;
const ROUNDS: u32 = 3;

/// Why fio cannot run here.
pub fn obstacle() -> Option<&'static str> {
    let installed = Command::new("fio").arg("--version").output().is_ok();
    if installed {
        Peer::UringODirect.obstacle(true)
    } else {
        Some("it is not installed")
    }
}

/// Misses and fio in turns, on the same file, for `time` each.
pub fn compare(arena: &Arena, data: &DataFile, time: Duration) -> Result<Fio> {
    let _progress = progress("misses and fio");
    let offsets = Offsets::each_once(data.bytes(), BLOCK_BYTES);
    let mut contenders = arena.contenders(&[Peer::Miss.at_depth(DEPTH)], &offsets)?;
    let mut race = Race::new(&offsets, time / ROUNDS);
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        ours.push(race.run(&mut contenders)?[0].reads_per_second);
        theirs.push(reads_per_second(data, DEPTH, time / ROUNDS).context("fio")?);
    }
    Ok(Fio {
        depth: DEPTH,
        fio_reads_per_second: median(theirs),
        miss_reads_per_second: median(ours),
    })
}

/// Random 4 KiB reads of a file by fio, `depth` at a time.
pub fn reads_per_second(data: &DataFile, depth: usize, time: Duration) -> Result<f64> {
    let (folder, name) = data
        .path()
        .parent()
        .zip(data.path().file_name())
        .context("the file has no folder")?;
    let mut command = Command::new("fio");
    // fio gives colons in a path a meaning of its own, so it is told the bare name.
    command
        .current_dir(folder)
        .arg("--name=misses")
        .arg("--filename")
        .arg(name);
    command.args([
        "--readonly",
        "--rw=randread",
        "--direct=1",
        "--ioengine=io_uring",
        "--thread",
    ]);
    command.args([
        "--time_based",
        "--randrepeat=0",
        "--gtod_reduce=1",
        "--output-format=json",
    ]);
    command.args([
        format!("--bs={BLOCK_BYTES}"),
        format!("--iodepth={depth}"),
        format!("--runtime={}ms", time.as_millis().max(10)),
    ]);
    let _pinned = cpu::pin(0)?;
    let mut child = cleanup::spawn(command.stdin(Stdio::null()).stdout(Stdio::piped()))?;
    let mut output = String::new();
    child
        .stdout
        .take()
        .context("it has no output")?
        .read_to_string(&mut output)?;
    let status = child.wait()?;
    ensure!(status.success(), "it failed ({status})");
    // Notes may come before the JSON.
    let report: serde_json::Value = serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?;
    report["jobs"][0]["read"]["iops"]
        .as_f64()
        .filter(|&iops| iops > 0.0)
        .context("it reported no reads")
}
