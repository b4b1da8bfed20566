//! Sleeping on a doorbell, across processes.

use std::ptr;

use crate::clock;
use crate::doorbell::{Doorbell, Wake};

/// Sleeps while `bell` is armed for a futex, for at most `timeout_ns`. May return early.
pub fn wait(bell: &Doorbell, timeout_ns: u64) {
    let timeout = clock::timespec(timeout_ns);
    let word = ptr::from_ref(&bell.armed);
    // SAFETY: the kernel only reads the word and the timeout, which both outlive the call.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word,
            libc::FUTEX_WAIT,
            Wake::Futex as u32,
            &timeout,
        )
    };
}

/// Wakes the thread that sleeps on `bell`.
pub fn wake(bell: &Doorbell) {
    // SAFETY: the kernel uses the address only as a key.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            ptr::from_ref(&bell.armed),
            libc::FUTEX_WAKE,
            1,
        )
    };
}
