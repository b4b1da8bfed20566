//! The cold sequential scan.

use std::process::Command;
use std::time::{Instant, SystemTime};

use anyhow::Result;

use super::stage::{SETTLE, Side, Stage};
use super::{Subject, program};
use crate::scratch::DataFile;

pub struct Scan(DataFile);

impl Scan {
    pub fn new(stage: &Stage) -> Result<Self> {
        Ok(Self(stage.scratch.file("scanned", stage.bytes)?))
    }
}

impl Subject for Scan {
    fn ready(&self, _: &Stage, _: Side) -> Result<()> {
        // With a new time it is a changed file, whose blocks frcache drops.
        self.0.open()?.set_modified(SystemTime::now())?;
        std::thread::sleep(SETTLE);
        self.0.drop_pages()
    }

    fn turn(&self, stage: &Stage, side: Side) -> Result<f64> {
        let mut dd = Command::new("dd");
        dd.arg(format!("if={}", self.0.path().display()));
        dd.args(["of=/dev/null", "bs=128k"]);
        let start = Instant::now();
        program::output(stage.put_on(side, stage.scratch.path(), &mut dd))?;
        Ok(self.0.bytes() as f64 / f64::from(1 << 20) / start.elapsed().as_secs_f64())
    }
}
