//! `frcache-bench databases`: real programs on frcache, each beside itself on the page cache.

pub(crate) mod libsqlite;
pub(crate) mod lookups;
mod postgres;
pub(crate) mod program;
mod rocksdb;
mod scan;
mod sqlite;
mod stage;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::daemon::Site;
use crate::measure::machine::Machine;
use crate::measure::{median, progress};
use crate::table::{self, Table};
use stage::{Side, Stage};

/// The arguments of `databases`.
#[derive(clap::Args)]
pub struct Args {
    /// The rows to measure [default: all]
    #[arg(value_enum, ignore_case = true)]
    rows: Vec<Row>,
    /// The size of each database
    #[arg(long, default_value = "800M", value_parser = frcache_operator::parse_size)]
    size: u64,
    /// The length of a turn; pgbench and db_bench round it up to whole seconds
    #[arg(long, default_value = "2", value_parser = program::parse_seconds)]
    seconds: Duration,
    /// How many turns each side gets
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    #[command(flatten)]
    site: Site,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Row {
    /// SQLite point look-ups inside one transaction
    SqliteTransaction,
    /// The same in autocommit, with a rollback journal
    SqliteAutocommit,
    /// The same in autocommit, in WAL mode
    SqliteAutocommitWal,
    /// `pgbench -S`, with 16 MiB of shared buffers
    PgbenchSelect,
    /// Read-write `pgbench`, likewise
    PgbenchWrite,
    /// `db_bench readrandom`, with an 8 MiB block cache
    RocksdbRead,
    /// `dd` over a file that neither cache holds
    ColdScan,
}

/// One row's program, with its data made.
trait Subject {
    /// Puts both caches as a turn should find them.
    fn ready(&self, stage: &Stage, side: Side) -> Result<()>;

    /// Runs the program once, and returns its rate.
    fn turn(&self, stage: &Stage, side: Side) -> Result<f64>;
}

impl Row {
    fn subject(self, stage: &Stage) -> Result<Box<dyn Subject>> {
        Ok(match self {
            Self::SqliteTransaction => Box::new(sqlite::Sqlite::new(stage, "delete", true)?),
            Self::SqliteAutocommit => Box::new(sqlite::Sqlite::new(stage, "delete", false)?),
            Self::SqliteAutocommitWal => Box::new(sqlite::Sqlite::new(stage, "wal", false)?),
            Self::PgbenchSelect => Box::new(postgres::Postgres::new(stage, "select-only")?),
            Self::PgbenchWrite => Box::new(postgres::Postgres::new(stage, "tpcb-like")?),
            Self::RocksdbRead => Box::new(rocksdb::RocksDb::new(stage)?),
            Self::ColdScan => Box::new(scan::Scan::new(stage)?),
        })
    }

    fn unit(self) -> &'static str {
        match self {
            Self::PgbenchSelect | Self::PgbenchWrite => "transactions/s",
            Self::ColdScan => "MiB/s",
            _ => "look-ups/s",
        }
    }
}

#[derive(Serialize)]
struct Figure {
    row: Row,
    unit: &'static str,
    /// The median of each side's turns.
    page_cache: f64,
    frcache: f64,
    /// The median, least and greatest of the rounds' ratios.
    ratio: f64,
    least_ratio: f64,
    greatest_ratio: f64,
    /// The blocks that frcache was asked for in its turns, and how many of them it had.
    reads: u64,
    hits: u64,
}

fn measure(row: Row, args: &Args) -> Result<Figure> {
    let _progress = progress(program::name_of(&row));
    let stage = Stage::new(args)?;
    let subject = row.subject(&stage)?;
    let (mut rounds, mut reads, mut hits) = (Vec::new(), 0, 0);
    for round in 0..args.rounds {
        let mut sides = [Side::PageCache, Side::Frcache];
        sides.rotate_left(round as usize % 2);
        let mut rates = [0.0; 2];
        for side in sides {
            subject.ready(&stage, side)?;
            let before = stage.counts()?;
            rates[side as usize] = subject.turn(&stage, side)?;
            let after = stage.counts()?;
            reads += after.reads - before.reads;
            hits += after.hits - before.hits;
        }
        ensure!(rates.iter().all(|&rate| rate > 0.0), "a turn did no work");
        rounds.push(rates);
    }
    ensure!(reads > 0, "no read reached the daemon");
    let ratios = || rounds.iter().map(|[plain, cached]| cached / plain);
    Ok(Figure {
        row,
        unit: row.unit(),
        page_cache: median(rounds.iter().map(|rates| rates[Side::PageCache as usize])),
        frcache: median(rounds.iter().map(|rates| rates[Side::Frcache as usize])),
        ratio: median(ratios()),
        least_ratio: ratios().fold(f64::INFINITY, f64::min),
        greatest_ratio: ratios().fold(0.0, f64::max),
        reads,
        hits,
    })
}

/// Runs `databases`.
pub fn run(args: &Args) -> Result<()> {
    ensure!(args.size >= 16 << 20, "--size must be at least 16M");
    let rows = match args.rows.as_slice() {
        [] => Row::value_variants(),
        rows => rows,
    };
    let figures = (rows.iter())
        .map(|&row| measure(row, args).with_context(|| program::name_of(&row)))
        .collect::<Result<Vec<_>>>()?;
    let machine = Machine::this();
    if args.json {
        let report = serde_json::json!({"machine": machine, "bytes": args.size, "rows": figures});
        return table::print_json(&report);
    }
    let mut table = Table::new([
        "row",
        "page cache",
        "frcache",
        "unit",
        "ratio",
        "range",
        "hits",
    ]);
    for figure in figures {
        table.row([
            program::name_of(&figure.row),
            table::count(figure.page_cache as u64),
            table::count(figure.frcache as u64),
            figure.unit.into(),
            format!("{:.2}", figure.ratio),
            format!("{:.2} to {:.2}", figure.least_ratio, figure.greatest_ratio),
            table::percent(figure.hits as f64 / figure.reads as f64),
        ]);
    }
    let size = table::bytes(args.size);
    Ok(table::print(format!(
        "{machine}\n{size} of data\n\n{table}"
    ))?)
}
