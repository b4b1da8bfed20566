//! Calls that make a descriptor, or change or lock one.

use std::ffi::{c_char, c_int, c_void};

use libc::{mode_t, off_t};

use super::change::changed;
use crate::next::replace;
use crate::{inode, table};

/// Notes the result of a call that returns a new descriptor.
pub fn opened(fd: c_int, flags: c_int) -> c_int {
    if fd >= 0 {
        table::renew(fd);
        if flags & libc::O_TRUNC != 0 {
            changed(fd);
        }
    }
    fd
}

fn locked(result: c_int) -> c_int {
    inode::note_lock();
    result
}

replace! {
    fn [open, open64, __open, __open64](path: *const c_char, flags: c_int, mode: mode_t)
    -> c_int = |next| opened(next(path, flags, mode), flags);

    fn [__open_2, __open64_2](path: *const c_char, flags: c_int)
    -> c_int = |next| opened(next(path, flags), flags);

    fn [openat, openat64](directory: c_int, path: *const c_char, flags: c_int, mode: mode_t)
    -> c_int = |next| opened(next(directory, path, flags, mode), flags);

    fn [__openat_2, __openat64_2](directory: c_int, path: *const c_char, flags: c_int)
    -> c_int = |next| opened(next(directory, path, flags), flags);

    fn [open_by_handle_at](mount: c_int, handle: *mut c_void, flags: c_int)
    -> c_int = |next| opened(next(mount, handle, flags), flags);

    fn [creat, creat64](path: *const c_char, mode: mode_t)
    -> c_int = |next| opened(next(path, mode), libc::O_TRUNC);

    fn [mkstemp, mkstemp64](template: *mut c_char) -> c_int = |next| opened(next(template), 0);

    fn [mkostemp, mkostemp64, mkstemps, mkstemps64](template: *mut c_char, option: c_int)
    -> c_int = |next| opened(next(template, option), 0);

    fn [mkostemps, mkostemps64](template: *mut c_char, suffix: c_int, flags: c_int)
    -> c_int = |next| opened(next(template, suffix, flags), 0);

    fn [dup](fd: c_int) -> c_int = |next| opened(next(fd), 0);

    fn [fcntl, fcntl64, __fcntl](fd: c_int, command: c_int, argument: *mut c_void)
    -> c_int = |next| {
        let result = next(fd, command, argument);
        match command {
            libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => opened(result, 0),
            libc::F_SETLK | libc::F_SETLKW | libc::F_OFD_SETLK | libc::F_OFD_SETLKW => {
                locked(result)
            }
            libc::F_SETFL => {
                // Its duplicates get the flag too, and must then refuse what the kernel would.
                match argument.addr() as c_int & libc::O_DIRECT {
                    0 => table::forget(fd),
                    _ => table::known(0, c_int::MAX).for_each(table::forget),
                }
                result
            }
            _ => result,
        }
    };

    fn [flock](fd: c_int, operation: c_int) -> c_int = |next| locked(next(fd, operation));

    fn [lockf, lockf64](fd: c_int, command: c_int, len: off_t)
    -> c_int = |next| locked(next(fd, command, len));
}
