//! `frcache-bench peers`: the same work on frcache and on all that a user might pick instead.

mod figures;
pub mod fio;
mod plots;
mod report;
mod session;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::BLOCK_BYTES;
use crate::daemon::Site;
use crate::measure::{parse_data_size, parse_seconds};
use crate::race::{Entry, Peer};
use crate::workload::Pattern;

/// Data of a size that only the scaling figure needs, and the peers that it needs there.
const HUGE_BYTES: u64 = 10 << 30;
const HUGE_PEERS: [Peer; 3] = [Peer::Direct, Peer::Ring, Peer::Copy];

const SMALL_BYTES: u64 = 16 << 20;
const LARGE_BYTES: u64 = 1 << 30;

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

    /// Who reads [default: all that can run here]
    #[arg(
        long = "peers",
        alias = "peer",
        value_name = "PEER",
        value_enum,
        value_delimiter = ',',
        ignore_case = true
    )]
    peers: Vec<Peer>,

    /// Sizes of data [default: 16M,1G, and 10G for frcache and the bare copy]
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = parse_data_size)]
    data: Vec<u64>,

    /// Sizes of a read. With this or --patterns, every pair is run [default: 4K,8K,16K,128K, uniform]
    #[arg(long = "sizes", alias = "size", value_name = "SIZE", value_delimiter = ',', value_parser = read_size)]
    sizes: Vec<u64>,

    /// Orders of reading [default: uniform,zipf,scan, at 4K]
    #[arg(long = "patterns", alias = "pattern", value_name = "PATTERN", value_delimiter = ',', value_parser = pattern)]
    patterns: Vec<Pattern>,

    /// Numbers of reading threads
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1,2", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Vec<u16>,

    /// Numbers of reads in flight on each thread, for the peers that can have several
    #[arg(long = "depths", alias = "depth", value_name = "N", value_delimiter = ',', default_value = "1,32", value_parser = clap::value_parser!(u16).range(1..=128))]
    depths: Vec<u16>,

    /// Reads a second in the open loop
    #[arg(long = "rates", alias = "rate", value_name = "N", value_delimiter = ',', default_value = "100,1000,10000,100000,300000", value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    rates: Vec<u32>,

    /// How long each row reads, in all. The rows behind the figures and those of the open loop get three times as long
    #[arg(long, value_name = "SECONDS", default_value = "0.3", value_parser = parse_seconds)]
    seconds: Duration,

    #[command(flatten)]
    site: Site,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Draw SVG plots in this folder
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Reads of cached data, as fast as they go
    Hits,
    /// Reads from the device, fio's included
    Misses,
    /// Latency at fixed rates
    OpenLoop,
}

fn read_size(text: &str) -> Result<u64> {
    let bytes = frcache_operator::parse_size(text)?;
    ensure!(
        bytes.is_power_of_two() && (BLOCK_BYTES..=1 << 20).contains(&bytes),
        "it must be a power of two from 4K to 1M"
    );
    Ok(bytes)
}

fn pattern(text: &str) -> Result<Pattern, String> {
    match text.parse()? {
        Pattern::Latest(_) => {
            Err("the data does not grow here; choose uniform, zipf or scan".into())
        }
        pattern => Ok(pattern),
    }
}

/// The work of one race.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Work {
    read_bytes: u64,
    pattern: Pattern,
}

impl Work {
    /// The work that the figures are stated for.
    const BASE: Self = Self {
        read_bytes: BLOCK_BYTES,
        pattern: Pattern::Uniform,
    };
}

impl Args {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn works(&self) -> Vec<Work> {
        let work = |read_bytes, pattern| Work {
            read_bytes,
            pattern,
        };
        if self.sizes.is_empty() && self.patterns.is_empty() {
            let sizes = [4, 8, 16, 128].map(|kib| work(kib << 10, Pattern::Uniform));
            let patterns =
                [Pattern::Zipf(0.99), Pattern::Scan].map(|pattern| work(BLOCK_BYTES, pattern));
            return sizes.into_iter().chain(patterns).collect();
        }
        let sizes = if self.sizes.is_empty() {
            &[Work::BASE.read_bytes][..]
        } else {
            &self.sizes
        };
        let patterns = if self.patterns.is_empty() {
            &[Work::BASE.pattern][..]
        } else {
            &self.patterns
        };
        patterns
            .iter()
            .flat_map(|&pattern| sizes.iter().map(move |&size| work(size, pattern)))
            .collect()
    }

    /// Each of `peers` at each number of threads, and at each depth that it can have.
    fn entries(&self, peers: &[Peer]) -> Vec<Entry> {
        let mut entries = Vec::new();
        for &peer in peers {
            for &threads in &self.threads {
                let depths = if peer.has_depth() {
                    &self.depths[..]
                } else {
                    &[1]
                };
                entries.extend(depths.iter().map(|&depth| Entry {
                    peer,
                    threads: threads.into(),
                    depth: depth.into(),
                }));
            }
        }
        entries.sort_by_key(|entry| (entry.threads, entry.peer, entry.depth));
        entries.dedup();
        entries
    }

    fn time_for(&self, work: Work) -> Duration {
        self.seconds * if work == Work::BASE { 3 } else { 1 }
    }
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(folder) = &args.plots {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let mut report = session::measure(args)?;
    report.figures = figures::of(&report);
    report.print(args.json)?;
    args.plots
        .as_deref()
        .map_or(Ok(()), |folder| plots::draw(&report, folder))
}
