//! The descriptors that the library keeps in its host's process.
//!
//! They are listed in one table without locks. A forked child closes them all, so that it does not
//! keep its parent's connection alive, and a preloaded shim can keep the program's hands off them.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};

use frcache_wire::clock;

use crate::sys;

const FREE: RawFd = 0;

/// Stands for a descriptor that could not be moved. Every call on it fails.
const LOST: RawFd = RawFd::MAX;

#[derive(Debug)]
struct Entry {
    fd: AtomicI32,
    /// How many calls on it are under way.
    users: AtomicU32,
}

static TABLE: [Entry; 16_384] = [const {
    Entry {
        fd: AtomicI32::new(FREE),
        users: AtomicU32::new(0),
    }
}; _];

/// How many entries have ever been used.
static USED: AtomicUsize = AtomicUsize::new(0);

static HOOKED: AtomicBool = AtomicBool::new(false);

fn used() -> &'static [Entry] {
    &TABLE[..USED.load(SeqCst)]
}

/// Closes around the C library, where a shim would take the call for the program's.
fn close(fd: RawFd) {
    // SAFETY: the callers have just taken `fd` out of the table, which owned it.
    unsafe { libc::syscall(libc::SYS_close, fd) };
}

/// Duplicates a descriptor to a high number, since programs count on getting the lowest.
fn duplicate(fd: RawFd) -> io::Result<RawFd> {
    let from = |lowest: i32| {
        // SAFETY: the call takes no pointer.
        sys::check(unsafe { libc::syscall(libc::SYS_fcntl, fd, libc::F_DUPFD_CLOEXEC, lowest) })
    };
    from(512).or_else(|_| from(3)).map(|fd| fd as RawFd)
}

extern "C" fn close_all() {
    for entry in used() {
        entry.users.store(0, SeqCst);
        match entry.fd.swap(FREE, SeqCst) {
            FREE => {}
            fd => close(fd),
        }
    }
}

/// One of the library's descriptors. In a forked child it must be forgotten, not dropped.
#[derive(Debug)]
pub(crate) struct OwnFd(&'static Entry);

impl OwnFd {
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        if !HOOKED.swap(true, SeqCst) {
            // SAFETY: the handler makes only system calls, as a forked child may.
            unsafe { libc::pthread_atfork(None, None, Some(close_all)) };
        }
        let fd = duplicate(fd.as_raw_fd())?;
        for (place, entry) in TABLE.iter().enumerate() {
            if entry.fd.load(SeqCst) == FREE
                && entry.fd.compare_exchange(FREE, fd, SeqCst, SeqCst).is_ok()
            {
                USED.fetch_max(place + 1, SeqCst);
                return Ok(Self(entry));
            }
        }
        close(fd);
        Err(io::Error::from_raw_os_error(libc::EMFILE))
    }

    /// Keeps the descriptor at its number for a call.
    pub fn get(&self) -> InUse<'_> {
        self.0.users.fetch_add(1, SeqCst);
        InUse {
            owner: self,
            fd: self.0.fd.load(SeqCst),
        }
    }
}

impl Drop for OwnFd {
    fn drop(&mut self) {
        close(self.0.fd.swap(FREE, SeqCst));
    }
}

/// One of the library's descriptors, during a call.
pub(crate) struct InUse<'a> {
    owner: &'a OwnFd,
    fd: RawFd,
}

impl AsFd for InUse<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the owner keeps it open, and `surrender_descriptor` waits for this use to end.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}

impl AsRawFd for InUse<'_> {
    fn as_raw_fd(&self) -> RawFd {
        self.fd
    }
}

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        self.owner.0.users.fetch_sub(1, SeqCst);
    }
}

/// Whether `fd` is one of the library's own. For the shims in this workspace.
pub fn owns_descriptor(fd: RawFd) -> bool {
    fd != FREE && used().iter().any(|entry| entry.fd.load(SeqCst) == fd)
}

/// The lowest of the library's descriptors from `from` on. For the shims in this workspace.
pub fn next_own_descriptor(from: RawFd) -> Option<RawFd> {
    used()
        .iter()
        .map(|entry| entry.fd.load(SeqCst))
        .filter(|&fd| fd != FREE && fd != LOST && fd >= from)
        .min()
}

/// Moves the library off a number that the program wants. For the shims in this workspace.
pub fn surrender_descriptor(fd: RawFd) {
    let Some(entry) = used()
        .iter()
        .find(|entry| fd != FREE && entry.fd.load(SeqCst) == fd)
    else {
        return;
    };
    let moved = duplicate(fd).unwrap_or(LOST);
    if entry
        .fd
        .compare_exchange(fd, moved, SeqCst, SeqCst)
        .is_err()
    {
        return close(moved);
    }
    // Calls are short, but one that this signal handler has interrupted would never end.
    let deadline_ns = clock::now_ns() + 1_000_000_000;
    while entry.users.load(SeqCst) > 0 && clock::now_ns() < deadline_ns {
        std::thread::yield_now();
    }
    close(fd);
}
