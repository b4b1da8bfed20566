//! How a call that changes a file is made, and the changes other than writes.

use std::ffi::{c_char, c_int, c_ulong, c_void};
use std::io;

use frcache::Change;
use libc::off_t;

use crate::inode::Inode;
use crate::inside::{keeping_errno, set_errno};
use crate::next::{Status, replace};
use crate::table::{self, Found};
use crate::tracked::{Before, Tracked};

/// The result of the program's call, once it has been made.
pub struct Made<T>(Option<(T, io::Error)>);

impl<T: Status> Made<T> {
    /// Records the result, and returns it unless it is a failure.
    pub fn record(&mut self, result: T) -> Option<T> {
        self.0 = Some((result, io::Error::last_os_error()));
        (result != T::FAILED).then_some(result)
    }
}

/// Makes a call that changes the file of `fd`, exactly once.
///
/// If the file is cached, `announced` may make it and record the result. Otherwise `plain` does.
#[inline]
pub fn change<T: Status>(
    fd: c_int,
    announced: impl FnOnce(&Tracked, Before, &mut Made<T>) -> Option<()>,
    plain: impl FnOnce() -> T,
) -> T {
    let mut made = Made(None);
    let found = table::with(fd, |file| announced(file, file.prepare()?, &mut made));
    let result = match made.0.take() {
        Some((result, error)) => {
            if result == T::FAILED {
                set_errno(error.raw_os_error().unwrap_or(libc::EIO));
            }
            if matches!(found, Found::Cached(_)) {
                return result;
            }
            result
        }
        None => plain(),
    };
    if !matches!(found, Found::Foreign) && result != T::FAILED {
        changed(fd);
    }
    result
}

/// Reports a change to the file of `fd` that was made without an announcement.
pub fn changed(fd: c_int) {
    // The client's own writes come this way too.
    if !frcache::owns_descriptor(fd)
        && matches!(table::with(fd, Tracked::drop_blocks), Found::Unknown)
        && let Some((inode, _)) = keeping_errno(|| Inode::of(fd))
    {
        inode.marks().note_change();
    }
}

/// Makes a call that returns no count. Arguments that the kernel will refuse describe no change.
fn alter(fd: c_int, described: Option<Change<'_>>, call: impl Fn() -> c_int) -> c_int {
    let announced = |file: &Tracked, _, made: &mut Made<c_int>| {
        file.announce(described?, || made.record(call()).map(|_| 0));
        Some(())
    };
    change(fd, announced, &call)
}

fn from(offset: off_t) -> Option<Change<'static>> {
    let offset = offset.try_into().ok()?;
    Some(Change::From { offset })
}

fn allocating(mode: c_int, offset: off_t, len: off_t) -> Option<Change<'static>> {
    let (offset, len) = (offset.try_into().ok()?, len.try_into().ok()?);
    Some(match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Change::Range { offset, len: 0 },
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Change::Range { offset, len },
        _ => Change::From { offset },
    })
}

/// Reports a change to the file at `path`.
///
/// # Safety
///
/// `path` is a string.
unsafe fn changed_by_name(path: *const c_char) {
    // SAFETY: the caller's promise, and the descriptor is ours. Unlike any other kind, one opened
    // with O_PATH is closed without dropping the process's POSIX locks on the file.
    keeping_errno(|| unsafe {
        let fd = libc::open(path, libc::O_PATH | libc::O_CLOEXEC);
        if fd != -1 {
            changed(fd);
            libc::close(fd);
        }
    });
}

replace! {
    fn [ftruncate, ftruncate64](fd: c_int, len: off_t) -> c_int = |next| {
        alter(fd, from(len), || next(fd, len))
    };

    fn [truncate, truncate64](path: *const c_char, len: off_t) -> c_int = |next| {
        let result = next(path, len);
        if result == 0 {
            changed_by_name(path);
        }
        result
    };

    fn [fallocate, fallocate64](fd: c_int, mode: c_int, offset: off_t, len: off_t)
    -> c_int = |next| {
        alter(fd, allocating(mode, offset, len), || next(fd, mode, offset, len))
    };

    fn [posix_fallocate, posix_fallocate64](fd: c_int, offset: off_t, len: off_t)
    -> c_int = |next| {
        alter(fd, allocating(0, offset, len), || next(fd, offset, len))
    };

    fn [ioctl](fd: c_int, request: c_ulong, argument: *mut c_void) -> c_int = |next| {
        // The kernel ignores the upper half of a request.
        match c_ulong::from(request as u32) {
            libc::FICLONE | libc::FICLONERANGE => {
                alter(fd, from(0), || next(fd, request, argument))
            }
            _ => next(fd, request, argument),
        }
    };
}
