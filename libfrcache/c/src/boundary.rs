//! Turns C's arguments into Rust's, and Rust's results into C's.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use libc::off_t;

/// Runs the body of a C function: an error or a panic becomes `failed` and `errno`.
#[inline]
pub fn call<T>(failed: T, body: impl FnOnce() -> io::Result<T>) -> T {
    // SAFETY: libc returns the address of this thread's errno, which lives as long as the thread.
    let (errno, before) = unsafe {
        let errno = libc::__errno_location();
        (errno, *errno)
    };
    let (value, after) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(value)) => (value, before),
        Ok(Err(error)) => (failed, error_number(&error)),
        Err(_) => (failed, libc::EIO),
    };
    // SAFETY: as above.
    unsafe { *errno = after };
    value
}

/// The same for a function that returns 0 or -1.
pub fn status(body: impl FnOnce() -> io::Result<()>) -> c_int {
    call(-1, || body().map(|()| 0))
}

/// The same for a function that returns a count or -1.
#[inline]
pub fn count(body: impl FnOnce() -> io::Result<usize>) -> isize {
    call(-1, || body().map(usize::cast_signed))
}

/// The `errno` value nearest to an error.
pub fn error_number(error: &io::Error) -> c_int {
    error.raw_os_error().unwrap_or(match error.kind() {
        io::ErrorKind::InvalidInput => libc::EINVAL,
        io::ErrorKind::NotConnected => libc::ENOTCONN,
        io::ErrorKind::NotFound => libc::ENOENT,
        io::ErrorKind::OutOfMemory => libc::ENOMEM,
        io::ErrorKind::PermissionDenied => libc::EPERM,
        io::ErrorKind::QuotaExceeded => libc::EDQUOT,
        io::ErrorKind::TimedOut => libc::ETIMEDOUT,
        io::ErrorKind::Unsupported => libc::EOPNOTSUPP,
        _ => libc::EIO,
    })
}

pub fn error(number: c_int) -> io::Error {
    io::Error::from_raw_os_error(number)
}

/// Refuses a NULL connection or batch.
pub fn handle<T>(handle: Option<T>) -> io::Result<T> {
    handle.ok_or_else(|| error(libc::EINVAL))
}

/// Refuses a negative offset or length.
#[inline]
pub fn position(offset: off_t) -> io::Result<u64> {
    u64::try_from(offset).map_err(|_| error(libc::EINVAL))
}

/// Checks a buffer as far as can be done, and returns it as a slice that is never null.
#[inline]
pub fn buffer<T>(start: *const c_void, len: usize) -> io::Result<*mut [T]> {
    if len > isize::MAX.cast_unsigned() / size_of::<T>() {
        return Err(error(libc::EINVAL));
    }
    let start = match (start.is_null(), len) {
        (true, 0) => std::ptr::dangling_mut(),
        (true, _) => return Err(error(libc::EFAULT)),
        (false, _) => start.cast_mut().cast(),
    };
    Ok(std::ptr::slice_from_raw_parts_mut(start, len))
}

/// A string that may be NULL.
///
/// # Safety
///
/// Unless null, `start` is a NUL-terminated string that lives for `'a`.
pub unsafe fn string<'a>(start: *const c_char) -> Option<&'a CStr> {
    // SAFETY: the caller's promise.
    (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) })
}

/// Refuses a name that is not UTF-8.
pub fn name(name: &CStr) -> io::Result<&str> {
    name.to_str().map_err(|_| error(libc::EINVAL))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_stops_at_the_boundary_as_eio() {
        assert_eq!(status(|| panic!("a bug")), -1);
        assert_eq!(io::Error::last_os_error().raw_os_error(), Some(libc::EIO));
    }
}
