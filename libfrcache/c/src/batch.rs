//! The functions on a `frcache_batch`.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use libc::off_t;

use crate::boundary::{buffer, call, count, error, error_number, handle, position, status};
use crate::file::{Shared, shared};
use client::Client;

type Batch = client::Batch<Shared, Lent>;

/// A buffer that the caller has lent until its read is reaped.
struct Lent {
    /// As the caller gave it: NULL is allowed for an empty buffer.
    start: *mut c_void,
    bytes: *mut [u8],
}

impl AsMut<[u8]> for Lent {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: the caller leaves the buffer alone while the batch holds it.
        unsafe { &mut *self.bytes }
    }
}

/// A `struct frcache_completion`.
#[repr(C)]
struct Completion {
    tag: u64,
    buf: *mut c_void,
    result: isize,
    error: c_int,
}

#[unsafe(no_mangle)]
extern "C" fn frcache_batch_create(cache: Option<&Client>, depth: c_uint) -> Option<Box<Batch>> {
    call(None, || {
        Ok(Some(Box::new(handle(cache)?.batch(depth as usize)?)))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_batch_read(
    batch: Option<&mut Batch>,
    file: Option<&Shared>,
    buf: *mut c_void,
    len: usize,
    offset: off_t,
    tag: u64,
) -> c_int {
    status(|| {
        let (batch, file) = (handle(batch)?, shared(file)?);
        let lent = Lent {
            start: buf,
            bytes: buffer(buf, len)?,
        };
        batch
            .submit(file.clone(), lent, position(offset)?, tag)
            .map_err(|_| error(libc::EAGAIN))
    })
}

#[unsafe(no_mangle)]
extern "C" fn frcache_batch_flush(batch: Option<&mut Batch>) -> c_int {
    status(|| handle(batch).map(Batch::flush))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn frcache_batch_reap(
    batch: Option<&mut Batch>,
    completions: *mut Completion,
    min: usize,
    max: usize,
) -> isize {
    count(|| {
        let batch = handle(batch)?;
        if min > max {
            return Err(error(libc::EINVAL));
        }
        // SAFETY: the caller lends room for `max` completions.
        let room = unsafe { &mut *buffer::<MaybeUninit<Completion>>(completions.cast(), max)? };
        for (reaped, place) in room.iter_mut().enumerate() {
            let next = if reaped < min {
                batch.wait()
            } else {
                batch.poll()
            };
            let Some(done) = next else {
                return Ok(reaped);
            };
            place.write(Completion {
                tag: done.tag,
                buf: done.buf.start,
                error: done.result.as_ref().err().map_or(0, error_number),
                result: done.result.map_or(-1, usize::cast_signed),
            });
        }
        Ok(max)
    })
}

#[unsafe(no_mangle)]
extern "C" fn frcache_batch_fd(batch: Option<&mut Batch>) -> c_int {
    call(-1, || Ok(handle(batch)?.descriptor()?.as_raw_fd()))
}

#[unsafe(no_mangle)]
extern "C" fn frcache_batch_destroy(batch: Option<Box<Batch>>) {
    call((), || {
        drop(batch);
        Ok(())
    });
}
