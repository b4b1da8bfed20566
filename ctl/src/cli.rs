//! The command line: one variant and one match arm for each command.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};
use frcache_operator::{Action, Request, prometheus};

use crate::context::Context;
use crate::{blocks, cat, doctor, plan, run, settings, status, top, trace};

/// Watches and steers the frcache daemon.
#[derive(Parser)]
#[command(
    name = "frcachectl",
    version,
    after_help = "\
Examples:
  frcachectl status
  frcachectl run --path /srv/db -- sqlite3 /srv/db/shop.db
  frcachectl tenant set orders weight=3

Exit status: 0 done, 1 failed, 2 bad usage, 3 no daemon, 4 not an operator, 5 the plan does not fit."
)]
pub struct Cli {
    /// The daemon's socket [default: $FRCACHE_SOCKET, else this user's daemon, else the system's]
    #[arg(long, global = true, value_name = "PATH", display_order = 100)]
    socket: Option<PathBuf>,
    /// Report in JSON
    #[arg(long, global = true, display_order = 101)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the cache, its tenants and their files
    #[command(after_help = "\
Examples:
  frcachectl status --files
  frcachectl status --json | jq '.tenants[] | {name, effective_hit_ratio}'")]
    Status(status::Args),

    /// Watch who holds what, who is delayed and who evicts whom
    #[command(after_help = "\
Examples:
  frcachectl top
  frcachectl top --interval 10s --count 6 --json > minute.jsonl")]
    Top(top::Args),

    /// Print metrics for Prometheus
    #[command(after_help = "Example:\n  frcachectl metrics | promtool check metrics")]
    Metrics,

    /// Set the counters to zero
    #[command(after_help = "Example:\n  frcachectl reset && sleep 60 && frcachectl status")]
    Reset,

    /// Check this machine and the daemon, and say how to mend what is amiss
    #[command(after_help = "Example:\n  frcachectl doctor")]
    Doctor,

    /// Estimate what other weights, more memory or one more tenant would give
    #[command(after_help = "\
Examples:
  frcachectl plan --weight orders=3
  frcachectl plan --dram 16G
  frcachectl plan --add-tenant 1 --max-loss 2 && echo it fits")]
    Plan(plan::Args),

    /// Record the reads as CSV, for frcache-bench sim
    #[command(after_help = "\
Example:
  frcachectl trace --duration 5m --output reads.csv
  frcache-bench sim --trace reads.csv --blocks 262144 --sharing max-min

While it runs, every hit takes the ring, which is slower than the direct path.")]
    Trace(trace::Args),

    /// Print the settings in force, as a configuration file
    #[command(after_help = "Example:\n  frcachectl config | diff /etc/frcache/frcache.toml -")]
    Config,

    /// Change settings until the next reload or restart
    #[command(after_help = "\
Examples:
  frcachectl set sharing=elastic sigma=0.7
  frcachectl set replacement=s3-fifo grace=5m")]
    Set(settings::Settings),

    /// Add, change or remove a tenant, until the next reload or restart
    #[command(
        subcommand,
        after_help = "\
Examples:
  frcachectl tenant add orders cgroup=/system.slice/postgresql.service weight=2
  frcachectl tenant set orders weight=3 replacement=lfu
  frcachectl tenant remove orders"
    )]
    Tenant(settings::Tenant),

    /// Reread the configuration file; a bad one changes nothing
    #[command(after_help = "Example:\n  $EDITOR /etc/frcache/frcache.toml && frcachectl reload")]
    Reload,

    /// Read files into the cache
    #[command(after_help = "Example:\n  frcachectl warm --tenant orders /srv/db")]
    Warm(blocks::WarmArgs),

    /// Read files in and keep them, within the tenant's share
    #[command(after_help = "\
Examples:
  frcachectl pin --tenant orders /srv/db/index
  frcachectl pin --tenant orders      # every file of which it holds a block")]
    Pin(blocks::Args),

    /// Undo pins
    #[command(after_help = "\
Examples:
  frcachectl unpin /srv/db/index
  frcachectl unpin --tenant orders")]
    Unpin(blocks::Args),

    /// Drop the cached blocks of files, or of a tenant
    #[command(after_help = "\
Examples:
  frcachectl evict /srv/db/archive
  frcachectl evict --tenant reports")]
    Evict(blocks::Args),

    /// Copy files to standard output through the cache
    #[command(after_help = "Example:\n  frcachectl cat data.bin | sha256sum")]
    Cat(cat::Args),

    /// Run a program with its reads going through the cache
    #[command(after_help = "\
Examples:
  frcachectl run -- sha256sum data.bin
  frcachectl run --path /srv/pg -- postgres -D /srv/pg

The exit status is the program's, or 126 if it cannot be run, or 127 if it is not found.")]
    Run(run::Args),
}

impl Cli {
    pub fn run(self) -> Result<()> {
        let context = &Context {
            socket: (self.socket).unwrap_or_else(frcache_wire::socket::default_socket),
            json: self.json,
        };
        match self.command {
            Command::Status(args) => status::show(context, &args),
            Command::Top(args) => top::run(context, &args),
            Command::Metrics => context.report(&context.operator()?.status()?, prometheus),
            Command::Reset => status::reset(context),
            Command::Doctor => doctor::run(context),
            Command::Plan(args) => plan::run(context, &args),
            Command::Trace(args) => trace::run(context, &args),
            Command::Config => settings::show(context),
            Command::Set(settings) => settings::change(context, &settings.request()),
            Command::Tenant(tenant) => settings::change(context, &tenant.request()),
            Command::Reload => settings::change(context, &Request::Reload),
            Command::Warm(args) => blocks::warm(context, args),
            Command::Pin(args) => blocks::act(context, Action::Pin, &args),
            Command::Unpin(args) => blocks::act(context, Action::Unpin, &args),
            Command::Evict(args) => blocks::act(context, Action::Evict, &args),
            Command::Cat(args) => cat::run(context, &args),
            Command::Run(args) => run::exec(context, &args),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_and_they_parse() {
        let root = Cli::command();
        for command in root.get_subcommands().chain([&root]) {
            let help = command.get_after_help().expect("examples").to_string();
            let calls = help.split(['\n', '|', '&', '>', '#']).map(str::trim);
            let calls: Vec<_> = calls.filter(|c| c.starts_with("frcachectl")).collect();
            assert!(!calls.is_empty(), "{}", command.get_name());
            for call in calls {
                assert!(Cli::try_parse_from(call.split(' ')).is_ok(), "{call}");
            }
        }
    }
}
