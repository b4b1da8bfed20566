//! The system calls that the standard library lacks.

use std::io;
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A call's result, or the error that it left.
pub(crate) fn check<T: TryInto<usize>>(result: T) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

/// An offset or a length as the kernel takes it. One that is too large stays an error.
pub(crate) fn off(value: u64) -> libc::off_t {
    value.try_into().unwrap_or(libc::off_t::MIN)
}

pub(crate) fn pread(fd: RawFd, buf: &mut [MaybeUninit<u8>], offset: u64) -> io::Result<usize> {
    // SAFETY: the kernel writes at most the buffer's length.
    check(unsafe { libc::pread(fd, buf.as_mut_ptr().cast(), buf.len(), off(offset)) })
}

/// The descriptor's status flags.
pub(crate) fn flags(fd: RawFd) -> io::Result<i32> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::fcntl(fd, libc::F_GETFL) }).map(|flags| flags as i32)
}

/// Takes the descriptor that a call has just made.
///
/// # Safety
///
/// `result` must be negative, or a descriptor that nothing else owns.
pub(crate) unsafe fn owned(result: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    check(result).map(|_| unsafe { OwnedFd::from_raw_fd(result) })
}

/// Connects without ever blocking, now or later.
pub(crate) fn connect(path: &Path) -> io::Result<OwnedFd> {
    // SAFETY: zero is a valid `sockaddr_un`.
    let mut address: libc::sockaddr_un = unsafe { mem::zeroed() };
    address.sun_family = libc::AF_UNIX as _;
    let bytes = path.as_os_str().as_bytes();
    if bytes.len() >= address.sun_path.len() {
        return Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG));
    }
    address
        .sun_path
        .iter_mut()
        .zip(bytes)
        .for_each(|(to, &from)| *to = from as _);
    // SAFETY: the socket is new, and the address is live and as long as is said.
    unsafe {
        let socket = owned(libc::socket(
            libc::AF_UNIX,
            libc::SOCK_STREAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK,
            0,
        ))?;
        check(libc::connect(
            socket.as_raw_fd(),
            (&raw const address).cast(),
            size_of_val(&address) as _,
        ))?;
        Ok(socket)
    }
}

/// Waits for `events`, an error or a hang-up, and says whether one came.
pub(crate) fn poll(fd: impl AsFd, events: i16, timeout_ms: i32) -> bool {
    let mut entry = libc::pollfd {
        fd: fd.as_fd().as_raw_fd(),
        events,
        revents: 0,
    };
    // SAFETY: the one entry is live.
    unsafe { libc::poll(&mut entry, 1, timeout_ms) > 0 }
}

/// The core that this thread runs on.
#[inline]
pub(crate) fn core() -> u32 {
    // SAFETY: the call takes nothing.
    unsafe { libc::sched_getcpu() }.max(0) as u32
}

/// Locks a mutex whose contents are valid at every step.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
