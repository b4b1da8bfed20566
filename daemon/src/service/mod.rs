//! The daemon as a process: its command line, signals, log and exit status.

mod logging;
mod notify;
mod signals;

use std::ffi::OsString;
use std::io::{Write, stderr, stdout};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use frcache_operator::{format_size, plain_message};

use self::notify::notify;
use self::signals::Signals;
use crate::config::{Config, ConfigError, Flags};
use crate::{Daemon, operator};

/// Serves reads from a shared cache in DRAM and flash, and gives each cgroup its share.
#[derive(Parser)]
#[command(
    name = "frcached",
    version,
    after_help = "\
Examples:
  frcached
  frcached --dram 4G --workers 2
  frcached --check --config /etc/frcache/frcache.toml

SIGHUP rereads the configuration file. SIGTERM and SIGINT stop the daemon.
Exit status: 0 stopped, 1 could not start, 2 bad flags or configuration."
)]
struct Cli {
    #[command(flatten)]
    flags: Flags,
    /// Check the settings, and exit without starting
    #[arg(long)]
    check: bool,
    /// The least that is logged: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

/// Runs `frcached` with these arguments, the first being its name. Call it before any thread is started.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let Err(error) = run(&frcache_manual::parse_from(arguments)) else {
        return ExitCode::SUCCESS;
    };
    let message = plain_message(&format!("{error:#}"));
    // With standard error gone, the exit status must do.
    let _ = writeln!(stderr(), "frcached: {message}");
    ExitCode::from(if error.is::<ConfigError>() { 2 } else { 1 })
}

fn run(cli: &Cli) -> Result<()> {
    let config = cli.flags.load()?;
    if cli.check {
        return Ok(writeln!(stdout(), "{}", plain_message(&verdict(&config)))?);
    }
    logging::start(cli.log_level);
    let signals = Signals::catch()?;
    config
        .check_available_memory()
        .map_err(anyhow::Error::msg)?;
    let metrics = config
        .metrics_listen
        .map(operator::http::listen)
        .transpose()?;
    let daemon = Daemon::start(config)?;
    if let Some(listener) = metrics {
        operator::http::start(listener, &daemon.shared).context("cannot serve metrics")?;
    }
    notify("READY=1");
    while signals.wait_for_reload() {
        notify("RELOADING=1");
        // The outcome is in the log, which is all that a signal can be told.
        let _ = operator::reload(&daemon.shared, "SIGHUP");
        notify("READY=1");
    }
    notify("STOPPING=1");
    tracing::info!("stopping");
    Ok(())
}

fn verdict(config: &Config) -> String {
    let checked = match &config.flags.config {
        Some(file) => format!("{} is valid", file.display()),
        None => "no --config was given; the flags are valid".into(),
    };
    let (dram, tenants) = (format_size(config.dram_bytes), config.tenants.len());
    format!(
        "{checked}: {dram} of DRAM, {}, {tenants} configured tenant(s)",
        config.sharing
    )
}
