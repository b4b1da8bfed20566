//! Shared memory, and typed views of it.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crate::{copy, fingerprint};

/// The size of a huge page.
pub const HUGE_PAGE: usize = 2 << 20;

/// A type that can lie in memory that another process writes.
///
/// # Safety
///
/// It must have a fixed layout and consist of atomic integers and padding alone.
pub unsafe trait Shareable: Sync {}

// SAFETY: an atomic integer.
unsafe impl Shareable for std::sync::atomic::AtomicU8 {}
// SAFETY: an atomic integer.
unsafe impl Shareable for std::sync::atomic::AtomicU32 {}

/// What a mapping allows. A store through a view of a read-only mapping is a segmentation fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Loads only.
    Read,
    /// Loads and stores.
    ReadWrite,
}

/// The whole of a memfd, mapped shared. A forked child does not inherit it.
#[derive(Debug)]
pub struct Mapping {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: the memory belongs to no thread, and is reached only by atomics and by `copy`.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps `fd`, which must be at least `min_len` bytes long and sealed against shrinking.
    pub fn new(fd: BorrowedFd<'_>, min_len: usize, access: Access) -> io::Result<Arc<Self>> {
        let len = fingerprint::stat(fd.as_raw_fd())?.st_size as usize;
        // SAFETY: the call takes no pointer.
        let seals = unsafe { libc::fcntl(fd.as_raw_fd(), libc::F_GET_SEALS) };
        if len < min_len.max(1) || seals < 0 || seals & libc::F_SEAL_SHRINK == 0 {
            return Err(io::Error::other(
                "shared memory is too small, or is not sealed",
            ));
        }
        let protection = match access {
            Access::Read => libc::PROT_READ,
            Access::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
        };
        // Huge pages need an aligned address, so reserve more than enough and map inside that.
        let slack = if len.is_multiple_of(HUGE_PAGE) {
            HUGE_PAGE
        } else {
            0
        };
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the fixed mapping and the unmapped ends all lie within the fresh reservation.
        unsafe {
            let reserved = libc::mmap(ptr::null_mut(), len + slack, libc::PROT_NONE, flags, -1, 0);
            if reserved == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            let head = if slack == 0 {
                0
            } else {
                reserved.addr().wrapping_neg() % HUGE_PAGE
            };
            let flags = libc::MAP_SHARED | libc::MAP_FIXED;
            let base = libc::mmap(
                reserved.add(head),
                len,
                protection,
                flags,
                fd.as_raw_fd(),
                0,
            );
            if base == libc::MAP_FAILED {
                let error = io::Error::last_os_error();
                libc::munmap(reserved, len + slack);
                return Err(error);
            }
            if head > 0 {
                libc::munmap(reserved, head);
            }
            if slack > head {
                libc::munmap(base.add(len), slack - head);
            }
            libc::madvise(base, len, libc::MADV_DONTFORK);
            libc::madvise(base, len, libc::MADV_DONTDUMP);
            Ok(Arc::new(Self {
                base: NonNull::new_unchecked(base.cast()),
                len,
            }))
        }
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// The `len` bytes at `offset`.
    ///
    /// # Panics
    ///
    /// If they are not all in the mapping.
    #[inline]
    pub fn bytes(&self, offset: usize, len: usize) -> Bytes<'_> {
        assert!(offset <= self.len && len <= self.len - offset);
        // SAFETY: the offset was just checked.
        let start = unsafe { self.base.add(offset) };
        Bytes {
            start,
            len,
            _mapping: std::marker::PhantomData,
        }
    }

    /// The `T` at `offset`.
    pub fn view<T: Shareable>(self: &Arc<Self>, offset: usize) -> View<T> {
        let View { target, _mapping } = self.slice::<T>(offset, 1);
        View {
            target: target.cast(),
            _mapping,
        }
    }

    /// The `count` values of `T` at `offset`.
    pub fn slice<T: Shareable>(self: &Arc<Self>, offset: usize, count: usize) -> View<[T]> {
        let start = self
            .bytes(offset, size_of::<T>().saturating_mul(count))
            .start
            .cast::<T>();
        assert!(start.is_aligned());
        View {
            target: NonNull::slice_from_raw_parts(start, count),
            _mapping: Arc::clone(self),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every view holds the mapping alive, so none is left.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.len) };
    }
}

/// A value in a mapping, which it keeps alive.
#[derive(Debug)]
pub struct View<T: ?Sized> {
    target: NonNull<T>,
    _mapping: Arc<Mapping>,
}

// SAFETY: a view is a shared reference to a `Sync` value.
unsafe impl<T: ?Sized + Sync> Send for View<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: ?Sized + Sync> Sync for View<T> {}

impl<T: ?Sized> Deref for View<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `Mapping::slice` checked bounds and alignment, and any bytes are a valid `T`.
        unsafe { self.target.as_ref() }
    }
}

/// Bytes in a mapping. They may change at any time, so they are copied and never referred to.
#[derive(Clone, Copy, Debug)]
pub struct Bytes<'a> {
    start: NonNull<u8>,
    len: usize,
    _mapping: std::marker::PhantomData<&'a Mapping>,
}

impl Bytes<'_> {
    /// The address of the first byte, for the kernel or a device.
    pub fn as_ptr(self) -> *mut u8 {
        self.start.as_ptr()
    }

    /// Copies the bytes to `target`, which is as long.
    #[inline]
    pub fn read(self, target: &mut [std::mem::MaybeUninit<u8>]) {
        assert_eq!(target.len(), self.len);
        // SAFETY: both ranges are `len` long, and no reference points into a mapping's bytes.
        unsafe { copy::copy(self.as_ptr(), target.as_mut_ptr().cast(), self.len) }
    }

    /// Overwrites the bytes with `source`, which is as long.
    pub fn write(self, source: &[u8]) {
        assert_eq!(source.len(), self.len);
        // SAFETY: as in `read`.
        unsafe { copy::copy(source.as_ptr(), self.as_ptr(), self.len) }
    }

    /// Copies the bytes to `target`, which is as long and lies elsewhere.
    #[inline]
    pub fn copy_to(self, target: Bytes<'_>) {
        self.assert_apart_from(target);
        // SAFETY: both ranges are mapped, and were just checked to be equally long and apart.
        unsafe { copy::copy(self.as_ptr(), target.as_ptr(), self.len) }
    }

    /// The same, for a target that another core will read, but not at once.
    #[inline]
    pub fn stream_to(self, target: Bytes<'_>) {
        self.assert_apart_from(target);
        // SAFETY: as in `copy_to`.
        unsafe { copy::stream(self.as_ptr(), target.as_ptr(), self.len) }
    }

    #[inline]
    fn assert_apart_from(self, target: Bytes<'_>) {
        assert!(
            target.len == self.len
                && self.start.addr().get().abs_diff(target.start.addr().get()) >= self.len
        );
    }

    /// Starts to load the bytes into the processor's cache, up to a page of them: from there on
    /// the hardware follows by itself.
    #[inline]
    pub fn prefetch(self) -> Self {
        for offset in (0..self.len.min(4096)).step_by(64) {
            copy::prefetch(self.as_ptr().wrapping_add(offset));
        }
        self
    }
}
