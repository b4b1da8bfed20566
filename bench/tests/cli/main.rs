//! Runs the real `frcache-bench`. Nothing here asserts on time.

mod daemons;
mod flash;
mod papers;
mod sim;
mod soak;

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const BENCH: &str = env!("CARGO_BIN_EXE_frcache-bench");

/// The command with `args`, which are split at spaces.
fn bench(args: &str) -> Command {
    let mut command = Command::new(BENCH);
    command.args(args.split_whitespace());
    command
}

fn stdout(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// What a command that must succeed prints.
fn text(command: &mut Command) -> String {
    stdout(command.output().unwrap())
}

/// What a command that must succeed prints with `--json`.
fn json(command: &mut Command) -> Value {
    serde_json::from_str(&text(command.arg("--json"))).unwrap()
}

/// Runs a command with `input` as its standard input.
fn feed(command: &mut Command, input: &str) -> Output {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    child.wait_with_output().unwrap()
}

/// Asserts that a command failed with one line, which has `words` in it.
#[track_caller]
fn assert_refused(output: &Output, words: &str) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{}: {error}",
        output.status
    );
    assert!(
        error.lines().count() == 1 && error.contains(words),
        "expected `{words}` in: {error}"
    );
}

/// Says that a test cannot run here. In CI that is a failure.
fn skip(why: &str) {
    assert!(
        std::env::var("CI").as_deref() != Ok("true"),
        "cannot run in CI: {why}"
    );
    // Straight to the descriptor, since the harness hides what a passing test prints.
    let _ = writeln!(std::io::stderr(), "skipped: {why}");
}

/// A public trace, if their folder is known.
fn public_trace(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("FRCACHE_TRACES");
    if folder.is_none() {
        skip("FRCACHE_TRACES does not name the folder of public traces");
    }
    Some(PathBuf::from(folder?).join(name))
}

/// A number in a report.
#[track_caller]
fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}
