//! File systems for one test.

use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, MsFlags, mount, umount2};

use crate::Scratch;

/// A file system in memory, unmounted when dropped.
#[derive(Debug)]
pub struct Mount(PathBuf);

impl Mount {
    /// Mounts a `tmpfs` or a `ramfs` in a scratch directory, or [skips](crate::skip) the test.
    pub fn new(scratch: &Scratch, kind: &str) -> Option<Self> {
        let path = scratch.join(kind);
        std::fs::create_dir(&path).unwrap();
        let mounted = mount(
            Some(kind),
            &path,
            Some(kind),
            MsFlags::empty(),
            None::<&str>,
        );
        mounted
            .inspect_err(|error| crate::skip(&format!("it cannot mount a {kind}: {error}")))
            .ok()
            .map(|()| Self(path))
    }

    /// Where it is mounted.
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // The test may have unmounted it.
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}
