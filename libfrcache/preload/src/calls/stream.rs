//! stdio, whose reads, writes and closes stay inside libc.
//!
//! While a stream can write a file, this process reads that file from the kernel.

use std::ffi::{CStr, c_char, c_int};

use libc::FILE;

use super::change::changed;
use super::close::closing;
use crate::inside::keeping_errno;
use crate::next::replace;
use crate::table;

/// The stream's descriptor, or -1.
///
/// # Safety
///
/// `stream` is null or open.
unsafe fn descriptor(stream: *mut FILE) -> c_int {
    if stream.is_null() {
        return -1;
    }
    // SAFETY: the caller's promise.
    keeping_errno(|| unsafe { libc::fileno(stream) })
}

/// Notes the result of a call that returns a stream; `truncates` if its mode "w" does.
///
/// # Safety
///
/// `stream` is null, or has been opened with the string `mode`.
unsafe fn opened(stream: *mut FILE, mode: *const c_char, truncates: bool) -> *mut FILE {
    // SAFETY: the caller's promise.
    let fd = unsafe { descriptor(stream) };
    if fd >= 0 {
        // SAFETY: as above.
        let mode = unsafe { CStr::from_ptr(mode) }.to_bytes();
        table::renew(fd);
        if !mode.starts_with(b"r") || mode.contains(&b'+') {
            table::open_stream(fd);
        }
        if truncates && mode.starts_with(b"w") {
            changed(fd);
        }
    }
    stream
}

/// Makes a call that flushes and closes the stream on `fd`.
fn closing_stream<T>(fd: c_int, call: impl FnOnce() -> T) -> T {
    // The number is free the moment the call is over, and another thread's stream may take it.
    let marks = table::take_stream(fd);
    let result = closing(fd, call);
    if let Some(marks) = marks {
        marks.close_stream();
    }
    result
}

replace! {
    fn [fopen, fopen64](path: *const c_char, mode: *const c_char) -> *mut FILE = |next| {
        opened(next(path, mode), mode, true)
    };

    fn [fdopen](fd: c_int, mode: *const c_char) -> *mut FILE = |next| {
        opened(next(fd, mode), mode, false)
    };

    fn [freopen, freopen64](path: *const c_char, mode: *const c_char, stream: *mut FILE)
    -> *mut FILE = |next| {
        opened(closing_stream(descriptor(stream), || next(path, mode, stream)), mode, true)
    };

    fn [tmpfile, tmpfile64]() -> *mut FILE = |next| opened(next(), c"w+".as_ptr(), false);

    fn [fclose](stream: *mut FILE) -> c_int = |next| {
        closing_stream(descriptor(stream), || next(stream))
    };
}
