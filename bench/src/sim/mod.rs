//! `frcache-bench sim`: the daemon's policy code on a trace or a generated workload, with no I/O.

mod blocking;
mod cluster;
pub(crate) mod counts;
pub(crate) mod input;
mod run;
pub(crate) mod settings;
pub mod vcg;

use std::fmt::Display;
use std::str::FromStr;
use std::sync::mpsc;
use std::time::Instant;

use anyhow::{Result, ensure};
use frcache_policy::{Replacement, Sharing};

pub use blocking::Blocking;
pub use cluster::{Cluster, Enforcement};
pub use counts::Served;

use crate::measure::machine;
use crate::table::{self, Table};
use counts::Counts;
use input::{Chunk, Input};
use run::{Policy, Report, Run};

/// About what the accounts take for each block of capacity.
const BYTES_PER_BLOCK: u64 = 100;

/// With more tenants than this, policies side by side show the worst and the best of them.
const MAX_TENANT_COLUMNS: usize = 8;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: input::Args,

    #[command(flatten)]
    cache: settings::Settings,

    /// Sharing policies, with commas between, or `all`; also `blocking` and `vcg`, for comparison
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = Sharing::default().name(), value_parser = one_or_all::<Policy>)]
    sharing: Vec<Choice<Policy>>,

    /// Replacement policies, with commas between, or `all`
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = Replacement::default().name(), value_parser = one_or_all::<Replacement>)]
    replacement: Vec<Choice<Replacement>>,

    /// Leave this many real reads at the start out of the counts
    #[arg(long, value_name = "READS", default_value_t = 0)]
    warm_up: u64,

    /// Spread the blocks and the cache over this many nodes
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=4096))]
    nodes: u32,

    /// Where the nodes enforce shares
    #[arg(
        long,
        value_enum,
        default_value_t,
        ignore_case = true,
        requires = "nodes"
    )]
    enforcement: Enforcement,

    /// Under `blocking`, how many times a cheater asks for a block before it gives up
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    attempts: u32,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Say on the standard error how fast the simulation ran
    #[arg(long)]
    time: bool,
}

#[derive(Clone, Copy, Debug)]
enum Choice<T> {
    One(T),
    All,
}

fn one_or_all<T: FromStr<Err: Display>>(name: &str) -> Result<Choice<T>, String> {
    if name.trim().eq_ignore_ascii_case("all") {
        return Ok(Choice::All);
    }
    name.parse()
        .map(Choice::One)
        .map_err(|error| format!("{error}, or all"))
}

fn expand<T: Copy>(choices: &[Choice<T>], all: &[T]) -> Vec<T> {
    let each = choices.iter().flat_map(|choice| match choice {
        Choice::One(one) => std::slice::from_ref(one),
        Choice::All => all,
    });
    each.copied().collect()
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let policies = expand(&args.sharing, &Sharing::ALL.map(Policy::Daemon));
    let replacements = expand(&args.replacement, &Replacement::ALL);
    ensure!(
        args.nodes <= args.cache.blocks,
        "--nodes is more than --blocks, and each node needs a block"
    );
    let caches = (policies.len() * replacements.len()) as u64;
    machine::ensure_memory(caches * u64::from(args.cache.blocks) * BYTES_PER_BLOCK)?;

    let started = Instant::now();
    let mut input = args.input.open("simulating")?;
    let mut runs = Vec::new();
    for &policy in &policies {
        for &replacement in &replacements {
            runs.push(Run::new(args, policy, replacement)?);
        }
    }
    let played = play(&mut input, &mut runs)? * caches;
    let seconds = started.elapsed().as_secs_f64();

    args.cache.ensure_tenants_are_among(input.tenants())?;
    let reports: Vec<Report> = runs.iter().map(|run| run.report(input.tenants())).collect();
    ensure!(
        Counts::total(&reports[0].tenants).reads > 0,
        "no real read is left to count after the warm-up"
    );
    input.report_omissions();
    if args.time {
        let rate = played as f64 / seconds / 1e6;
        eprintln!(
            "{} reads in {seconds:.2} s: {rate:.1} million a second",
            table::count(played)
        );
    }
    match (&reports[..], args.json) {
        ([only], true) => table::print_json(only),
        (_, true) => table::print_json(&serde_json::json!({ "runs": reports })),
        ([only], false) => {
            let blocks = table::count(only.blocks.into());
            table::print(format!(
                "{} with {}, {blocks} blocks\n",
                only.sharing, only.replacement
            ))?;
            Ok(table::print(
                Counts::table(&only.tenants).to_string().trim_end(),
            )?)
        }
        (_, false) => {
            table::print(format!(
                "Effective hit ratios, {} blocks\n",
                table::count(args.cache.blocks.into())
            ))?;
            Ok(table::print(side_by_side(&reports).to_string().trim_end())?)
        }
    }
}

/// Plays each chunk while the next ones are read, and says how many reads there were.
fn play(input: &mut Input, runs: &mut [Run]) -> Result<u64> {
    let (sender, chunks) = mpsc::sync_channel::<Chunk>(4);
    std::thread::scope(move |scope| {
        scope.spawn(move || {
            for chunk in chunks {
                runs.iter_mut().for_each(|run| run.play(&chunk));
            }
        });
        let mut reads = 0;
        while input.advance()? {
            reads += input.chunk().len() as u64;
            sender.send(input.take_chunk())?;
        }
        Ok(reads)
    })
}

fn side_by_side(reports: &[Report]) -> Table {
    let columns = |report: &Report| -> Vec<Counts> {
        let mut shown = report.tenants.clone();
        if shown.len() > MAX_TENANT_COLUMNS {
            shown.sort_by(|a, b| a.effective_hit_ratio.total_cmp(&b.effective_hit_ratio));
            let places = [
                ("(worst)", 0),
                ("(median)", shown.len() / 2),
                ("(best)", shown.len() - 1),
            ];
            shown = places
                .map(|(name, place)| Counts {
                    name: name.into(),
                    ..shown[place].clone()
                })
                .into();
        }
        shown.extend((shown.len() > 1).then(|| Counts::total(&report.tenants)));
        shown
    };
    let names = columns(&reports[0]).into_iter().map(|counts| counts.name);
    let mut table = Table::new(
        ["sharing".into(), "replacement".into()]
            .into_iter()
            .chain(names),
    );
    for report in reports {
        let ratios = columns(report)
            .into_iter()
            .map(|counts| counts.ratio_cell());
        table.row(
            [report.sharing.clone(), report.replacement.into()]
                .into_iter()
                .chain(ratios),
        );
    }
    table
}
