//! The program's buffers for one read or write.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::slice;

use libc::iovec;

/// The most that Linux moves in one call.
const MAX_TRANSFER: usize = 0x7fff_f000;

/// An alignment that suits `O_DIRECT` on every device that frcache caches.
const ALIGNMENT: usize = 4096;

/// A longer write is announced without its bytes.
const MAX_COPY: usize = 16 << 20;

/// Buffers that the kernel would take as they are.
#[derive(Clone, Copy)]
pub struct Buffers<'a> {
    parts: &'a [iovec],
    len: usize,
}

/// One buffer, in the form of a list's.
#[inline]
pub fn part(start: *const c_void, len: usize) -> iovec {
    iovec {
        iov_base: start.cast_mut(),
        iov_len: len,
    }
}

impl<'a> Buffers<'a> {
    /// Returns `None` for a list that the kernel would refuse, cut short or ignore.
    ///
    /// # Safety
    ///
    /// Unless it is null, `parts` points to `count` buffers that the program lends for `'a`.
    #[inline]
    pub unsafe fn new(parts: *const iovec, count: c_int) -> Option<Self> {
        if parts.is_null() || !(1..=libc::UIO_MAXIOV).contains(&count) {
            return None;
        }
        // SAFETY: the caller's promise.
        let parts = unsafe { slice::from_raw_parts(parts, count as usize) };
        let len = parts.iter().try_fold(0_usize, |len, part| {
            len.checked_add(part.iov_len)
                .filter(|_| !part.iov_base.is_null() || part.iov_len == 0)
        })?;
        (1..=MAX_TRANSFER)
            .contains(&len)
            .then_some(Self { parts, len })
    }

    pub fn len(self) -> usize {
        self.len
    }

    /// Whether `O_DIRECT` is sure to take them.
    pub fn are_aligned(self, offset: u64) -> bool {
        let bits = |bits, part: &iovec| bits | part.iov_base.addr() | part.iov_len;
        let bits = self.parts.iter().fold(offset as usize, bits);
        bits.is_multiple_of(ALIGNMENT)
    }

    /// Fills at most `limit` bytes through `read`, which is told how many came before.
    #[inline]
    pub fn fill(
        self,
        limit: usize,
        read: impl Fn(&mut [MaybeUninit<u8>], usize) -> Option<usize>,
    ) -> Option<usize> {
        let mut done = 0;
        for part in self.parts {
            let len = part.iov_len.min(limit - done);
            if len == 0 {
                continue;
            }
            // SAFETY: the program lent the buffer, and it is not null.
            let buffer = unsafe { slice::from_raw_parts_mut(part.iov_base.cast(), len) };
            let filled = read(buffer, done)?;
            done += filled;
            if filled < len {
                break;
            }
        }
        Some(done)
    }

    /// Gathers the bytes into `room`, aligned if `direct`.
    ///
    /// The file and the cache must get the same bytes, and a program may change its buffer while
    /// it is being written.
    pub fn copy(self, room: &mut Vec<u8>, direct: bool) -> Option<&[u8]> {
        if self.len > MAX_COPY || direct && !self.are_aligned(0) {
            return None;
        }
        let alignment = if direct { ALIGNMENT } else { 1 };
        room.try_reserve_exact(self.len + alignment).ok()?;
        let start = room.as_ptr().align_offset(alignment);
        room.resize(start, 0);
        for part in self.parts.iter().filter(|part| part.iov_len != 0) {
            // SAFETY: as in `fill`.
            let bytes = unsafe { slice::from_raw_parts(part.iov_base.cast(), part.iov_len) };
            room.extend_from_slice(bytes);
        }
        Some(&room[start..])
    }
}
