//! A pool that threads take values from without waiting for each other.

use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// How many threads can be in a call at once. Further ones go to the file.
const SLOTS: usize = 256;

thread_local! {
    /// The slot that this thread had last, which is likely to be free and in its cache.
    static FAVOURITE: Cell<u8> = const { Cell::new(0) };
}

#[repr(align(64))]
#[derive(Default)]
struct Slot<T> {
    taken: AtomicBool,
    value: UnsafeCell<T>,
    /// Changed by whoever has the slot, and read by anyone.
    counts: [AtomicU64; 3],
}

/// The pool. Each slot has a value and three counters.
pub(crate) struct Slots<T>(Box<[Slot<T>]>);

// SAFETY: a value is reached only through the one guard that its flag admits.
unsafe impl<T: Send> Sync for Slots<T> {}

/// A slot that is taken.
pub(crate) struct Guard<'a, T>(&'a Slot<T>);

impl<T> Slot<T> {
    #[inline]
    fn try_take(&self) -> Option<Guard<'_, T>> {
        // Pairs with the release in `Guard::drop`.
        self.taken
            .compare_exchange(false, true, Ordering::Acquire, Ordering::Relaxed)
            .ok()
            .map(|_| Guard(self))
    }
}

impl<T: Default> Slots<T> {
    pub fn new() -> Self {
        Self((0..SLOTS).map(|_| Slot::default()).collect())
    }

    /// Takes a free slot, if there is one.
    #[inline]
    pub fn take(&self) -> Option<Guard<'_, T>> {
        self.0[usize::from(FAVOURITE.get())]
            .try_take()
            .or_else(|| self.take_another())
    }

    #[cold]
    fn take_another(&self) -> Option<Guard<'_, T>> {
        let mut free = (0..=u8::MAX)
            .zip(&self.0)
            .filter(|(_, slot)| !slot.taken.load(Ordering::Relaxed));
        free.find_map(|(place, slot)| slot.try_take().inspect(|_| FAVOURITE.set(place)))
    }

    /// Takes each free slot in turn.
    pub fn each_free(&self) -> impl Iterator<Item = Guard<'_, T>> {
        self.0.iter().filter_map(Slot::try_take)
    }

    /// One counter's sum over the slots.
    pub fn total(&self, counter: usize) -> u64 {
        self.0
            .iter()
            .map(|slot| slot.counts[counter].load(Ordering::Relaxed))
            .sum()
    }
}

impl<T> Guard<'_, T> {
    #[inline]
    pub fn count(&self, counter: usize) {
        let count = &self.0.counts[counter];
        count.store(count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this is the slot's only guard.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the slot's only guard.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.taken.store(false, Ordering::Release);
    }
}
