//! The operator's side: `frcachectl`, the daemon as a service, and the package.

mod access;
mod blocks;
mod changes;
mod monitoring;
mod package;
mod planning;
mod run;
mod service;
mod status;

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use frcache::Client;
use frcache_tests::{Daemon, Scratch, artefact};
use serde_json::Value;

const BLOCK: u64 = 4096;

/// A daemon with a configuration file, and a directory in which commands run.
struct Site {
    daemon: Daemon,
    scratch: Scratch,
}

impl Site {
    const CONFIG: &str = "frcache.toml";

    fn start(config: &str) -> Self {
        let scratch = Scratch::new();
        let file = scratch.write(Self::CONFIG, config);
        let daemon = Daemon::start(&["--config", file.to_str().unwrap()]);
        Self { daemon, scratch }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    fn file(&self, name: &str, blocks: u64) -> PathBuf {
        self.scratch.random_file(name, (blocks * BLOCK) as usize).0
    }

    /// `frcachectl`, with arguments parted by spaces.
    fn ctl(&self, arguments: &str) -> Command {
        self.command(&artefact("frcachectl"), arguments)
    }

    fn command(&self, program: &Path, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments.split_whitespace())
            .current_dir(self.scratch.path());
        command
            .env("FRCACHE_SOCKET", self.daemon.socket())
            .env_remove("FRCACHE_TENANT");
        command
    }

    #[track_caller]
    fn ok(&self, arguments: &str) -> String {
        succeed(&mut self.ctl(arguments))
    }

    #[track_caller]
    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("--json {arguments}"))).unwrap()
    }

    #[track_caller]
    fn refused(&self, arguments: &str, status: i32) -> String {
        fail(&mut self.ctl(arguments), status)
    }
}

/// The output of a command that must succeed.
#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [text, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success(),
        "{command:?}: {}\n{text}{errors}",
        output.status
    );
    text.into_owned()
}

/// The one line with which a command must fail.
#[track_caller]
fn fail(command: &mut Command, status: i32) -> String {
    let output = command.output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        (output.status.code(), error.lines().count()),
        (Some(status), 1),
        "{command:?}: {error}"
    );
    error
}

/// Reads blocks one at a time, and checks their bytes.
fn read_blocks(client: &Client, path: &Path, blocks: impl IntoIterator<Item = u64>) {
    let (cached, plain) = (
        client.open(path).unwrap(),
        std::fs::File::open(path).unwrap(),
    );
    let [mut got, mut expected] = [[0; BLOCK as usize]; 2];
    for block in blocks {
        assert_eq!(cached.read_at(&mut got, block * BLOCK).unwrap(), got.len());
        plain.read_exact_at(&mut expected, block * BLOCK).unwrap();
        assert!(got == expected, "block {block} of {path:?} is wrong");
    }
}

/// A table with single spaces between its words.
fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A program that the tests need: one on the path, or one that `tests/run` unpacked. Else the test is skipped.
fn tool(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let unpacked = artefact("frcached")
        .ancestors()
        .nth(2)
        .map(|target| target.join("tools"));
    let directories = std::env::split_paths(&path).chain(unpacked);
    let found = directories
        .map(|directory| directory.join(name))
        .find(|program| program.is_file());
    if found.is_none() {
        frcache_tests::skip(&format!("{name} is not installed"));
    }
    found
}
