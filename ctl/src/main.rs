//! `frcachectl`: watches and steers the frcache daemon.

#![forbid(unsafe_code)]

mod blocks;
mod cat;
mod cli;
mod context;
mod doctor;
mod exit;
mod figures;
mod plan;
mod run;
mod settings;
mod status;
mod table;
mod top;
mod trace;

use std::process::ExitCode;

fn main() -> ExitCode {
    let cli: cli::Cli = frcache_manual::parse();
    cli.run().map_or_else(exit::report, |()| ExitCode::SUCCESS)
}
