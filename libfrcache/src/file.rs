//! A file that is read through the cache.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use frcache_wire::copy::as_uninit;
use frcache_wire::fingerprint::{self, Sighting};
use frcache_wire::message::Call;

use crate::binding::Attachment;
use crate::client::Client;
use crate::sys::{check, off};
use crate::write::Change;
use crate::{read, write};

static SERIAL: AtomicU64 = AtomicU64::new(1);

/// An open file or block device, from [`Client::open`], [`Client::adopt`] or [`Client::borrow`].
///
/// Every call fails as the system call that it is named after does. Trouble with the daemon is
/// never an error, except in [`File::pin`] and [`File::unpin`].
#[derive(Debug)]
pub struct File {
    pub(crate) client: Client,
    pub(crate) fd: RawFd,
    /// Tells it from earlier files on the same descriptor.
    pub(crate) serial: u64,
    /// Whether a daemon may have been told of it.
    pub(crate) attached: AtomicBool,
    /// It is a pipe, a file in /proc or the like.
    pub(crate) uncacheable: AtomicBool,
    _owned: Option<OwnedFd>,
}

impl File {
    pub(crate) fn new(client: Client, fd: RawFd, owned: Option<OwnedFd>) -> Self {
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        Self {
            client,
            fd,
            serial,
            attached: AtomicBool::new(false),
            uncacheable: AtomicBool::new(false),
            _owned: owned,
        }
    }

    /// Reads as `pread` does: fewer bytes than asked for only at the end of the file.
    #[inline]
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        // SAFETY: a read stores only initialised bytes.
        self.read_uninit_at(unsafe { as_uninit(buf) }, offset)
    }

    /// [`File::read_at`] into memory that need not be initialised. The bytes that it counts then are.
    pub fn read_uninit_at(&self, buf: &mut [MaybeUninit<u8>], offset: u64) -> io::Result<usize> {
        read::read(self, buf, offset)
    }

    /// Writes with `pwrite`. When it returns, no client reads the old bytes, and the new are cached.
    ///
    /// If the daemon has just died or stopped, this waits up to 0.3 s for its lease to run out.
    pub fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        // SAFETY: the kernel reads at most the buffer's length.
        let write =
            || check(unsafe { libc::pwrite(self.fd, buf.as_ptr().cast(), buf.len(), off(offset)) });
        self.change(Change::Write { offset, bytes: buf }, write)
    }

    /// Writes at the end of the file, as a descriptor with `O_APPEND` would.
    pub fn append(&self, buf: &[u8]) -> io::Result<usize> {
        let part = libc::iovec {
            iov_base: buf.as_ptr().cast_mut().cast(),
            iov_len: buf.len(),
        };
        self.change(Change::Append { bytes: buf }, || {
            // SAFETY: the kernel reads the one part, which is live.
            check(unsafe { libc::pwritev2(self.fd, &part, 1, 0, libc::RWF_APPEND) })
        })
    }

    /// Cuts or extends the file with `ftruncate`.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(Change::From { offset: len }, || {
            // SAFETY: the call takes no pointer.
            check(unsafe { libc::ftruncate(self.fd, off(len)) })
        })
        .map(drop)
    }

    /// Calls `fallocate` with any `mode`, such as `FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE`.
    pub fn allocate(&self, mode: i32, offset: u64, len: u64) -> io::Result<()> {
        let change = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Change::Range { offset, len: 0 },
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
                Change::Range { offset, len }
            }
            _ => Change::From { offset },
        };
        self.change(change, || {
            // SAFETY: the call takes no pointer.
            check(unsafe { libc::fallocate(self.fd, mode, off(offset), off(len)) })
        })
        .map(drop)
    }

    /// Has the caller make a change itself, with the guarantees of [`File::write_at`].
    ///
    /// `make` runs exactly once. It must alter no more than `change` says, and return how many
    /// bytes it wrote from the start of the range on. If it fails, all the file's blocks are dropped.
    pub fn change(
        &self,
        change: Change<'_>,
        make: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        write::change(self, change, make)
    }

    /// Calls `fsync`.
    pub fn sync_all(&self) -> io::Result<()> {
        // SAFETY: the call takes no pointer.
        check(unsafe { libc::fsync(self.fd) }).map(drop)
    }

    /// Calls `fdatasync`.
    pub fn sync_data(&self) -> io::Result<()> {
        // SAFETY: the call takes no pointer.
        check(unsafe { libc::fdatasync(self.fd) }).map(drop)
    }

    /// The size of the file or device, which always comes from the kernel.
    pub fn size(&self) -> io::Result<u64> {
        const BLKGETSIZE64: libc::Ioctl = 0x8008_1272_u32 as _;
        let stat = fingerprint::stat(self.fd)?;
        let mut size = stat.st_size as u64;
        if stat.st_mode & libc::S_IFMT == libc::S_IFBLK {
            // SAFETY: on a block device the request stores one 64-bit integer.
            check(unsafe { libc::ioctl(self.fd, BLKGETSIZE64, &mut size) })?;
        }
        Ok(size)
    }

    /// Makes later reads see every change that was made around frcache before this call.
    ///
    /// When nothing has changed it costs one `fstat`, and for a client that is not trusted one
    /// round trip on the ring.
    pub fn revalidate(&self) -> io::Result<()> {
        let (sighting, _) = Sighting::take(self.fd)?;
        let (process, settings) = (self.client.process(), self.client.settings());
        // A session that is lost here takes all that this process knew of the cache with it.
        if let Some(mut slot) = process.slot(settings)
            && let Some(lane) = slot.as_mut()
            && let Some(bound) = lane.bind(self)
        {
            let _ = lane.check(bound, sighting);
        } else if let Ok(session) = process.link()
            && let Ok((Attachment::Served { bound, .. }, false)) = session.attach(self)
        {
            let _ = session.revalidate(bound);
        }
        Ok(())
    }

    /// Keeps the file's blocks from being evicted, as far as they fit the tenant's share.
    pub fn pin(&self) -> io::Result<()> {
        self.set_pinned(true)
    }

    /// Undoes [`File::pin`].
    pub fn unpin(&self) -> io::Result<()> {
        self.set_pinned(false)
    }

    fn set_pinned(&self, pinned: bool) -> io::Result<()> {
        let session = self.client.session()?;
        match session.attach(self)?.0 {
            Attachment::Served { bound, .. } => session.command(&Call::Pin(bound.handle, pinned)),
            Attachment::Refused { .. } => Err(io::Error::from_raw_os_error(libc::EOPNOTSUPP)),
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if *self.attached.get_mut()
            && let Some(Ok(session)) = self.client.process_if_used().map(|process| process.link())
        {
            session.detach(self);
        }
    }
}

impl FileExt for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        File::read_at(self, buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        File::write_at(self, buf, offset)
    }
}

/// What is written straight to the descriptor is a change made around frcache.
impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the file owns the descriptor, or was promised that it stays open.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}

impl AsRawFd for File {
    fn as_raw_fd(&self) -> RawFd {
        self.fd
    }
}
