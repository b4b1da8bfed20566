//! Keeps the cached pages of a database true while programs without frcache write it too.
//!
//! SQLite's locks already keep others from changing a page that a transaction may read from the
//! file, so it is enough to look for outside changes once after each lock is taken. The look waits
//! for the first read (an announcement makes its own). That is free for a transaction with all its pages in memory, and
//! necessary in WAL mode: a reader decides which pages to take from the file only *after* it has
//! its lock, and a checkpoint can finish in between.

use std::ffi::{CStr, OsStr, c_int};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fs, io};

use frcache::{Change, Client};

use crate::ffi;

/// A main database file, by the descriptor that the `unix` VFS opened.
///
/// Closing a second descriptor would drop the process's locks on the file, so there is none.
pub struct Database {
    cached: frcache::File,
    /// Another program may have changed the file since it was last looked at.
    unchecked: bool,
}

impl Database {
    /// Returns `None` unless `fd` is a descriptor of the file at `path`.
    ///
    /// # Safety
    ///
    /// If it is, it stays open until the result is dropped.
    pub unsafe fn new(client: &Client, fd: RawFd, path: &CStr) -> Option<Self> {
        // SAFETY: it is never closed, and is only asked for its metadata until it is known good.
        let plain = ManuallyDrop::new((fd >= 0).then(|| unsafe { fs::File::from_raw_fd(fd) })?);
        let named = fs::metadata(OsStr::from_bytes(path.to_bytes())).ok()?;
        let opened = plain.metadata().ok()?;
        ((named.dev(), named.ino()) == (opened.dev(), opened.ino())).then(|| Self {
            // SAFETY: the caller's promise.
            cached: unsafe { client.borrow(fd) },
            unchecked: true,
        })
    }

    /// Notes that a lock was taken, on the file or on its WAL index.
    pub fn locked(&mut self) {
        self.unchecked = true;
    }

    /// Reads as `pread` does, or returns `None` to leave the read and its error to SQLite.
    #[inline]
    pub fn read(&mut self, buf: &mut [MaybeUninit<u8>], offset: u64) -> Option<usize> {
        let read = catch_unwind(AssertUnwindSafe(|| {
            if self.unchecked {
                self.cached.revalidate()?;
                self.unchecked = false;
            }
            self.cached.read_uninit_at(buf, offset)
        }));
        read.ok()?.ok()
    }

    /// Announces `change` around `make`, which is SQLite's own method, and returns its result.
    pub fn change(&mut self, change: Change<'_>, make: impl FnOnce() -> c_int) -> c_int {
        let written = match change {
            Change::Write { bytes, .. } => bytes.len(),
            _ => 0,
        };
        let mut result = ffi::IOERR;
        // Whatever else goes wrong, `result` says whether the file has been changed.
        let _ = catch_unwind(AssertUnwindSafe(|| {
            self.cached.change(change, || {
                result = make();
                match result {
                    ffi::OK => Ok(written),
                    _ => Err(io::ErrorKind::Other.into()),
                }
            })
        }));
        result
    }
}
