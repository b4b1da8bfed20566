//! The command line: one variant and one match arm for each subcommand.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::measure::machine::Ticks;

/// Measures frcache, and simulates its policies.
#[derive(Parser)]
#[command(name = "frcache-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Shows a fast hit, a quiet tenant kept safe and a free rider losing, in under a minute
    Demo(crate::demo::Args),
    /// Times each way through frcache beside its baseline, and the daemon's own costs
    Latency(crate::latency::Args),
    /// Runs the same reads on frcache, the page cache, mmap, io_uring, foyer and a bare copy
    Peers(crate::peers::Args),
    /// Measures what a crowd, a flood and a full cache cost a tenant
    Load(crate::load::Args),
    /// Checks every byte that clients read, while killing them and the daemon and damaging flash
    Soak(crate::soak::Args),
    /// Runs SQLite, PostgreSQL, RocksDB and a cold scan on frcache and on the page cache
    Databases(crate::databases::Args),
    /// Runs a quiet SQLite tenant beside a greedy one, on the page cache, split or not, and on frcache
    Neighbours(crate::neighbours::Args),
    #[command(hide = true)]
    Lookups(crate::databases::lookups::Args),
    #[command(hide = true)]
    Scanner(crate::neighbours::scanner::Args),
    /// Times flash hits beside fio, and the restart of a full flash tier
    Flash(crate::flash::Args),
    /// Simulates policies on a trace or a generated workload
    Sim(crate::sim::Args),
    /// Sets the figures of the papers beside ours, and fails if one is outside its tolerance
    Papers(crate::papers::Args),
    /// Plays a trace or a generated workload through a live daemon
    Replay(crate::replay::Args),
    /// Prints a generated workload as a CSV trace
    Generate(crate::workload::generate::Args),
}

/// From this part of the time stolen on, figures are not worth quoting.
const TOO_MUCH_STOLEN: f64 = 0.03;

/// Runs a command that reports times, and warns if they were not the machine's own.
fn timed(run: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let start = Ticks::now();
    run()?;
    let stolen = Ticks::now().stolen_since(start);
    if stolen >= TOO_MUCH_STOLEN {
        eprintln!(
            "frcache-bench: the hypervisor took {:.0}% of the cores' time. That slows the ring most, which needs two at once",
            stolen * 100.0
        );
    }
    Ok(())
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => timed(|| crate::demo::run(&args)),
            Self::Latency(args) => timed(|| crate::latency::run(&args)),
            Self::Peers(args) => timed(|| crate::peers::run(&args)),
            Self::Flash(args) => timed(|| crate::flash::run(&args)),
            Self::Load(args) => timed(|| crate::load::run(&args)),
            Self::Databases(args) => timed(|| crate::databases::run(&args)),
            Self::Neighbours(args) => timed(|| crate::neighbours::run(&args)),
            Self::Lookups(args) => crate::databases::lookups::run(&args),
            Self::Scanner(args) => crate::neighbours::scanner::run(&args),
            Self::Replay(args) => crate::replay::run(&args),
            Self::Soak(args) => crate::soak::run(&args),
            Self::Sim(args) => crate::sim::run(&args),
            Self::Papers(args) => crate::papers::run(&args),
            Self::Generate(args) => crate::workload::generate::run(&args),
        }
    }
}

/// Runs the subcommand that the process's arguments name.
pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1).peekable();
    if arguments
        .peek()
        .is_some_and(|first| first == crate::daemon::SUBCOMMAND)
    {
        return frcached::main(arguments);
    }
    let cli: Cli = frcache_manual::parse();
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("frcache-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Whether the reader of our output went away, as `head` does. Any other broken pipe has context.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.chain().count() == 1
        && error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}
