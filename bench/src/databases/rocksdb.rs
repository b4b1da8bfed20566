//! RocksDB's row.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::stage::{Side, Stage};
use super::{Subject, program};

/// A key of 16 bytes, a value of 400, and what the table adds.
const ENTRY_BYTES: u64 = 425;

pub struct RocksDb {
    folder: PathBuf,
    keys: u64,
}

impl RocksDb {
    pub fn new(stage: &Stage) -> Result<Self> {
        let this = Self {
            folder: stage.scratch.path().join("rocksdb"),
            keys: stage.bytes / ENTRY_BYTES,
        };
        program::output(this.db_bench("fillseq,flush").arg("--disable_wal"))?;
        Ok(this)
    }

    fn db_bench(&self, benchmarks: &str) -> Command {
        let mut command = Command::new("db_bench");
        command
            .arg(format!("--benchmarks={benchmarks}"))
            .arg(format!("--db={}", self.folder.display()))
            .arg(format!("--num={}", self.keys))
            .args(["--value_size=400", "--compression_type=none"])
            .args(["--cache_size=8388608", "--disable_auto_compactions"]);
        command
    }
}

impl Subject for RocksDb {
    fn ready(&self, stage: &Stage, side: Side) -> Result<()> {
        stage.warm(side, &self.folder)
    }

    fn turn(&self, stage: &Stage, side: Side) -> Result<f64> {
        let mut command = self.db_bench("readrandom");
        command.args(["--use_existing_db", "--readonly"]);
        command.arg(format!("--duration={}", stage.whole_seconds()));
        let report = program::output(stage.put_on(side, &self.folder, &mut command))?;
        // The lines above it have rates too.
        let result = report.lines().rfind(|line| line.starts_with("readrandom"));
        let result = result.context("db_bench gave no result")?;
        let (found, sought) = (
            program::number_before(result, " of ")?,
            program::number_before(result, " found)")?,
        );
        ensure!(found == sought, "db_bench found {found} of {sought} keys");
        program::number_before(result, " ops/sec")
    }
}
