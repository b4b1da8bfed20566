//! A ring with one producer and one consumer.
//!
//! ```
//! use frcache_wire::ring::{Consumer, Producer, Slot};
//!
//! let slots: [Slot<1>; 4] = Default::default();
//! let (mut producer, mut consumer) = (Producer::default(), Consumer::default());
//! producer.push(&slots, [7]);
//! assert_eq!(consumer.pop(&slots), Some([7]));
//! assert_eq!(consumer.pop(&slots), None);
//! ```
//!
//! Each slot carries its own turn number, so a message costs one cache line and there is no head
//! or tail to bounce between cores. Neither is there a check for a full ring: a client keeps no
//! more requests in flight than there are slots, which bounds both of its rings. One that breaks
//! this rule loses its own messages.

use crate::atomic::{AtomicU64, Ordering};
use crate::mapping::Shareable;

/// One message of `N` words.
#[repr(C)]
#[derive(Debug)]
pub struct Slot<const N: usize> {
    /// How many messages had been pushed when this one was, itself included.
    turn: AtomicU64,
    words: [AtomicU64; N],
}

// SAFETY: `repr(C)`, and all atomics.
unsafe impl<const N: usize> Shareable for Slot<N> {}

impl<const N: usize> Default for Slot<N> {
    fn default() -> Self {
        Self {
            turn: AtomicU64::new(0),
            words: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}

/// The producer's place in a ring.
#[derive(Debug, Default)]
pub struct Producer {
    pushed: u64,
}

impl Producer {
    /// Publishes a message.
    #[inline]
    pub fn push<const N: usize, const LEN: usize>(
        &mut self,
        slots: &[Slot<N>; LEN],
        words: [u64; N],
    ) {
        let slot = &slots[self.pushed as usize % LEN];
        for (cell, word) in slot.words.iter().zip(words) {
            cell.store(word, Ordering::Relaxed);
        }
        self.pushed += 1;
        // Pairs with the acquire in `Consumer::is_ready`, and publishes the data area too.
        slot.turn.store(self.pushed, Ordering::Release);
    }
}

/// The consumer's place in a ring.
#[derive(Debug, Default)]
pub struct Consumer {
    popped: u64,
}

impl Consumer {
    /// Whether a message waits.
    #[inline]
    pub fn is_ready<const N: usize, const LEN: usize>(&self, slots: &[Slot<N>; LEN]) -> bool {
        slots[self.popped as usize % LEN]
            .turn
            .load(Ordering::Acquire)
            == self.popped + 1
    }

    /// Takes the next message, reading each word once.
    #[inline]
    pub fn pop<const N: usize, const LEN: usize>(
        &mut self,
        slots: &[Slot<N>; LEN],
    ) -> Option<[u64; N]> {
        if !self.is_ready(slots) {
            return None;
        }
        let slot = &slots[self.popped as usize % LEN];
        self.popped += 1;
        Some(std::array::from_fn(|word| {
            slot.words[word].load(Ordering::Relaxed)
        }))
    }
}
