//! Random point look-ups in a SQLite database, by a process of their own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::libsqlite::Connection;
use super::program;
use crate::measure::Latencies;
use crate::table;

/// How many rows fit a page of 4 KiB.
const ROWS_A_PAGE: u64 = 19;

/// The arguments of the hidden subcommand `lookups`.
#[derive(clap::Args)]
pub struct Args {
    database: PathBuf,
    #[arg(value_parser = program::parse_seconds)]
    seconds: Duration,
    /// Read through frcache
    #[arg(long)]
    frcache: bool,
    /// Make all the look-ups in one transaction
    #[arg(long)]
    transaction: bool,
    /// Rest between look-ups, for this many seconds
    #[arg(long, value_parser = program::parse_seconds)]
    rest: Option<Duration>,
    /// Read the table through twice, make this file, and run unmeasured for half as long first
    #[arg(long)]
    warm_up: Option<PathBuf>,
}

/// What a measured process prints.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub per_second: f64,
    pub p99_ns: u64,
}

impl Outcome {
    /// Repeats `step` for `length`, with a `rest` after each that is not counted as its latency.
    pub fn of(
        length: Duration,
        rest: Option<Duration>,
        mut step: impl FnMut() -> Result<()>,
    ) -> Result<Self> {
        let (start, mut latencies, mut steps) = (Instant::now(), Latencies::default(), 0_u64);
        let mut now = start;
        while now - start < length {
            let before = now;
            step()?;
            now = Instant::now();
            latencies.record((now - before).as_nanos() as u64);
            steps += 1;
            if let Some(rest) = rest {
                std::thread::sleep(rest);
                now = Instant::now();
            }
        }
        Ok(Self {
            per_second: steps as f64 / (now - start).as_secs_f64(),
            p99_ns: latencies.percentiles().p99_ns,
        })
    }
}

/// Makes a database of about `bytes`, in which each row holds its key's negative.
pub fn create(path: &Path, bytes: u64, journal: &str) -> Result<()> {
    let rows = bytes / crate::BLOCK_BYTES * ROWS_A_PAGE;
    Connection::create(path)?.execute(&format!(
        "PRAGMA page_size = 4096;
         PRAGMA journal_mode = off;
         CREATE TABLE t(key INTEGER PRIMARY KEY, padding BLOB, negative INTEGER);
         WITH RECURSIVE n(key) AS (SELECT 1 UNION ALL SELECT key + 1 FROM n WHERE key < {rows})
         INSERT INTO t SELECT key, randomblob(196), -key FROM n;
         PRAGMA journal_mode = {journal};"
    ))
}

/// The command that looks rows up for `length`.
pub fn command(database: &Path, length: Duration) -> Result<Command> {
    let mut command = program::myself("lookups")?;
    command.arg(database).arg(length.as_secs_f64().to_string());
    Ok(command)
}

/// Runs `lookups`.
pub fn run(args: &Args) -> Result<()> {
    let extension = (args.frcache).then(|| program::library("libfrcache_sqlite.so"));
    let database = Connection::read(&args.database, extension.transpose()?.as_deref())?;
    if args.transaction {
        database.execute("BEGIN")?;
    }
    let rows = database.prepare(c"SELECT max(key) FROM t")?.get(0)?;
    ensure!(rows > 0, "the database is empty");
    let mut query = database.prepare(c"SELECT negative FROM t WHERE key = ?")?;
    let mut random = fastrand::Rng::new();
    let mut look_up = || {
        let key = random.i64(1..=rows);
        ensure!(query.get(key)? == -key, "row {key} was read wrong");
        Ok(())
    };
    if let Some(sign) = &args.warm_up {
        database.execute("SELECT sum(negative) FROM t; SELECT sum(negative) FROM t")?;
        std::fs::write(sign, "")?;
        Outcome::of(args.seconds / 2, args.rest, &mut look_up)?;
    }
    table::print_json(&Outcome::of(args.seconds, args.rest, look_up)?)
}
