//! `frcache-bench load`: what a crowd, a flood and a full cache cost a tenant.

mod comeback;
mod crowd;
mod flood;

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use crate::daemon::Site;
use crate::measure::machine::Machine;
use crate::measure::{Figure, Percentiles, parse_data_size, parse_seconds, progress};
use crate::race::Peer;
use crate::table::{self, Table};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What to measure [default: all]
    #[arg(
        long = "parts",
        alias = "part",
        value_name = "PART",
        value_enum,
        value_delimiter = ',',
        ignore_case = true
    )]
    parts: Vec<Part>,

    /// The tenants of the crowd
    #[arg(long, value_name = "N", default_value_t = 150, value_parser = clap::value_parser!(u32).range(1..=1000))]
    tenants: u32,

    /// Its connections
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    connections: u32,

    /// Its open files, of 64 KiB each
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    files: u32,

    /// The cache in which a tenant is flooded, or comes back
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_data_size)]
    cache: u64,

    /// How long each row reads, in all
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_seconds)]
    seconds: Duration,

    #[command(flatten)]
    site: Site,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Hits among many tenants, connections and open files
    Crowd,
    /// A quiet tenant's ring latency beside a flood of hits or of misses
    Flood,
    /// How fast a tenant regains its share of a full cache
    Comeback,
}

#[derive(Serialize)]
struct Report {
    machine: Machine,
    rows: Vec<Row>,
    figures: Vec<Figure>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    reads_per_second: f64,
    #[serde(flatten)]
    latency: Option<Percentiles>,
}

pub fn run(args: &Args) -> Result<()> {
    anyhow::ensure!(
        args.tenants <= args.connections && args.connections <= args.files,
        "each tenant needs a connection, and each connection a file: see --tenants, --connections and --files"
    );
    let lab = args.site.open()?;
    let mut report = Report {
        machine: Machine::this(),
        rows: Vec::new(),
        figures: Vec::new(),
        notes: Vec::new(),
    };
    let wants = |part| args.parts.is_empty() || args.parts.contains(&part);
    if wants(Part::Crowd) {
        crowd::measure(args, &lab, &mut report)?;
    }
    if wants(Part::Flood) {
        let _progress = progress("a quiet tenant beside a flood");
        flood::measure(args, &lab, &mut report)?;
    }
    if wants(Part::Comeback) {
        let _progress = progress("a tenant's return to a full cache");
        match Peer::UringODirect.obstacle(lab.scratch.has_direct_io()) {
            None => comeback::measure(args, &lab, &mut report)?,
            Some(why) if args.parts.is_empty() => {
                report.notes.push(format!("Skipped comeback: {why}."))
            }
            Some(why) => anyhow::bail!("cannot measure comeback: {why}"),
        }
    }
    if args.json {
        return table::print_json(&report);
    }

    let mut table = Table::new(["uniform 4 KiB reads", "reads/s", "p50", "p99", "p99.9"]);
    for Row {
        name,
        reads_per_second,
        latency,
    } in &report.rows
    {
        let start = [name.clone(), table::count(*reads_per_second as u64)];
        table.row(
            start
                .into_iter()
                .chain(latency.iter().flat_map(Percentiles::cells)),
        );
    }
    table::print(format!(
        "{}\n\n{table}\n{}",
        report.machine,
        Figure::table(&report.figures)
    ))?;
    Ok(report.notes.iter().try_for_each(table::print)?)
}
