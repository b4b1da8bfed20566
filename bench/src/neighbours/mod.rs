//! `frcache-bench neighbours`: a quiet SQLite tenant beside a greedy scanner, on a slow origin, in
//! the same memory managed in three ways.

mod limits;
mod origin;
pub(crate) mod scanner;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::daemon::{Daemon, Lab, Site};
use crate::databases::lookups::{self, Outcome};
use crate::databases::program::{self, name_of};
use crate::measure::machine::{self, Machine};
use crate::measure::progress;
use crate::table::{self, Table};
use limits::{Limit, Limits};
use origin::Origin;

/// The arguments of `neighbours`.
#[derive(clap::Args)]
pub struct Args {
    /// The cases to run [default: all]
    #[arg(value_enum, ignore_case = true)]
    cases: Vec<Case>,
    /// The memory that the two tenants have between them
    #[arg(long, default_value = "128M", value_parser = frcache_operator::parse_size)]
    memory: u64,
    /// What the origin adds to each read, in milliseconds
    #[arg(long, default_value = "2", value_parser = clap::value_parser!(u32).range(0..=1000))]
    delay: u32,
    /// How long to measure each cache
    #[arg(long, default_value = "8", value_parser = program::parse_seconds)]
    seconds: Duration,
    #[command(flatten)]
    site: Site,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Case {
    /// The database is 3/8 of the memory, and the neighbour scans a file of twice the memory
    Greedy,
    /// The database is 3/4 of the memory, and the neighbour reads nothing
    Idle,
    /// The database is 3/4 of the memory, and the neighbour scans it too
    Same,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Cache {
    /// The page cache, with both tenants under one limit
    Shared,
    /// The page cache, with each under a limit of half
    Split,
    Frcache,
}

/// The quiet tenant's rest between look-ups, in seconds.
const REST: &str = "0.001";

#[derive(Serialize)]
struct Figure {
    case: Case,
    cache: Cache,
    /// Look-ups.
    quiet: Outcome,
    /// Reads of `scanner::READ_BYTES`.
    neighbour: Option<Outcome>,
}

/// Where the two tenants get their memory.
enum Memory {
    Shared(Limit),
    Split([Limit; 2]),
    Frcache(Daemon),
}

impl Memory {
    fn new(cache: Cache, bytes: u64, limits: &Limits, lab: &Lab) -> Result<Self> {
        Ok(match cache {
            Cache::Shared => Self::Shared(limits.create("both", bytes)?),
            Cache::Split => Self::Split([
                limits.create("quiet", bytes / 2)?,
                limits.create("neighbour", bytes / 2)?,
            ]),
            Cache::Frcache => Self::Frcache(lab.daemon(bytes, &[])?),
        })
    }

    /// Starts `command` as tenant 0 or 1.
    fn start(&self, tenant: usize, command: &mut Command) -> Result<program::Running> {
        match self {
            Self::Shared(limit) => limit.confine(command)?,
            Self::Split(limits) => limits[tenant].confine(command)?,
            Self::Frcache(daemon) => {
                command
                    .arg("--frcache")
                    .env("FRCACHE_SOCKET", daemon.socket());
                command.env("FRCACHE_TENANT", ["quiet", "neighbour"][tenant]);
            }
        }
        program::start(command)
    }
}

struct Setting<'a> {
    args: &'a Args,
    case: Case,
    lab: &'a Lab,
    limits: &'a Limits,
    database: &'a Path,
    big_file: Option<&'a Path>,
}

impl Setting<'_> {
    fn measure(&self, cache: Cache) -> Result<Figure> {
        let Self { args, case, .. } = *self;
        let _progress = progress(format!("{}, {}", name_of(&case), name_of(&cache)));
        let memory = Memory::new(cache, args.memory, self.limits, self.lab)?;
        // Mounted anew, so that the page cache has nothing of them.
        let mount =
            |name, file| Origin::mount(&self.lab.scratch.path().join(name), file, args.delay);
        let database = mount("slow-database", self.database)?;
        let big_file = self.big_file.map(|it| mount("slow-file", it)).transpose()?;

        let warm = self
            .lab
            .scratch
            .path()
            .join(format!("warm-{}", name_of(&cache)));
        let mut command = lookups::command(database.file(), args.seconds)?;
        command.args(["--transaction", "--rest", REST, "--warm-up"]);
        let quiet = memory.start(0, command.arg(&warm))?;
        while !warm.exists() && quiet.child().try_wait()?.is_none() {
            std::thread::sleep(Duration::from_millis(5));
        }
        let scanned = big_file.as_ref().unwrap_or(&database).file();
        let neighbour = (case != Case::Idle)
            .then(|| memory.start(1, &mut scanner::command(scanned, args.seconds)?))
            .transpose()?;
        let outcome =
            |tenant: program::Running| anyhow::Ok(serde_json::from_str(&tenant.finish()?)?);
        Ok(Figure {
            case,
            cache,
            quiet: outcome(quiet)?,
            neighbour: neighbour.map(outcome).transpose()?,
        })
    }
}

fn run_case(args: &Args, case: Case, limits: &Limits) -> Result<Vec<Figure>> {
    let lab = args.site.open()?;
    let scratch = &lab.scratch;
    let database = scratch.path().join("quiet.db");
    let eighths = if case == Case::Greedy { 3 } else { 6 };
    lookups::create(&database, args.memory / 8 * eighths, "delete")?;
    let big_file = (case == Case::Greedy)
        .then(|| scratch.file("scanned", 2 * args.memory))
        .transpose()?;
    let setting = Setting {
        args,
        case,
        lab: &lab,
        limits,
        database: &database,
        big_file: big_file.as_ref().map(|file| file.path()),
    };
    let caches = Cache::value_variants().iter();
    caches
        .map(|&cache| setting.measure(cache).with_context(|| name_of(&cache)))
        .collect()
}

/// Runs `neighbours`.
pub fn run(args: &Args) -> Result<()> {
    ensure!(args.memory >= 32 << 20, "--memory must be at least 32M");
    machine::ensure_memory(args.memory.saturating_mul(4))?;
    let limits = Limits::new().context("cannot limit the page cache with a cgroup")?;
    let cases = match args.cases.as_slice() {
        [] => Case::value_variants(),
        cases => cases,
    };
    let mut figures = Vec::new();
    for &case in cases {
        figures.extend(run_case(args, case, &limits).with_context(|| name_of(&case))?);
    }
    let machine = Machine::this();
    if args.json {
        let report = serde_json::json!({"machine": machine, "bytes": args.memory, "rows": figures});
        return table::print_json(&report);
    }
    let mut table = Table::new(["case", "cache", "look-ups/s", "p99", "scan MiB/s", "p99"]);
    for figure in figures {
        let cells = |outcome: Outcome, scale: f64| {
            let rate = table::count((outcome.per_second * scale) as u64);
            [rate, table::nanos(outcome.p99_ns as f64)]
        };
        let mib = scanner::READ_BYTES as f64 / f64::from(1 << 20);
        let names = [name_of(&figure.case), name_of(&figure.cache)].into_iter();
        let scan = figure.neighbour.into_iter().flat_map(|it| cells(it, mib));
        table.row(names.chain(cells(figure.quiet, 1.0)).chain(scan));
    }
    let (memory, delay) = (table::bytes(args.memory), args.delay);
    Ok(table::print(format!(
        "{machine}\n{memory} of memory; the origin adds {delay} ms to a read\n\n{table}"
    ))?)
}
