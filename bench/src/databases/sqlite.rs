//! SQLite's rows, through the VFS.

use std::path::PathBuf;

use anyhow::Result;

use super::lookups::{self, Outcome};
use super::stage::{Side, Stage};
use super::{Subject, program};

pub struct Sqlite {
    database: PathBuf,
    transaction: bool,
}

impl Sqlite {
    pub fn new(stage: &Stage, journal: &str, transaction: bool) -> Result<Self> {
        let database = stage.scratch.path().join("lookups.db");
        lookups::create(&database, stage.bytes, journal)?;
        Ok(Self {
            database,
            transaction,
        })
    }
}

impl Subject for Sqlite {
    fn ready(&self, stage: &Stage, side: Side) -> Result<()> {
        stage.warm(side, &self.database)
    }

    fn turn(&self, stage: &Stage, side: Side) -> Result<f64> {
        let mut command = lookups::command(&self.database, stage.turn)?;
        stage
            .connect(&mut command)
            .args((side == Side::Frcache).then_some("--frcache"))
            .args(self.transaction.then_some("--transaction"));
        let outcome: Outcome = serde_json::from_str(&program::output(&mut command)?)?;
        Ok(outcome.per_second)
    }
}
