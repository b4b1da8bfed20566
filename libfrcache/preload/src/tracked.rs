//! A descriptor of a cached file: its reads, and the announcement of its changes.

use std::ffi::c_int;
use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use frcache::{Change, File};

use crate::buffers::Buffers;
use crate::inode::{self, Inode, Marks};
use crate::process::Process;

/// Where in the file a call reads or writes.
#[derive(Clone, Copy)]
pub enum Place {
    At(u64),
    /// At the descriptor's offset, which it moves.
    Here,
    End,
}

pub struct Tracked {
    fd: RawFd,
    file: File,
    inode: Inode,
    marks: &'static Marks,
    readable: bool,
    writable: bool,
    direct: bool,
    /// `inode::locks()` and `marks.changes()`, as far as they have been acted on.
    locks: AtomicU32,
    changes: AtomicU32,
    /// Somebody else has been seen to move the descriptor's offset in the middle of a read.
    contended: AtomicBool,
}

/// What the kernel says of a descriptor just before a change.
#[derive(Clone, Copy)]
pub struct Before {
    size: u64,
    flags: c_int,
}

impl Before {
    pub fn is_direct(self) -> bool {
        self.flags & libc::O_DIRECT != 0
    }

    /// Whether the client can get the written bytes for itself, from the page cache.
    pub fn can_read_back(self) -> bool {
        self.flags & libc::O_ACCMODE == libc::O_RDWR && !self.is_direct()
    }
}

impl Tracked {
    /// Returns `None` unless `fd` is open on a file that is to be cached.
    pub fn new(process: &Process, fd: RawFd) -> Option<Self> {
        let (inode, _) = Inode::of(fd).filter(|_| process.caches(fd))?;
        let flags = flags(fd)?;
        let access = flags & (libc::O_ACCMODE | libc::O_PATH);
        Some(Self {
            fd,
            locks: inode::locks().into(),
            changes: inode.marks().changes().into(),
            // SAFETY: the table does not use this again once the descriptor is closed.
            file: unsafe { process.client.borrow(fd) },
            inode,
            marks: inode.marks(),
            readable: matches!(access, libc::O_RDONLY | libc::O_RDWR),
            writable: matches!(access, libc::O_WRONLY | libc::O_RDWR),
            direct: flags & libc::O_DIRECT != 0,
            contended: false.into(),
        })
    }

    /// Reads from the cache, or returns `None` to leave the read and its error to the kernel.
    #[inline]
    pub fn read(&self, buffers: Buffers<'_>, place: Place) -> Option<usize> {
        // libc replaces the standard descriptors without calling us, as in `daemon`.
        let replaced = self.fd <= libc::STDERR_FILENO && self.size().is_none();
        if !self.readable || !self.marks.is_followed() || replaced {
            return None;
        }
        self.catch_up()?;
        match place {
            Place::At(offset) => self.read_at(buffers, buffers.len(), offset),
            _ => self.read_here(buffers),
        }
    }

    #[inline]
    fn read_at(&self, buffers: Buffers<'_>, limit: usize, offset: u64) -> Option<usize> {
        let overflows = offset + limit as u64 > i64::MAX.cast_unsigned();
        if overflows || self.direct && !buffers.are_aligned(offset) {
            return None;
        }
        buffers.fill(limit, |buffer, done| {
            self.file.read_uninit_at(buffer, offset + done as u64).ok()
        })
    }

    /// Reads at the offset and then moves it, which the kernel does atomically and reports on.
    fn read_here(&self, buffers: Buffers<'_>) -> Option<usize> {
        if self.contended.load(SeqCst) {
            return None;
        }
        let start = self.seek(0)?;
        let len = self.read_at(buffers, buffers.len(), start)?;
        if len == 0 {
            return Some(0);
        }
        let claimed = self.seek(len as i64)? - len as u64;
        if claimed == start {
            return Some(len);
        }
        // Another reader took those bytes first. Ours are the ones that the seek passed over.
        self.contended.store(true, SeqCst);
        let read = self.read_at(buffers, len, claimed);
        self.seek(read.unwrap_or(0) as i64 - len as i64);
        read
    }

    /// Readies the file for a change, or returns `None` if it cannot be announced.
    pub fn prepare(&self) -> Option<Before> {
        // Bytes handed over under the wrong name would reach every client, so nothing is assumed:
        // even `O_APPEND` can be set from another process.
        let size = self.size().filter(|_| self.writable)?;
        let flags = flags(self.fd)?;
        self.catch_up()?;
        Some(Before { size, flags })
    }

    /// Announces a write of `len` bytes, which are `bytes` if known, around `make`.
    pub fn write(
        &self,
        before: Before,
        place: Place,
        (len, bytes): (usize, Option<&[u8]>),
        make: impl FnOnce() -> Option<usize>,
    ) {
        let appends = before.flags & libc::O_APPEND != 0;
        let offset = match place {
            Place::At(offset) if !appends => Some(offset),
            Place::Here if !appends => Some(self.seek(0).unwrap_or(0)),
            _ => None,
        };
        let len = len as u64;
        let change = match (offset, bytes) {
            (Some(offset), Some(bytes)) => Change::Write { offset, bytes },
            (Some(offset), None) => Change::Range { offset, len },
            // An append alters no byte that the file has, so it may as well land further on.
            (None, _) => Change::Range {
                offset: before.size,
                len,
            },
        };
        self.announce(change, || {
            let written = make()?;
            match (place, offset) {
                // If the offset is shared, the bytes may not have gone where they were announced.
                (Place::Here, Some(start)) if self.seek(0)? != start + written as u64 => None,
                _ => Some(written),
            }
        });
    }

    /// Announces `change` around `make`. If that returns `None`, all the file's blocks are dropped.
    pub fn announce(&self, change: Change<'_>, make: impl FnOnce() -> Option<usize>) {
        // The caller has the result of the program's call from `make` itself.
        let _ = self
            .file
            .change(change, || make().ok_or(io::ErrorKind::Other.into()));
    }

    /// Tells every client that the file has been changed.
    pub fn drop_blocks(&self) {
        if self.writable {
            self.announce(Change::From { offset: 0 }, || Some(0));
        } else {
            // Only a writer may announce. If this fails there is no file left to be stale.
            let _ = self.file.revalidate();
        }
    }

    /// Leaves the file's reads to the kernel from now on, if this descriptor can write it.
    pub fn stop_following(&self) {
        if self.writable {
            self.marks.stop_following();
        }
    }

    /// Notes a shared mapping of this descriptor.
    pub fn note_shared_mapping(&self) {
        self.stop_following();
        if self.writable {
            inode::note_shared_memory();
        }
    }

    /// Acts on what has happened in this process since the descriptor was last used.
    #[inline]
    fn catch_up(&self) -> Option<()> {
        let (locks, changes) = (inode::locks(), self.marks.changes());
        if self.changes.load(SeqCst) != changes {
            self.drop_blocks();
            self.changes.store(changes, SeqCst);
        }
        if self.locks.load(SeqCst) != locks || inode::shares_memory() {
            self.file.revalidate().ok()?;
            self.locks.store(locks, SeqCst);
        }
        Some(())
    }

    /// The file's size, or `None` if the descriptor has come to mean another file.
    fn size(&self) -> Option<u64> {
        let found = Inode::of(self.fd).filter(|&(inode, _)| inode == self.inode);
        if found.is_none() {
            crate::table::renew(self.fd);
        }
        found.map(|(_, size)| size)
    }

    fn seek(&self, distance: i64) -> Option<u64> {
        // SAFETY: `lseek` touches no memory.
        u64::try_from(unsafe { libc::lseek(self.fd, distance, libc::SEEK_CUR) }).ok()
    }
}

fn flags(fd: RawFd) -> Option<c_int> {
    // SAFETY: F_GETFL takes no argument and changes nothing.
    Some(unsafe { libc::fcntl(fd, libc::F_GETFL) }).filter(|&flags| flags != -1)
}
