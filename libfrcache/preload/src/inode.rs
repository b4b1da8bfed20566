//! What this process does to files in ways that cannot be announced.
//!
//! It is kept by file and not by descriptor, in a fixed table of counters that a signal handler
//! may use. Files that collide in the table share their marks, which costs hits and nothing else.

use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

const BUCKET_BITS: u32 = 14;

static MARKS: [Marks; 1 << BUCKET_BITS] = [const { Marks::new() }; 1 << BUCKET_BITS];

/// How many file locks the process has taken.
static LOCKS: AtomicU32 = AtomicU32::new(0);

/// The process can write any of its files without calling libc.
static ASYNCHRONOUS: AtomicBool = AtomicBool::new(false);

/// The process has mapped a cached file to write to it.
static SHARES_MEMORY: AtomicBool = AtomicBool::new(false);

/// A regular file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Inode {
    device: u64,
    number: u64,
}

impl Inode {
    /// The regular file that `fd` is open on, and its size.
    pub fn of(fd: RawFd) -> Option<(Self, u64)> {
        let mut status = MaybeUninit::uninit();
        // SAFETY: `fstat` fills `status` when it succeeds.
        let status =
            unsafe { (libc::fstat(fd, status.as_mut_ptr()) == 0).then(|| status.assume_init()) }?;
        let inode = Self {
            device: status.st_dev,
            number: status.st_ino,
        };
        (status.st_mode & libc::S_IFMT == libc::S_IFREG)
            .then_some((inode, status.st_size.cast_unsigned()))
    }

    pub fn marks(self) -> &'static Marks {
        let hash = (self.number ^ self.device.rotate_left(32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &MARKS[(hash >> (u64::BITS - BUCKET_BITS)) as usize]
    }
}

pub struct Marks {
    /// The stdio streams that can write the file, and `FOR_GOOD`.
    writers: AtomicU32,
    /// How often it has been changed without an announcement.
    changes: AtomicU32,
}

impl Marks {
    const FOR_GOOD: u32 = 1 << 31;

    pub const fn new() -> Self {
        Self {
            writers: AtomicU32::new(0),
            changes: AtomicU32::new(0),
        }
    }

    /// Whether all this process's writes to the file pass through this library.
    #[inline]
    pub fn is_followed(&self) -> bool {
        self.writers.load(SeqCst) == 0 && !ASYNCHRONOUS.load(SeqCst)
    }

    /// Leaves the file's reads to the kernel from now on.
    pub fn stop_following(&self) {
        self.writers.fetch_or(Self::FOR_GOOD, SeqCst);
    }

    /// Leaves them to it until [`Self::close_stream`].
    pub fn open_stream(&self) {
        self.writers.fetch_add(1, SeqCst);
    }

    pub fn close_stream(&self) {
        self.note_change();
        self.writers.fetch_sub(1, SeqCst);
    }

    /// Has the file's blocks dropped before this process next uses it.
    pub fn note_change(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    #[inline]
    pub fn changes(&self) -> u32 {
        self.changes.load(SeqCst)
    }
}

/// Has every file looked at again before its next use.
///
/// Programs take turns at a file by locking it, or another file as SQLite's WAL mode does, and the
/// program that had the last turn may not be on frcache.
pub fn note_lock() {
    LOCKS.fetch_add(1, SeqCst);
}

#[inline]
pub fn locks() -> u32 {
    LOCKS.load(SeqCst)
}

/// Has every file looked at before each use from now on. Through such memory programs can take turns
/// with no lock, as SQLite's WAL mode does when a process has several connections.
pub fn note_shared_memory() {
    SHARES_MEMORY.store(true, SeqCst);
}

#[inline]
pub fn shares_memory() -> bool {
    SHARES_MEMORY.load(SeqCst)
}

/// Leaves all reads to the kernel from now on.
pub fn stop_following_all() {
    ASYNCHRONOUS.store(true, SeqCst);
}
