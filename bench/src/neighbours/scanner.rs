//! The greedy neighbour: a process that reads a file through, again and again.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::databases::lookups::Outcome;
use crate::databases::program;
use crate::table;

pub const READ_BYTES: usize = 128 << 10;

/// The arguments of the hidden subcommand `scanner`.
#[derive(clap::Args)]
pub struct Args {
    file: PathBuf,
    /// How long to measure, after half as long unmeasured
    #[arg(value_parser = program::parse_seconds)]
    seconds: Duration,
    /// Read through frcache
    #[arg(long)]
    frcache: bool,
}

/// The command that scans `file`.
pub fn command(file: &Path, length: Duration) -> Result<Command> {
    let mut command = program::myself("scanner")?;
    command.arg(file).arg(length.as_secs_f64().to_string());
    Ok(command)
}

/// Runs `scanner`.
pub fn run(args: &Args) -> Result<()> {
    let file = File::open(&args.file).with_context(|| args.file.display().to_string())?;
    let file: Box<dyn FileExt> = match args.frcache {
        true => Box::new(frcache::Client::connect().adopt(file)),
        false => Box::new(file),
    };
    let (mut buf, mut offset) = (vec![0; READ_BYTES], 0);
    let mut read = || {
        offset = match file.read_at(&mut buf, offset)? {
            READ_BYTES => offset + READ_BYTES as u64,
            _ => 0,
        };
        Ok(())
    };
    Outcome::of(args.seconds / 2, None, &mut read)?;
    table::print_json(&Outcome::of(args.seconds, None, read)?)
}
