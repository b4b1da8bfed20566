//! Calls that close descriptors. To them the client's own descriptors look as if they were not
//! open, since programs close or replace every number that they do not know of.

use std::ffi::{c_int, c_uint};
use std::{io, iter};

use crate::inside::{Inside, keeping_errno, set_errno};
use crate::next::replace;
use crate::{process, table};

/// Makes a call that closes `fd`, or puts another file in its place.
pub fn closing<T>(fd: c_int, call: impl FnOnce() -> T) -> T {
    table::retire(fd);
    let result = call();
    table::renew(fd);
    result
}

pub fn close_one(fd: c_int, call: impl FnOnce() -> c_int) -> c_int {
    if frcache::owns_descriptor(fd) && !Inside::already() {
        set_errno(libc::EBADF);
        return -1;
    }
    closing(fd, call)
}

pub fn replace_one(fd: c_int, call: impl Fn() -> c_int) -> c_int {
    if frcache::owns_descriptor(fd) && process::own().is_some() {
        Inside::run(|_| frcache::surrender_descriptor(fd));
    }
    let made = table::replace(fd, || (call(), io::Error::last_os_error()));
    let Some((result, error)) = made else {
        return closing(fd, call);
    };
    table::renew(fd);
    if result == -1 {
        set_errno(error.raw_os_error().unwrap_or(libc::EIO));
    }
    result
}

/// Closes the program's descriptors from `first` to `last`, with a `call` for each run of them.
fn close_runs(first: c_int, last: c_int, call: impl Fn(c_int, c_int) -> c_int) -> c_int {
    table::known(first, last).for_each(table::retire);
    let after = |&fd: &c_int| frcache::next_own_descriptor(fd + 1);
    let ends = iter::successors(frcache::next_own_descriptor(first), after)
        .take_while(|&own| own <= last)
        .map(|own| own - 1);
    let (mut start, mut result) = (first, 0);
    for end in ends.chain([last]) {
        if start <= end {
            result = result.min(call(start, end));
        }
        start = end.saturating_add(2);
    }
    table::known(first, last).for_each(table::renew);
    result
}

pub fn close_many(
    (first, last, flags): (c_uint, c_uint, c_uint),
    call: impl Fn(c_uint, c_uint) -> c_int,
) -> c_int {
    match c_int::try_from(first) {
        Ok(start) if first <= last && flags & libc::CLOSE_RANGE_CLOEXEC == 0 => {
            let end = last.try_into().unwrap_or(c_int::MAX);
            close_runs(start, end, |start, end| {
                call(start.cast_unsigned(), end.cast_unsigned())
            })
        }
        _ => call(first, last),
    }
}

replace! {
    fn [close, __close](fd: c_int) -> c_int = |next| close_one(fd, || next(fd));

    fn [dup2, __dup2](source: c_int, fd: c_int) -> c_int = |next| {
        replace_one(fd, || next(source, fd))
    };

    fn [dup3](source: c_int, fd: c_int, flags: c_int) -> c_int = |next| {
        replace_one(fd, || next(source, fd, flags))
    };

    fn [close_range](first: c_uint, last: c_uint, flags: c_uint) -> c_int = |next| {
        close_many((first, last, flags), |first, last| next(first, last, flags))
    };

    fn [closefrom](first: c_int) -> () = |next| {
        close_runs(first.max(0), c_int::MAX, |start, end| {
            match end {
                c_int::MAX => next(start),
                _ => keeping_errno(|| (start..=end).for_each(|fd| _ = libc::close(fd))),
            }
            0
        });
    };
}
