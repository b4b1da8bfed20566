//! Copies to and from memory that another process may be changing.

use std::mem::MaybeUninit;

/// Copies `len` bytes. If the source changes meanwhile, the target gets a mix of old and new.
///
/// # Safety
///
/// Both ranges must be mapped and must not overlap, and the target must be writable.
#[inline]
pub(crate) unsafe fn copy(source: *const u8, target: *mut u8, len: usize) {
    // The compiler may assume that nobody races with a copy that it can see, so hide this one.
    let memcpy: unsafe extern "C" fn(_, _, _) -> _ = std::hint::black_box(libc::memcpy);
    // SAFETY: the caller's promise is memcpy's condition.
    unsafe { memcpy(target.cast(), source.cast(), len) };
}

/// Starts to load the cache line at `address`, which need not be mapped.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Lends `bytes` to code that takes a possibly uninitialised buffer.
///
/// # Safety
///
/// The borrower must store only initialised bytes.
#[inline]
pub unsafe fn as_uninit(bytes: &mut [u8]) -> &mut [MaybeUninit<u8>] {
    // SAFETY: the layouts are the same, and the caller keeps the bytes initialised.
    unsafe { std::slice::from_raw_parts_mut(bytes.as_mut_ptr().cast(), bytes.len()) }
}
