//! Renewing the [lease](frcache_wire::lease).

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use frcache_wire::clock;
use frcache_wire::lease::{self, Lease, TERM_NS};
use memmap2::MmapRaw;

/// How often the lease is renewed.
pub(crate) const RENEWAL: Duration = Duration::from_nanos(TERM_NS / 6);

/// The writers' lease file. It is mapped because a `write` can wait for the file system's journal.
#[derive(Debug)]
pub(crate) struct Renewer {
    path: PathBuf,
    inode: u64,
    file: MmapRaw,
    expiry_ns: u64,
}

impl Renewer {
    /// Opens the file, and waits until no reader of the daemon before can be left.
    pub fn open(socket: &Path) -> io::Result<Self> {
        while let Some(expiry_ns) = lease::file_expiry(socket)? {
            std::thread::sleep(Duration::from_nanos(
                expiry_ns.saturating_sub(clock::coarse_ns()),
            ));
        }
        Self::map(lease::file_path(socket))
    }

    fn map(path: PathBuf) -> io::Result<Self> {
        let mut options = File::options();
        let file = options
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .custom_flags(libc::O_NOFOLLOW)
            .open(&path)?;
        let found = file.metadata()?;
        if !found.is_file() || found.len() > 8 {
            return Err(io::Error::other("it holds something else"));
        }
        file.set_permissions(Permissions::from_mode(0o644))?;
        // Written, so that a full disk is an error now and not a SIGBUS later. The old expiry
        // stays: it tells a slow writer that there were readers during its write.
        let mut expiry = [0; 8];
        file.read_at(&mut expiry, 0)?;
        file.write_all_at(&expiry, 0)?;
        Ok(Self {
            path,
            inode: found.ino(),
            file: MmapRaw::map_raw(&file)?,
            expiry_ns: 0,
        })
    }

    /// Extends both leases. If they had run out, a writer may have gone by unseen, and `lapsed`
    /// runs between the start of a new epoch and the readers' return.
    pub fn renew(&mut self, readers: &Lease, lapsed: impl FnOnce()) {
        let expiry_ns = clock::coarse_ns() + TERM_NS;
        // SAFETY: the mapping is page-aligned and eight bytes long, and is only ever used here.
        unsafe { AtomicU64::from_ptr(self.file.as_mut_ptr().cast()) }
            .store(expiry_ns, Ordering::SeqCst);
        // The clock is read after the store, since the daemon can be stopped just before it.
        if clock::coarse_ns() >= std::mem::replace(&mut self.expiry_ns, expiry_ns) {
            readers.start_epoch();
            lapsed();
        }
        readers.extend(expiry_ns);
    }

    /// Makes the file again if it was removed. Writers took that for a lapse, so it counts as one.
    pub fn repair(&mut self) -> io::Result<()> {
        if !self
            .path
            .metadata()
            .is_ok_and(|found| found.ino() == self.inode)
        {
            *self = Self::map(self.path.clone())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_starting_daemon_leaves_word_of_when_the_last_one_had_readers() {
        let home = tempfile::tempdir().unwrap();
        let (socket, ended_ns) = (home.path().join("socket"), clock::coarse_ns() - 1);
        std::fs::write(lease::file_path(&socket), ended_ns.to_ne_bytes()).unwrap();
        let _renewer = Renewer::open(&socket).unwrap();
        assert_eq!(
            lease::file_expiry_after(&socket, ended_ns - 1).unwrap(),
            Some(ended_ns)
        );
    }
}
