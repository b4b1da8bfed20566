//! The clocks that both sides read, in nanoseconds.

/// The monotonic clock.
#[inline]
pub fn now_ns() -> u64 {
    read(libc::CLOCK_MONOTONIC)
}

/// The monotonic clock as of the kernel's last tick.
///
/// It is several times cheaper than [`now_ns`]. Leases use it on every side, so its lag cannot
/// make two parties disagree about the order of events.
#[inline]
pub fn coarse_ns() -> u64 {
    read(libc::CLOCK_MONOTONIC_COARSE)
}

/// The time of day as of the kernel's last tick, which is what it stamps on files.
pub fn file_time_ns() -> u64 {
    read(libc::CLOCK_REALTIME_COARSE)
}

#[inline]
fn read(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a live timespec. Every kernel has these clocks, so the call cannot fail.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// A span of time as the kernel takes it.
pub fn timespec(span_ns: u64) -> libc::timespec {
    libc::timespec {
        tv_sec: (span_ns / 1_000_000_000) as _,
        tv_nsec: (span_ns % 1_000_000_000) as _,
    }
}
