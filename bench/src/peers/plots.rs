//! The plots of `peers`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;

use super::Work;
use super::report::{Heat, Paced, Report};
use crate::plot::Plot;
use crate::race::{Entry, Peer, Score};
use crate::table;

/// Draws each plot that the report has rows for.
pub fn draw(report: &Report, folder: &Path) -> Result<()> {
    let save = |name: &str, plot: Option<Plot>| {
        plot.map_or(Ok(()), |plot| plot.save(folder.join(format!("{name}.svg"))))
    };
    let base = || report.hits.iter().filter(|heat| heat.work() == Work::BASE);
    let by_data = |heat: &Heat| table::bytes(heat.data_bytes) + " of data";
    let by_work = |heat: &Heat| format!("{} {}", table::bytes(heat.read_bytes), heat.pattern);
    let throughput =
        |heat: &Heat, score: &Score| score.reads_per_second * heat.read_bytes as f64 / 1e9;

    let title = "Uniform random 4 KiB hits, one thread";
    save(
        "hits",
        bars(
            title,
            "ns a read (lower is better)",
            base(),
            by_data,
            |_, score| score.ns(),
        ),
    )?;
    save(
        "cpu",
        bars(
            title,
            "CPU ns a read, the daemon's included",
            base(),
            by_data,
            |_, score| score.cpu_ns,
        ),
    )?;
    for bytes in report
        .hits
        .iter()
        .map(|heat| heat.data_bytes)
        .collect::<BTreeSet<u64>>()
    {
        let heats = report.hits.iter().filter(|heat| heat.data_bytes == bytes);
        let title = format!("Hits in {}, one thread", table::bytes(bytes));
        save(
            &format!("throughput-{}M", bytes >> 20),
            bars(&title, "GB/s", heats, by_work, throughput),
        )?;
    }
    save(
        "misses",
        bars(
            "Reads from the device, one thread",
            "GB/s",
            report.misses.iter(),
            by_work,
            throughput,
        ),
    )?;
    save("open-loop", open_loop(&report.open_loop))
}

/// A group of bars for each label that the heats have, and in it a bar for each entry on one thread.
fn bars<'a>(
    title: &str,
    y_label: &str,
    heats: impl Iterator<Item = &'a Heat>,
    label: impl Fn(&Heat) -> String,
    height: impl Fn(&Heat, &Score) -> f64,
) -> Option<Plot> {
    let mut groups: Vec<String> = Vec::new();
    let mut series: BTreeMap<Entry, BTreeMap<String, f64>> = BTreeMap::new();
    for heat in heats {
        if !groups.contains(&label(heat)) {
            groups.push(label(heat));
        }
        // io_uring one read at a time is only a slower pread, and a plot has room for ten bars.
        let shown = |entry: Entry| entry.threads == 1 && entry != Peer::Uring.at_depth(1);
        for row in heat.rows.iter().filter(|row| shown(row.entry)) {
            series
                .entry(row.entry)
                .or_default()
                .insert(label(heat), height(heat, &row.score));
        }
    }
    (!series.is_empty()).then(|| {
        series.iter().fold(
            Plot::bars(title, y_label, &groups),
            |plot, (entry, heights)| {
                plot.bar(
                    entry.to_string(),
                    groups
                        .iter()
                        .map(|group| heights.get(group).copied().unwrap_or(f64::NAN)),
                )
            },
        )
    })
}

fn open_loop(rows: &[Paced]) -> Option<Plot> {
    let mut plot = Plot::lines("Latency at fixed rates", "reads a second", "ns")
        .log_x()
        .log_y();
    for peer in rows.iter().map(|row| row.peer).collect::<BTreeSet<Peer>>() {
        let points = |ns: fn(&Paced) -> u64| {
            rows.iter()
                .filter(move |row| row.peer == peer)
                .map(move |row| (f64::from(row.rate), ns(row) as f64))
        };
        plot = plot.line(format!("{peer}, p50"), points(|row| row.latency.p50_ns));
        plot = plot.line(format!("{peer}, p99"), points(|row| row.latency.p99_ns));
    }
    (!rows.is_empty()).then_some(plot)
}
