//! The command line: one variant and one match arm for each subcommand.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Measures frcache, and simulates its policies.
#[derive(Parser)]
#[command(name = "frcache-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Simulates policies on a trace or a generated workload
    Sim(crate::sim::Args),
    /// Sets the figures of the papers beside ours, and fails if one is outside its tolerance
    Papers(crate::papers::Args),
    /// Prints a generated workload as a CSV trace
    Generate(crate::workload::generate::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Sim(args) => crate::sim::run(&args),
            Self::Papers(args) => crate::papers::run(&args),
            Self::Generate(args) => crate::workload::generate::run(&args),
        }
    }
}

/// Runs the subcommand that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage_error(&error),
    };
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("frcache-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Prints help as it is, and a mistake as one line.
fn usage_error(error: &clap::Error) -> ExitCode {
    let text = error.render().to_string();
    let Some(mistake) = text.strip_prefix("error: ") else {
        error.exit();
    };
    let words: Vec<&str> = mistake
        .lines()
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .flat_map(str::split_whitespace)
        .collect();
    eprintln!("frcache-bench: {} (see --help)", words.join(" "));
    ExitCode::from(2)
}

/// Whether the reader of our output went away, as `head` does. Any other broken pipe has context.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.chain().count() == 1
        && error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}
