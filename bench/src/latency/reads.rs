//! The rows that race a path through frcache against the kernel's.

use anyhow::Result;

use super::{Args, Reads, Report, Row};
use crate::BLOCK_BYTES;
use crate::daemon::Lab;
use crate::measure::Target::{self, AtLeast, AtMost};
use crate::measure::{Figure, Unit, machine, progress};
use crate::race::{Arena, Entry, Offsets, Peer, memory_needed};
use crate::scratch::DataFile;
use crate::table;
use crate::workload::Pattern;

/// A row: its path, and the target. A lower bound is on speed, and an upper bound on time.
struct Comparison(Row, &'static str, Entry, Target);

pub fn measure(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    let (direct, ring) = (Peer::Direct.at_depth(1), Peer::Ring.at_depth(1));
    let small = [
        Comparison(Row::DirectSmall, "direct hit", direct, AtLeast(4.0)),
        Comparison(
            Row::RingSmall,
            "ring hit, one at a time",
            ring,
            AtMost(1.25),
        ),
    ];
    let large = [
        Comparison(Row::Direct, "direct hit", direct, AtLeast(2.0)),
        Comparison(
            Row::RingBatch,
            "ring hit, 32 in flight",
            Peer::Ring.at_depth(32),
            AtLeast(2.0),
        ),
        Comparison(Row::Ring, "ring hit, one at a time", ring, AtMost(1.25)),
    ];
    let miss = [Comparison(
        Row::Miss,
        "miss",
        Peer::Miss.at_depth(1),
        AtMost(1.15),
    )];

    let mut data: Option<DataFile> = None;
    for (bytes, rows, baseline) in [
        (args.small, &small[..], Peer::Pread),
        (args.large, &large[..], Peer::Pread),
        (args.large, &miss[..], Peer::ODirect),
    ] {
        let rows: Vec<&Comparison> = rows.iter().filter(|row| args.wants(row.0)).collect();
        let Some(first) = rows.first() else { continue };
        let what = format!("{} in {}", first.1, table::bytes(bytes));
        if let Some(why) = baseline.obstacle(lab.scratch.has_direct_io()) {
            report.skip(args, &what, why)?;
        } else if let Err(why) =
            machine::ensure_memory(memory_needed(&[first.2.peer, baseline], bytes))
        {
            report.skip(args, &what, why)?;
        } else {
            let _progress = progress(format!("{baseline} and frcache on {}", table::bytes(bytes)));
            let file = match data.take().filter(|data| data.bytes() == bytes) {
                Some(data) => data,
                None => lab.scratch.file("data", bytes)?,
            };
            compare(args, lab, data.insert(file), &rows, baseline, report)?;
        }
    }
    Ok(())
}

fn compare(
    args: &Args,
    lab: &Lab,
    data: &DataFile,
    rows: &[&Comparison],
    baseline: Peer,
    report: &mut Report,
) -> Result<()> {
    let entries: Vec<Entry> = rows
        .iter()
        .map(|row| row.2)
        .chain([baseline.at_depth(1)])
        .collect();
    let peers: Vec<Peer> = entries.iter().map(|entry| entry.peer).collect();
    let arena = Arena::new(lab, data, &peers)?;
    let offsets = match baseline {
        Peer::ODirect => Offsets::each_once(data.bytes(), BLOCK_BYTES),
        _ => Offsets::draw(Pattern::Uniform, data.bytes(), BLOCK_BYTES),
    };
    let scores = arena.race(&entries, &offsets, args.seconds)?;

    for (Comparison(_, name, _, target), score) in rows.iter().zip(&scores) {
        let speed = score.speed_over(&scores[rows.len()]);
        let (what, value) = match target {
            AtLeast(_) => ("speed", speed),
            AtMost(_) => ("time", speed.recip()),
        };
        let name = format!(
            "{name}, {}: {what} over {baseline}'s",
            table::bytes(data.bytes())
        );
        report
            .figures
            .push(Figure::new(name, value, Unit::Times, *target));
    }
    let data_bytes = data.bytes();
    let caveats = entries
        .iter()
        .zip(&scores)
        .filter_map(|(&entry, score)| score.caveat(entry));
    report
        .notes
        .extend(caveats.map(|caveat| format!("In {}, {caveat}", table::bytes(data_bytes))));
    report
        .reads
        .extend(entries.into_iter().zip(scores).map(|(entry, score)| Reads {
            data_bytes,
            entry,
            score,
        }));
    report.notes.extend(arena.notes);
    Ok(())
}
