//! The functions on a `frcache`.

use std::ffi::{OsStr, c_char, c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::boundary::{buffer, call, count, error, handle, name, status, string};
use client::Client;

const NO_DIRECT: c_uint = 1;
const NO_READ_AHEAD: c_uint = 2;
const LAZY: c_uint = 4;

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_connect(socket: *const c_char) -> Option<Box<Client>> {
    // SAFETY: the two functions ask the same of `socket`.
    unsafe { frcache_connect_as(socket, std::ptr::null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_connect_as(
    socket: *const c_char,
    tenant: *const c_char,
    flags: c_uint,
) -> Option<Box<Client>> {
    // SAFETY: each is NULL or a string.
    let (socket, tenant) = unsafe { (string(socket), string(tenant)) };
    call(None, || {
        if flags & !(NO_DIRECT | NO_READ_AHEAD | LAZY) != 0 {
            return Err(error(libc::EINVAL));
        }
        let mut builder = Client::builder()
            .direct(flags & NO_DIRECT == 0)
            .read_ahead(flags & NO_READ_AHEAD == 0)
            .lazy(flags & LAZY != 0);
        if let Some(socket) = socket {
            builder = builder.socket(Path::new(OsStr::from_bytes(socket.to_bytes())));
        }
        if let Some(tenant) = tenant {
            builder = builder.tenant(name(tenant)?);
        }
        Ok(Some(Box::new(builder.connect())))
    })
}

#[unsafe(no_mangle)]
extern "C" fn frcache_disconnect(cache: Option<Box<Client>>) {
    call((), || {
        drop(cache);
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn frcache_is_connected(cache: Option<&Client>) -> c_int {
    call(-1, || Ok(handle(cache)?.is_connected().into()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_last_error(
    cache: Option<&Client>,
    text: *mut c_char,
    size: usize,
) -> isize {
    count(|| {
        let reason = handle(cache)?.last_error().unwrap_or_default();
        // SAFETY: the caller lends `size` bytes at `text`.
        let text = unsafe { &mut *buffer(text.cast(), size)? };
        fill(text, reason.bytes().take(size.saturating_sub(1)));
        Ok(reason.len())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_get_stats(
    cache: Option<&Client>,
    stats: *mut c_void,
    size: usize,
) -> c_int {
    status(|| {
        let counts = handle(cache)?.stats();
        let fields = [counts.direct, counts.ring, counts.kernel];
        if size < size_of_val(&fields) {
            return Err(error(libc::EINVAL));
        }
        // SAFETY: the caller lends `size` bytes at `stats`.
        let stats = unsafe { &mut *buffer(stats, size)? };
        fill(stats, fields.into_iter().flat_map(u64::to_ne_bytes));
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_set_replacement(
    cache: Option<&Client>,
    policy: *const c_char,
) -> c_int {
    // SAFETY: it is NULL or a string.
    let policy = unsafe { string(policy) };
    status(|| handle(cache)?.set_replacement(name(policy.ok_or_else(|| error(libc::EFAULT))?)?))
}

/// Copies `bytes`, and zeroes the rest: a string's NUL, or fields newer than this library.
fn fill(destination: &mut [MaybeUninit<u8>], mut bytes: impl Iterator<Item = u8>) {
    destination.fill_with(|| MaybeUninit::new(bytes.next().unwrap_or(0)));
}
