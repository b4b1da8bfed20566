//! Ways to change a file that do not pass through a replaced function at the time: shared
//! mappings, asynchronous I/O and bare system calls.

use std::ffi::{c_int, c_long, c_uint, c_void};

use libc::{aiocb, off_t};

use super::change::changed;
use super::close::{close_many, close_one, replace_one};
use super::open::opened;
use crate::inode::{self, Inode};
use crate::inside::keeping_errno;
use crate::next::replace;
use crate::tracked::Tracked;
use crate::{process, table};

fn note_shared_mapping(fd: c_int) {
    if process::has_started() {
        table::with(fd, Tracked::note_shared_mapping);
    } else if let Some((inode, _)) = keeping_errno(|| Inode::of(fd)) {
        inode.marks().stop_following();
    }
}

/// The argument that names the file which a system call changes.
fn target(number: c_long) -> Option<usize> {
    match number {
        libc::SYS_write
        | libc::SYS_pwrite64
        | libc::SYS_writev
        | libc::SYS_pwritev
        | libc::SYS_pwritev2
        | libc::SYS_ftruncate
        | libc::SYS_fallocate
        | libc::SYS_sendfile => Some(0),
        libc::SYS_copy_file_range | libc::SYS_splice => Some(2),
        _ => None,
    }
}

/// Follows a call made through `syscall`, which `call` makes with the first two arguments given.
#[inline]
fn bare(number: c_long, arguments: [c_long; 3], call: impl Fn(c_long, c_long) -> c_long) -> c_long {
    let [a, b, c] = arguments;
    let same = || call(a, b) as c_int;
    match number {
        libc::SYS_close => close_one(a as c_int, same).into(),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_dup2 => replace_one(b as c_int, same).into(),
        libc::SYS_dup3 => replace_one(b as c_int, same).into(),
        libc::SYS_close_range => {
            let range = (a as c_uint, b as c_uint, c as c_uint);
            close_many(range, |a, b| call(a.into(), b.into()) as c_int).into()
        }
        #[cfg(target_arch = "x86_64")]
        libc::SYS_open => opened(same(), b as c_int).into(),
        libc::SYS_openat => opened(same(), c as c_int).into(),
        libc::SYS_openat2 | libc::SYS_dup => opened(same(), 0).into(),
        libc::SYS_io_setup | libc::SYS_io_uring_setup => {
            inode::stop_following_all();
            call(a, b)
        }
        _ => {
            let result = call(a, b);
            if let Some(index) = target(number).filter(|_| result != -1) {
                changed(arguments[index] as c_int);
            }
            result
        }
    }
}

replace! {
    fn [mmap, mmap64]
    (address: *mut c_void, len: usize, protection: c_int, flags: c_int, fd: c_int, offset: off_t)
    -> *mut c_void = |next| {
        // Whatever the protection: `mprotect` can make it writable if the descriptor is.
        if flags & (libc::MAP_SHARED | libc::MAP_ANONYMOUS) == libc::MAP_SHARED {
            note_shared_mapping(fd); }
        next(address, len, protection, flags, fd, offset)
    };

    fn [aio_write, aio_write64](request: *mut aiocb) -> c_int = |next| {
        table::with((*request).aio_fildes, Tracked::stop_following);
        next(request)
    };

    fn [lio_listio, lio_listio64]
    (mode: c_int, list: *const *mut aiocb, count: c_int, signal: *mut c_void) -> c_int = |next| {
        for index in 0..count.max(0) as usize {
            let request = (*list.add(index)).as_ref();
            if let Some(write) = request.filter(|it| it.aio_lio_opcode == libc::LIO_WRITE) {
                table::with(write.aio_fildes, Tracked::stop_following);
            }
        }
        next(mode, list, count, signal)
    };

    fn [syscall](number: c_long, a: c_long, b: c_long, c: c_long, d: c_long, e: c_long, f: c_long)
    -> c_long = |next| bare(number, [a, b, c], |a, b| next(number, a, b, c, d, e, f));
}
