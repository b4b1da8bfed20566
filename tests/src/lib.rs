//! What the end-to-end tests share: the real binaries, a daemon, scratch files and child processes.

mod artefact;
mod cgroup;
mod daemon;
mod forked;
mod loop_device;
mod mount;
mod scratch;

use std::io::Write;
use std::time::{Duration, Instant};

pub use artefact::artefact;
pub use cgroup::Cgroup;
pub use daemon::Daemon;
pub use forked::{Forked, NOBODY, become_user};
pub use loop_device::LoopDevice;
pub use mount::Mount;
pub use scratch::{Scratch, random_bytes};

/// How long a test waits for something that must happen, on however busy a machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Says that the calling test cannot run here, after which it should return. In CI it fails instead.
pub fn skip(why: &str) {
    assert!(
        std::env::var_os("CI").is_none(),
        "this test must run in CI, but {why}"
    );
    let thread = std::thread::current();
    // Not `eprintln!`, which the test runner would swallow.
    let _ = writeln!(
        std::io::stderr(),
        "skipped {}: {why}",
        thread.name().unwrap_or("a test")
    );
}

/// Whether the test runs as root. If not, it is [skipped](skip).
#[must_use]
pub fn need_root() -> bool {
    let root = nix::unistd::geteuid().is_root();
    if !root {
        skip("it needs root");
    }
    root
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
