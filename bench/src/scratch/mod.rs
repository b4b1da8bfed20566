//! A folder for one run's files, on a real device where there is one.

mod content;
mod file;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::statvfs::statvfs;

pub use content::Content;
pub use file::DataFile;

use crate::{cleanup, table};

/// A folder that is removed when this is dropped, or at a signal.
#[derive(Debug)]
pub struct Scratch {
    path: PathBuf,
    direct: bool,
    files: AtomicU64,
    _guard: cleanup::Guard,
}

impl Scratch {
    /// Makes a folder in `parent`. Without one, it goes in the first of `$TMPDIR`, `/var/tmp` and
    /// the current folder that has `O_DIRECT` to a device, or else the first that can be written.
    pub fn new(parent: Option<&Path>) -> Result<Self> {
        if let Some(parent) = parent {
            return Self::within(parent);
        }
        let mut fallback = Self::within(&std::env::temp_dir());
        for parent in ["/var/tmp", "."] {
            if fallback.as_ref().is_ok_and(Self::has_direct_io) {
                break;
            }
            match Self::within(Path::new(parent)) {
                Ok(scratch) if scratch.direct || fallback.is_err() => fallback = Ok(scratch),
                _ => {}
            }
        }
        fallback
    }

    fn within(parent: &Path) -> Result<Self> {
        let make = || {
            // Checked first, since tempfile's own error names a folder that never came to be.
            let parent = parent.canonicalize()?;
            tempfile::Builder::new()
                .prefix("frcache-bench-")
                .tempdir_in(parent)
        };
        let path = (make().map(tempfile::TempDir::keep))
            .with_context(|| format!("cannot make a scratch folder in {}", parent.display()))?;
        let doomed = path.clone();
        let _guard = cleanup::defer(move || remove(&doomed));
        Ok(Self {
            direct: has_direct_io(&path),
            path,
            files: AtomicU64::new(0),
            _guard,
        })
    }

    /// Where the folder is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether an `O_DIRECT` read here reaches a device.
    pub fn has_direct_io(&self) -> bool {
        self.direct
    }

    /// Writes a file of `bytes` bytes, unlike any other here. Its pages stay in the page cache.
    pub fn file(&self, name: &str, bytes: u64) -> Result<DataFile> {
        self.ensure_room(bytes)?;
        let content = Content::new(self.files.fetch_add(1, Ordering::Relaxed));
        DataFile::create(self.path.join(name), bytes, content)
    }

    /// Fails unless `bytes` more can be written here.
    pub fn ensure_room(&self, bytes: u64) -> Result<()> {
        let space = statvfs(&self.path)?;
        let free = space
            .blocks_available()
            .saturating_mul(space.fragment_size());
        ensure!(
            bytes <= free,
            "{} has {} free, and {} is needed; name another folder with --scratch",
            self.path.parent().unwrap_or(&self.path).display(),
            table::bytes(free),
            table::bytes(bytes)
        );
        Ok(())
    }
}

fn has_direct_io(folder: &Path) -> bool {
    // tmpfs accepts the flag, and reads from memory all the same.
    let in_memory = statfs(folder).is_ok_and(|system| system.filesystem_type() == TMPFS_MAGIC);
    let probe = folder.join("probe");
    let opened = File::options()
        .write(true)
        .create_new(true)
        .custom_flags(libc::O_DIRECT)
        .open(&probe);
    let _ = std::fs::remove_file(probe);
    opened.is_ok() && !in_memory
}

fn remove(folder: &Path) {
    // At a signal, another thread may still be making files. Once renamed, the folder gets no more.
    let aside = folder.with_extension("removed");
    let folder = if std::fs::rename(folder, &aside).is_ok() {
        &aside
    } else {
        folder
    };
    if let Err(error) = std::fs::remove_dir_all(folder).or_else(|_| std::fs::remove_dir_all(folder))
    {
        eprintln!("frcache-bench: cannot remove {}: {error}", folder.display());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_hold_their_own_contents_and_go_with_the_folder() {
        let scratch = Scratch::new(None).unwrap();
        let (a, b) = (
            scratch.file("a", (1 << 20) + 5).unwrap(),
            scratch.file("b", 9).unwrap(),
        );
        a.warm_by_random_reads().unwrap();
        let bytes = std::fs::read(a.path()).unwrap();
        assert_eq!(bytes.len() as u64, a.bytes());
        a.check(0, &bytes).unwrap();
        assert!(b.check(0, &bytes[..9]).is_err());
        let folder = scratch.path().to_owned();
        drop(scratch);
        assert!(!folder.exists() && !folder.with_extension("removed").exists());
    }

    #[test]
    fn a_file_that_cannot_fit_is_refused_before_it_is_written() {
        let error = Scratch::new(None).unwrap().file("a", 1 << 62).unwrap_err();
        assert!(error.to_string().contains("--scratch"));
    }
}
