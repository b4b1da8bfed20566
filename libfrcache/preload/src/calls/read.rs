//! Reads.

use std::ffi::{c_int, c_void};

use libc::{iovec, off_t};

use crate::buffers::{Buffers, part};
use crate::next::replace;
use crate::table::{self, Found};
use crate::tracked::Place;

/// The place that an explicit offset names; the kernel refuses a negative one.
#[inline]
pub fn at(offset: off_t) -> Option<Place> {
    u64::try_from(offset).ok().map(Place::At)
}

/// The same for `preadv2` and `pwritev2`, where -1 means the descriptor's offset.
pub fn at_or_here(offset: off_t) -> Option<Place> {
    at(offset).or((offset == -1).then_some(Place::Here))
}

/// Serves a read from the cache, or returns `None` to leave it to the kernel.
///
/// # Safety
///
/// As for [`Buffers::new`].
#[inline]
unsafe fn serve(fd: c_int, parts: *const iovec, count: c_int, at: Option<Place>) -> Option<isize> {
    crate::inside::cancellation_point();
    let found = table::with(fd, |file| {
        // SAFETY: the caller's promise.
        file.read(unsafe { Buffers::new(parts, count) }?, at?)
    });
    match found {
        Found::Cached(read) => read.map(usize::cast_signed),
        Found::Foreign | Found::Unknown => None,
    }
}

replace! {
    fn [read, __read](fd: c_int, buf: *mut c_void, len: usize) -> isize = |next| {
        serve(fd, &part(buf, len), 1, Some(Place::Here)).unwrap_or_else(|| next(fd, buf, len))
    };

    fn [pread, pread64, __pread64](fd: c_int, buf: *mut c_void, len: usize, offset: off_t)
    -> isize = |next| {
        serve(fd, &part(buf, len), 1, at(offset)).unwrap_or_else(|| next(fd, buf, len, offset))
    };

    // In the fortified forms, libc is left to end a program whose buffer is too small.
    fn [__read_chk](fd: c_int, buf: *mut c_void, len: usize, room: usize) -> isize = |next| {
        serve(fd, &part(buf, len), 1, (len <= room).then_some(Place::Here))
            .unwrap_or_else(|| next(fd, buf, len, room))
    };

    fn [__pread_chk, __pread64_chk]
    (fd: c_int, buf: *mut c_void, len: usize, offset: off_t, room: usize) -> isize = |next| {
        serve(fd, &part(buf, len), 1, at(offset).filter(|_| len <= room))
            .unwrap_or_else(|| next(fd, buf, len, offset, room))
    };

    fn [readv](fd: c_int, parts: *const iovec, count: c_int) -> isize = |next| {
        serve(fd, parts, count, Some(Place::Here)).unwrap_or_else(|| next(fd, parts, count))
    };

    fn [preadv, preadv64](fd: c_int, parts: *const iovec, count: c_int, offset: off_t)
    -> isize = |next| {
        serve(fd, parts, count, at(offset)).unwrap_or_else(|| next(fd, parts, count, offset))
    };

    fn [preadv2, preadv64v2]
    (fd: c_int, parts: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize = |next| {
        serve(fd, parts, count, at_or_here(offset).filter(|_| flags == 0))
            .unwrap_or_else(|| next(fd, parts, count, offset, flags))
    };
}
