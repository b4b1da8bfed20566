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

/// As [`copy`], but past the processor's caches where the target is whole cache lines.
///
/// Lines that another core has lately read must otherwise be fetched from it, to be overwritten and
/// fetched back. Between cores that share no cache, going through memory is three times as fast.
///
/// # Safety
///
/// As for [`copy`].
#[inline]
pub(crate) unsafe fn stream(source: *const u8, target: *mut u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    if len > 0 && (target.addr() | len).is_multiple_of(64) && is_x86_feature_detected!("avx") {
        // SAFETY: the processor has AVX. The loop goes over exactly `len` bytes of each range, whose
        // target is aligned as `vmovntdq` needs. The fence orders the stores before later ones.
        return unsafe {
            std::arch::asm!(
                "2:",
                "vmovdqu ymm0, [{source}]",
                "vmovdqu ymm1, [{source} + 32]",
                "vmovntdq [{target}], ymm0",
                "vmovntdq [{target} + 32], ymm1",
                "add {source}, 64",
                "add {target}, 64",
                "sub {len}, 64",
                "jnz 2b",
                "sfence",
                "vzeroupper",
                source = inout(reg) source => _,
                target = inout(reg) target => _,
                len = inout(reg) len => _,
                out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _,
                out("xmm4") _, out("xmm5") _, out("xmm6") _, out("xmm7") _,
                out("xmm8") _, out("xmm9") _, out("xmm10") _, out("xmm11") _,
                out("xmm12") _, out("xmm13") _, out("xmm14") _, out("xmm15") _,
                options(nostack),
            )
        };
    }
    // SAFETY: the caller's promise is the same.
    unsafe { copy(source, target, len) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streaming_copies_exactly_its_range_at_any_alignment() {
        #[repr(align(64))]
        struct Lines([u8; 512]);
        let source: Vec<u8> = (0..400).map(|n| (n % 251) as u8 + 1).collect();
        for (from, to) in [(0, 0), (3, 64), (0, 32), (5, 1)] {
            for len in [0, 1, 32, 64, 65, 128, 320] {
                let (mut got, mut expected) = (Lines([0; 512]), [0; 512]);
                expected[to..to + len].copy_from_slice(&source[from..from + len]);
                // SAFETY: both ranges lie within their arrays.
                unsafe { stream(source[from..].as_ptr(), got.0[to..].as_mut_ptr(), len) };
                assert_eq!(got.0, expected, "{len} from {from} to {to}");
            }
        }
    }
}
