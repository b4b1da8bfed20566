//! Writes and copies. The kernel reads the source of a copy itself, so only its target matters.

use std::ffi::{c_int, c_uint, c_void};

use libc::{iovec, off_t};

use super::change::{Made, change, changed};
use super::read::{at, at_or_here};
use crate::buffers::{Buffers, part};
use crate::next::replace;
use crate::tracked::{Before, Place, Tracked};

/// The flags of `pwritev2` that have no bearing on where the bytes go.
const HARMLESS: c_int = libc::RWF_HIPRI | libc::RWF_DSYNC | libc::RWF_SYNC | libc::RWF_NOWAIT;

/// A longer copy is reported once it is over, since the daemon limits how long a write may take.
const MAX_ANNOUNCED_COPY: usize = 16 << 20;

/// Makes a write through `call`, which is given the buffers to use.
///
/// # Safety
///
/// As for [`Buffers::new`].
#[inline]
unsafe fn send(
    fd: c_int,
    (parts, count): (*const iovec, c_int),
    place: Option<Place>,
    call: impl Fn(*const iovec, c_int) -> isize,
) -> isize {
    crate::inside::cancellation_point();
    let announced = |file: &Tracked, before: Before, made: &mut Made<isize>| {
        // SAFETY: the caller's promise.
        let buffers = unsafe { Buffers::new(parts, count) }?;
        let mut room = Vec::new();
        let bytes = match before.can_read_back() {
            true => None,
            false => buffers.copy(&mut room, before.is_direct()),
        };
        file.write(before, place?, (buffers.len(), bytes), || {
            let result = match bytes {
                Some(bytes) => call(&part(bytes.as_ptr().cast(), bytes.len()), 1),
                None => call(parts, count),
            };
            made.record(result).map(isize::cast_unsigned)
        });
        Some(())
    };
    change(fd, announced, || call(parts, count))
}

/// The same for a call that takes one buffer.
///
/// # Safety
///
/// The program lends `len` bytes at `buf`.
#[inline]
unsafe fn send_one(
    fd: c_int,
    (buf, len): (*const c_void, usize),
    place: Option<Place>,
    call: impl Fn(*const c_void, usize) -> isize,
) -> isize {
    // Writing nothing changes nothing.
    if len == 0 {
        return call(buf, len);
    }
    // SAFETY: the caller's promise; `send` passes on this list of one, or another.
    unsafe {
        send(fd, (&part(buf, len), 1), place, |part, _| {
            call((*part).iov_base, (*part).iov_len)
        })
    }
}

/// Reports a copy once it is over: one that waits for a pipe would hold an announcement too long.
fn copied(target: c_int, result: isize) -> isize {
    if result > 0 {
        changed(target);
    }
    result
}

replace! {
    fn [write, __write](fd: c_int, buf: *const c_void, len: usize) -> isize = |next| {
        send_one(fd, (buf, len), Some(Place::Here), |buf, len| next(fd, buf, len))
    };

    fn [pwrite, pwrite64, __pwrite64](fd: c_int, buf: *const c_void, len: usize, offset: off_t)
    -> isize = |next| {
        send_one(fd, (buf, len), at(offset), |buf, len| next(fd, buf, len, offset))
    };

    fn [writev](fd: c_int, parts: *const iovec, count: c_int) -> isize = |next| {
        send(fd, (parts, count), Some(Place::Here), |parts, count| next(fd, parts, count))
    };

    fn [pwritev, pwritev64](fd: c_int, parts: *const iovec, count: c_int, offset: off_t)
    -> isize = |next| {
        send(fd, (parts, count), at(offset), |parts, count| next(fd, parts, count, offset))
    };

    fn [pwritev2, pwritev64v2]
    (fd: c_int, parts: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize = |next| {
        let place = match flags & !HARMLESS {
            0 => at_or_here(offset),
            libc::RWF_APPEND => Some(Place::End),
            _ => None,
        };
        send(fd, (parts, count), place, |parts, count| next(fd, parts, count, offset, flags))
    };

    fn [copy_file_range]
    (source: c_int, from: *mut off_t, target: c_int, to: *mut off_t, len: usize, flags: c_uint)
    -> isize = |next| {
        let call = || next(source, from, target, to, len, flags);
        let announced = |file: &Tracked, before: Before, made: &mut Made<isize>| {
            let place = to.as_ref().map_or(Some(Place::Here), |&offset| at(offset));
            let place = place.filter(|_| len <= MAX_ANNOUNCED_COPY)?;
            file.write(before, place, (len, None), || made.record(call()).map(isize::cast_unsigned));
            Some(())
        };
        change(target, announced, call)
    };

    fn [sendfile, sendfile64](target: c_int, source: c_int, from: *mut off_t, len: usize)
    -> isize = |next| copied(target, next(target, source, from, len));

    fn [splice]
    (source: c_int, from: *mut off_t, target: c_int, to: *mut off_t, len: usize, flags: c_uint)
    -> isize = |next| copied(target, next(source, from, target, to, len, flags));
}
