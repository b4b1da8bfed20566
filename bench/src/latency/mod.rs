//! `frcache-bench latency`: each way through frcache beside its baseline, and the daemon's own costs.

mod daemon_costs;
mod reads;

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use crate::daemon::{Lab, Site};
use crate::measure::machine::Machine;
use crate::measure::{Figure, parse_data_size, parse_seconds};
use crate::race::{Entry, Score};
use crate::table::{self, Table};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The rows to measure [default: all]
    #[arg(
        long = "rows",
        alias = "row",
        value_name = "ROW",
        value_enum,
        value_delimiter = ',',
        ignore_case = true
    )]
    rows: Vec<Row>,

    /// How long each path and each baseline reads, in all
    #[arg(long, value_name = "SECONDS", default_value = "1.5", value_parser = parse_seconds)]
    seconds: Duration,

    /// The data of the rows for data that fits the processor's cache
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = parse_data_size)]
    small: u64,

    /// The data of the other rows, and the cache of `memory`
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_data_size)]
    large: u64,

    /// The cache of `memory-huge`
    #[arg(long, value_name = "SIZE", default_value = "10G", value_parser = parse_data_size)]
    huge: u64,

    #[command(flatten)]
    site: Site,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Row {
    /// Direct hits in the large data
    Direct,
    /// Direct hits in the small data
    DirectSmall,
    /// Hits by the ring, 32 in flight
    RingBatch,
    /// Hits by the ring, one at a time
    Ring,
    /// The same in the small data
    RingSmall,
    /// Misses, beside bare O_DIRECT reads
    Miss,
    /// How late delays end, at the worker
    Delay,
    /// The daemon's CPU time with 100 idle clients
    Idle,
    /// The daemon's memory beside its frames
    Memory,
    /// The same for the huge cache
    MemoryHuge,
}

#[derive(Serialize)]
struct Report {
    machine: Machine,
    reads: Vec<Reads>,
    figures: Vec<Figure>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Reads {
    data_bytes: u64,
    #[serde(flatten)]
    entry: Entry,
    #[serde(flatten)]
    score: Score,
}

impl Args {
    fn wants(&self, row: Row) -> bool {
        self.rows.is_empty() || self.rows.contains(&row)
    }
}

impl Report {
    /// Passes over a row that cannot be measured here, unless it was asked for by name.
    fn skip(&mut self, args: &Args, row: &str, why: impl std::fmt::Display) -> Result<()> {
        anyhow::ensure!(args.rows.is_empty(), "cannot measure {row}: {why}");
        self.notes.push(format!("Skipped {row}: {why}."));
        Ok(())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let lab: Lab = args.site.open()?;
    let mut report = Report {
        machine: Machine::this(),
        reads: Vec::new(),
        figures: Vec::new(),
        notes: Vec::new(),
    };
    reads::measure(args, &lab, &mut report)?;
    daemon_costs::measure(args, &lab, &mut report)?;
    report.notes.dedup();
    if args.json {
        return table::print_json(&report);
    }

    table::print(format!("{}\n", report.machine))?;
    let mut table = Table::new(
        ["uniform 4 KiB reads", "data"]
            .into_iter()
            .chain(Score::TITLES),
    );
    for Reads {
        data_bytes,
        entry,
        score,
    } in &report.reads
    {
        table.row(
            [entry.to_string(), table::bytes(*data_bytes)]
                .into_iter()
                .chain(score.cells()),
        );
    }
    if !table.is_empty() {
        table::print(table)?;
    }
    table::print(Figure::table(&report.figures))?;
    Ok(report.notes.iter().try_for_each(table::print)?)
}
