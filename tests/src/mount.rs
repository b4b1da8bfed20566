//! File systems for one test.

use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, MsFlags, mount, umount2};

use crate::Scratch;

/// A file system, unmounted when dropped.
#[derive(Debug)]
pub struct Mount(PathBuf);

impl Mount {
    /// Mounts a `tmpfs` or a `ramfs` in a scratch directory, or [skips](crate::skip) the test.
    pub fn new(scratch: &Scratch, kind: &str) -> Option<Self> {
        Self::with_options(scratch, kind, kind.as_ref(), None)
    }

    /// Mounts the squashfs on a device.
    pub fn squashfs(scratch: &Scratch, device: &Path) -> Option<Self> {
        Self::with_options(scratch, "squashfs", device, Some("ro"))
    }

    /// Mounts an overlay on the directory `lower`, with its upper layer in `scratch`.
    pub fn overlay(scratch: &Scratch, lower: &Path) -> Option<Self> {
        let [upper, work] = ["upper", "work"].map(|name| scratch.join(name));
        [&upper, &work]
            .iter()
            .for_each(|path| std::fs::create_dir(path).unwrap());
        let [lower, upper, work] = [lower, &upper, &work].map(Path::display);
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        Self::with_options(scratch, "overlay", "overlay".as_ref(), Some(&options))
    }

    fn with_options(
        scratch: &Scratch,
        kind: &str,
        source: &Path,
        options: Option<&str>,
    ) -> Option<Self> {
        let path = scratch.join(kind);
        std::fs::create_dir(&path).unwrap();
        let mounted = mount(Some(source), &path, Some(kind), MsFlags::empty(), options);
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
