//! The lease, by which clients notice a dead or stopped daemon.
//!
//! The daemon publishes it twice, on the [coarse clock](crate::clock::coarse_ns). Readers have a
//! [`Lease`] in shared memory, and use the cache only before it expires. Writers that cannot reach
//! the daemon look at a file beside the socket, which outlives the daemon and never expires
//! earlier: once that has expired, nobody reads cached bytes until the epoch has changed, and a new
//! epoch makes every client look at its files again.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::atomic::{AtomicU64, Ordering};
use crate::clock;
use crate::mapping::Shareable;

/// How long a renewal lasts.
pub const TERM_NS: u64 = 300_000_000;

/// A client trusts a look at a file for this long, which bounds how late it sees a change made
/// around frcache.
pub const RECHECK_NS: u64 = 900_000_000;

/// The readers' lease.
#[repr(C)]
#[derive(Debug, Default)]
pub struct Lease {
    expiry_ns: AtomicU64,
    epoch: AtomicU64,
}

// SAFETY: `repr(C)`, and all atomics.
unsafe impl Shareable for Lease {}

/// A lease that was live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    /// When it ends.
    pub expiry_ns: u64,
    /// How often the lease has lapsed.
    pub epoch: u64,
}

/// An expiry further ahead than a term is from another boot, or another time namespace.
fn is_live(expiry_ns: u64, before_ns: u64, after_ns: u64) -> bool {
    before_ns < expiry_ns && expiry_ns <= after_ns + 2 * TERM_NS
}

impl Lease {
    /// The present term, if the lease is live at `now_ns`.
    #[inline]
    pub fn term(&self, now_ns: u64) -> Option<Term> {
        // Pairs with the release in `extend`, which follows any change of epoch.
        let expiry_ns = self.expiry_ns.load(Ordering::Acquire);
        is_live(expiry_ns, now_ns, now_ns).then(|| Term {
            expiry_ns,
            epoch: self.epoch(),
        })
    }

    /// How often the lease has lapsed.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::SeqCst)
    }

    /// Records a lapse.
    pub fn start_epoch(&self) {
        self.epoch.fetch_add(1, Ordering::SeqCst);
    }

    /// Sets the expiry.
    pub fn extend(&self, expiry_ns: u64) {
        self.expiry_ns.store(expiry_ns, Ordering::Release);
    }
}

/// The writers' lease for the daemon on `socket`: eight bytes, the expiry in native byte order.
pub fn file_path(socket: &Path) -> PathBuf {
    let target = if socket.is_symlink() {
        fs::canonicalize(socket).ok()
    } else {
        None
    };
    let mut path = OsString::from(target.as_deref().unwrap_or(socket));
    path.push(".lease");
    path.into()
}

/// When the writers' lease ends, if it is live.
pub fn file_expiry(socket: &Path) -> io::Result<Option<u64>> {
    // The clock comes first: an expiry that was already past cannot be renewed within its epoch.
    file_expiry_after(socket, clock::coarse_ns())
}

/// When the writers' lease ends or ended, if it was live at any time from `since_ns` on.
pub fn file_expiry_after(socket: &Path, since_ns: u64) -> io::Result<Option<u64>> {
    let file = match File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(file_path(socket))
    {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR)) => {
            return Ok(None);
        }
        opened => opened?,
    };
    let read = || {
        let mut bytes = [0; 8];
        file.read_at(&mut bytes, 0)
            .map(|_| u64::from_ne_bytes(bytes))
    };
    // The kernel does not promise to copy eight bytes at once.
    loop {
        let expiry_ns = read()?;
        if read()? == expiry_ns {
            return Ok(is_live(expiry_ns, since_ns, clock::coarse_ns()).then_some(expiry_ns));
        }
    }
}
