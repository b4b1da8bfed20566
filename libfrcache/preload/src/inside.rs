//! The passage from the program into this library, and back.

use std::cell::Cell;
use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{Ordering, compiler_fence};

const PTHREAD_CANCEL_DISABLE: c_int = 1;

unsafe extern "C-unwind" {
    fn pthread_setcancelstate(state: c_int, previous: *mut c_int) -> c_int;
    fn pthread_testcancel();
}

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

/// Proof that this thread entered the library from the program, and so may lock and allocate.
///
/// A call that finds its thread inside already comes from the client, which uses libc too, or from
/// a signal handler. It must do neither.
pub struct Inside(());

impl Inside {
    /// Runs `work`, unless the thread is inside already. It keeps `errno`, puts off cancellation,
    /// and stops a panic, for which it also returns `None`.
    #[inline]
    pub fn run<T>(work: impl FnOnce(&Self) -> T) -> Option<T> {
        DEPTH.with(|depth| {
            if depth.get() != 0 {
                return None;
            }
            let mut cancellation = 0;
            // SAFETY: the state is valid, and so is the place for the old one.
            unsafe { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &raw mut cancellation) };
            depth.set(1);
            // The fences order the flag for a signal handler on this thread.
            compiler_fence(Ordering::SeqCst);
            let result = keeping_errno(|| catch_unwind(AssertUnwindSafe(|| work(&Self(())))).ok());
            compiler_fence(Ordering::SeqCst);
            depth.set(0);
            // SAFETY: as above.
            unsafe { pthread_setcancelstate(cancellation, &raw mut cancellation) };
            result
        })
    }

    /// Whether this thread is inside.
    pub fn already() -> bool {
        DEPTH.get() != 0
    }

    /// Counts the thread as inside while `fork` holds the allocator's lock.
    pub fn begin_fork() {
        DEPTH.set(DEPTH.get() + 1);
    }

    /// Undoes [`Self::begin_fork`].
    pub fn end_fork() {
        DEPTH.set(DEPTH.get() - 1);
    }
}

/// Ends a thread that has been cancelled, as the call into libc that is being spared would.
#[inline]
pub fn cancellation_point() {
    // SAFETY: it does nothing inside the library, where cancellation is put off, and the frames
    // that it unwinds outside have nothing to drop.
    unsafe { pthread_testcancel() };
}

/// Runs `work` without a trace in `errno`.
#[inline]
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: libc returns the address of this thread's errno, which lives as long as the thread.
    let (errno, before) = unsafe {
        let errno = libc::__errno_location();
        (errno, *errno)
    };
    let result = work();
    // SAFETY: as above.
    unsafe { *errno = before };
    result
}

pub fn set_errno(number: c_int) {
    // SAFETY: as in `keeping_errno`.
    unsafe { *libc::__errno_location() = number };
}
