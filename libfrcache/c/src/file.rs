//! The functions on a `frcache_file`.

use std::borrow::Borrow;
use std::ffi::{c_char, c_int, c_void};
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::sync::Arc;

use libc::{mode_t, off_t};

use crate::boundary::{buffer, call, count, error, handle, position, status};
use client::{Change, Client, File};

/// A `frcache_file`. Batched reads share it, so that closing it does not pull it from under them.
#[derive(Clone)]
pub struct Shared(Arc<Open>);

struct Open {
    // Dropped first, since it borrows the descriptor.
    file: File,
    /// Kept apart from `file` so that `frcache_close` can report what `close` says.
    owned: Option<OwnedFd>,
}

impl Shared {
    /// # Safety
    ///
    /// `fd` is `owned`, or stays open for as long as the result and its clones live.
    unsafe fn new(client: &Client, fd: c_int, owned: Option<OwnedFd>) -> Box<Self> {
        // SAFETY: the caller's promise.
        let file = unsafe { Client::borrow(client, fd) };
        Box::new(Self(Arc::new(Open { file, owned })))
    }
}

impl Borrow<File> for Shared {
    fn borrow(&self) -> &File {
        &self.0.file
    }
}

/// Refuses a NULL file.
#[inline]
pub fn shared<T>(file: Option<T>) -> io::Result<T> {
    file.ok_or_else(|| error(libc::EBADF))
}

#[inline]
fn open(file: Option<&Shared>) -> io::Result<&File> {
    Ok(&shared(file)?.0.file)
}

fn checked(result: c_int) -> io::Result<c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}

fn ensure_open(fd: c_int) -> io::Result<c_int> {
    // SAFETY: F_GETFD takes no argument and changes nothing.
    checked(unsafe { libc::fcntl(fd, libc::F_GETFD) }).map(|_| fd)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_open(
    cache: Option<&Client>,
    path: *const c_char,
    flags: c_int,
    mode: mode_t,
) -> Option<Box<Shared>> {
    call(None, || {
        let client = handle(cache)?;
        if path.is_null() {
            return Err(error(libc::EFAULT));
        }
        // SAFETY: `path` is a string, and the new descriptor is nobody else's.
        let opened = unsafe {
            let fd = checked(libc::open(path, flags, mode))?;
            Shared::new(client, fd, Some(OwnedFd::from_raw_fd(fd)))
        };
        if flags & libc::O_TRUNC != 0 {
            // The truncation could not be announced, and other clients must see it at once.
            opened.0.file.change(Change::From { offset: 0 }, || Ok(0))?;
        }
        Ok(Some(opened))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_adopt(cache: Option<&Client>, fd: c_int) -> Option<Box<Shared>> {
    call(None, || {
        let (client, fd) = (handle(cache)?, ensure_open(fd)?);
        // SAFETY: the caller gives the descriptor up.
        let adopted = unsafe { Shared::new(client, fd, Some(OwnedFd::from_raw_fd(fd))) };
        Ok(Some(adopted))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_borrow(cache: Option<&Client>, fd: c_int) -> Option<Box<Shared>> {
    call(None, || {
        let (client, fd) = (handle(cache)?, ensure_open(fd)?);
        // SAFETY: the caller keeps the descriptor open.
        Ok(Some(unsafe { Shared::new(client, fd, None) }))
    })
}

#[unsafe(no_mangle)]
extern "C" fn frcache_fileno(file: Option<&Shared>) -> c_int {
    call(-1, || Ok(open(file)?.as_fd().as_raw_fd()))
}

#[unsafe(no_mangle)]
extern "C" fn frcache_close(file: Option<Box<Shared>>) -> c_int {
    status(|| {
        if let Some(Open { file, owned }) = Arc::into_inner(shared(file)?.0) {
            drop(file);
            if let Some(fd) = owned {
                // SAFETY: the descriptor was ours, and its last user is gone.
                checked(unsafe { libc::close(fd.into_raw_fd()) })?;
            }
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_pread(
    file: Option<&Shared>,
    buf: *mut c_void,
    len: usize,
    offset: off_t,
) -> isize {
    // SAFETY: the caller lends `len` bytes at `buf`.
    count(|| open(file)?.read_uninit_at(unsafe { &mut *buffer(buf, len)? }, position(offset)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_pwrite(
    file: Option<&Shared>,
    buf: *const c_void,
    len: usize,
    offset: off_t,
) -> isize {
    // SAFETY: the caller lends `len` bytes at `buf`.
    count(|| open(file)?.write_at(unsafe { &*buffer(buf, len)? }, position(offset)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_append(
    file: Option<&Shared>,
    buf: *const c_void,
    len: usize,
) -> isize {
    // SAFETY: the caller lends `len` bytes at `buf`.
    count(|| open(file)?.append(unsafe { &*buffer(buf, len)? }))
}

#[unsafe(no_mangle)]
extern "C" fn frcache_ftruncate(file: Option<&Shared>, len: off_t) -> c_int {
    status(|| open(file)?.set_len(position(len)?))
}

#[unsafe(no_mangle)]
extern "C" fn frcache_fallocate(
    file: Option<&Shared>,
    mode: c_int,
    offset: off_t,
    len: off_t,
) -> c_int {
    status(|| open(file)?.allocate(mode, position(offset)?, position(len)?))
}

#[unsafe(no_mangle)]
extern "C" fn frcache_fsync(file: Option<&Shared>) -> c_int {
    status(|| open(file)?.sync_all())
}

#[unsafe(no_mangle)]
extern "C" fn frcache_fdatasync(file: Option<&Shared>) -> c_int {
    status(|| open(file)?.sync_data())
}

#[unsafe(no_mangle)]
extern "C" fn frcache_size(file: Option<&Shared>) -> off_t {
    call(-1, || open(file)?.size().map(u64::cast_signed))
}

#[unsafe(no_mangle)]
extern "C" fn frcache_revalidate(file: Option<&Shared>) -> c_int {
    status(|| open(file)?.revalidate())
}

#[unsafe(no_mangle)]
extern "C" fn frcache_pin(file: Option<&Shared>) -> c_int {
    status(|| open(file)?.pin())
}

#[unsafe(no_mangle)]
extern "C" fn frcache_unpin(file: Option<&Shared>) -> c_int {
    status(|| open(file)?.unpin())
}
