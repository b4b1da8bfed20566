//! Running other programs, on frcache or not, and reading what they print.

use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::cleanup::{self, Child};

/// Finds one of frcache's libraries: beside this program as built, or where a package puts it.
pub fn library(name: &str) -> Result<PathBuf> {
    let program = env::current_exe()?;
    let folder = program.parent().unwrap_or(Path::new("/"));
    let multiarch = format!("../lib/{}-linux-gnu", env::consts::ARCH);
    [".", "../lib", &multiarch]
        .map(|place| folder.join(place).join(name))
        .into_iter()
        .find(|path| path.exists())
        .with_context(|| {
            let folder = folder.display();
            format!("{name} is not in {folder}: build it with `cargo build --release`")
        })
}

/// This program, to run one of its hidden subcommands.
pub fn myself(subcommand: &str) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.arg(subcommand);
    Ok(command)
}

/// A program whose output is being collected.
pub struct Running {
    name: String,
    child: Child,
    stdout: fs::File,
    stderr: fs::File,
}

/// Starts `command`.
pub fn start(command: &mut Command) -> Result<Running> {
    let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command.stdin(Stdio::null()).env("LC_ALL", "C");
    let child = cleanup::spawn(
        command
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?),
    )?;
    Ok(Running {
        name: command.get_program().display().to_string(),
        child,
        stdout,
        stderr,
    })
}

impl Running {
    /// The program's process.
    pub fn child(&self) -> &Child {
        &self.child
    }

    /// Waits for the program to succeed, and returns what it printed.
    pub fn finish(mut self) -> Result<String> {
        let status = self.child.wait()?;
        let complaints = text(self.stderr)?;
        let last = complaints.trim().lines().last().unwrap_or("");
        ensure!(status.success(), "{} failed ({status}): {last}", self.name);
        text(self.stdout)
    }
}

fn text(mut file: fs::File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Runs `command`, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    start(command)?.finish()
}

/// The number just before `unit` in a program's report.
pub fn number_before(report: &str, unit: &str) -> Result<f64> {
    let word = (report.split_once(unit)).and_then(|(start, _)| start.split_whitespace().last());
    word.and_then(|word| word.trim_start_matches('(').parse().ok())
        .with_context(|| format!("no figure before `{unit}` in the report"))
}

/// Reads a positive number of seconds.
pub fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text
        .parse()
        .ok()
        .filter(|it| (0.001..=86_400.0).contains(it));
    let seconds = seconds.context("expected a number of seconds from 0.001 to 86400")?;
    Ok(Duration::from_secs_f64(seconds))
}

/// A choice's name on the command line.
pub fn name_of(choice: &impl clap::ValueEnum) -> String {
    let value = choice.to_possible_value();
    value.map_or_else(String::new, |value| value.get_name().into())
}
