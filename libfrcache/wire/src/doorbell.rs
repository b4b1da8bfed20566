//! How a consumer stops polling without missing a message.
//!
//! The consumer arms the bell and then looks at its ring once more; the producer publishes and
//! then looks at the bell. Each side has a full fence between its store and its load, so at least
//! one sees the other's store: either the consumer finds the message or the producer wakes it.

use crate::atomic::{AtomicU32, Ordering, fence};
use crate::mapping::Shareable;

/// How a consumer wants to be woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Wake {
    /// It waits on the bell as a futex.
    Futex = 1,
    /// It waits for a descriptor to become readable.
    Descriptor = 2,
}

/// A bell, on a cache line of its own.
#[repr(C, align(64))]
#[derive(Debug, Default)]
pub struct Doorbell {
    pub(crate) armed: AtomicU32,
}

// SAFETY: `repr(C)`, and all atomics.
unsafe impl Shareable for Doorbell {}

impl Doorbell {
    /// Asks to be woken. The caller must look at its ring again before it sleeps.
    pub fn arm(&self, wake: Wake) {
        self.armed.swap(wake as u32, Ordering::Relaxed);
        // Pairs with the fence in `ring`.
        fence(Ordering::SeqCst);
    }

    /// Says that the consumer is polling again.
    pub fn disarm(&self) {
        self.armed.swap(0, Ordering::Relaxed);
    }

    /// Called after publishing. Says how to wake the consumer, once for each arming.
    #[inline]
    #[must_use]
    pub fn ring(&self) -> Option<Wake> {
        // Pairs with the fence in `arm`.
        fence(Ordering::SeqCst);
        if self.armed.load(Ordering::Relaxed) == 0 {
            return None;
        }
        match self.armed.swap(0, Ordering::Relaxed) {
            1 => Some(Wake::Futex),
            2 => Some(Wake::Descriptor),
            _ => None,
        }
    }
}
