//! Block devices for one test.

use std::path::{Path, PathBuf};
use std::process::Command;

/// A loop device over a scratch file, detached when dropped.
#[derive(Debug)]
pub struct LoopDevice(PathBuf);

impl LoopDevice {
    /// Makes one with 4 KiB sectors that passes every read to `file`, or [skips](crate::skip) the test.
    pub fn new(file: &Path) -> Option<Self> {
        let mut command = Command::new("losetup");
        command.args([
            "--find",
            "--show",
            "--direct-io=on",
            "--sector-size",
            "4096",
        ]);
        let Some(made) = command
            .arg(file)
            .output()
            .ok()
            .filter(|made| made.status.success())
        else {
            crate::skip("it cannot make a loop device");
            return None;
        };
        Some(Self(String::from_utf8(made.stdout).unwrap().trim().into()))
    }

    /// The device.
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        // One that is still open goes at its last close.
        let _ = Command::new("losetup")
            .arg("--detach")
            .arg(&self.0)
            .status();
    }
}
