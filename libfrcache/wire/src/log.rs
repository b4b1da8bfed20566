//! The log in which a client notes its direct hits, for the worker to drain in batches.
//!
//! The log never makes a reader wait. When it is full the hit is counted but the replacement
//! policy does not learn of it.

use crate::atomic::{AtomicU64, Ordering};
use crate::mapping::Shareable;
use crate::request::Handle;

/// How many hits the log holds.
pub const CAPACITY: u64 = 8192;

/// A client rings the worker's doorbell each time that it has noted this many.
const BATCH: u64 = CAPACITY / 4;

/// A direct hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    /// The file that was read.
    pub handle: Handle,
    /// The frame that was copied.
    pub frame: u32,
}

#[repr(C, align(64))]
#[derive(Debug)]
struct Counter(AtomicU64);

/// The log as it lies in shared memory.
#[repr(C)]
#[derive(Debug)]
pub struct Log {
    written: Counter,
    drained: Counter,
    dropped: Counter,
    hits: [AtomicU64; CAPACITY as usize],
}

// SAFETY: `repr(C)`, and all atomics.
unsafe impl Shareable for Log {}

/// The client's place in a log.
#[derive(Debug, Default)]
pub struct Writer {
    written: u64,
    /// The worker's place when last seen, which keeps its cache line out of the common path.
    drained: u64,
    dropped: u64,
}

impl Writer {
    /// Notes a hit, and says whether it is time to wake the worker.
    #[inline]
    #[must_use]
    pub fn note(&mut self, log: &Log, hit: Hit) -> bool {
        if self.written - self.drained == CAPACITY {
            // Pairs with the release in `Reader::drain`.
            self.drained = log
                .drained
                .0
                .load(Ordering::Acquire)
                .clamp(self.drained, self.written);
            if self.written - self.drained == CAPACITY {
                self.dropped += 1;
                log.dropped.0.store(self.dropped, Ordering::Relaxed);
                return self.dropped.is_multiple_of(BATCH);
            }
        }
        let word = u64::from(hit.handle.0) << 32 | u64::from(hit.frame);
        log.hits[(self.written % CAPACITY) as usize].store(word, Ordering::Relaxed);
        self.written += 1;
        // Pairs with the acquire in `Reader::drain`.
        log.written.0.store(self.written, Ordering::Release);
        self.written.is_multiple_of(BATCH)
    }
}

/// The worker's place in a log.
#[derive(Debug, Default)]
pub struct Reader {
    drained: u64,
    dropped: u64,
}

impl Reader {
    /// How many hits wait. A count that no log could hold is taken for none, or one store would
    /// keep the worker busy for ever.
    #[inline]
    pub fn waiting(&self, log: &Log) -> usize {
        let written = log.written.0.load(Ordering::Acquire);
        let waiting = written.wrapping_sub(self.drained);
        if waiting > CAPACITY {
            0
        } else {
            waiting as usize
        }
    }

    /// Hands the next `count` hits to `each`. At least as many must be [waiting](Self::waiting).
    #[inline]
    pub fn drain(&mut self, log: &Log, count: usize, mut each: impl FnMut(Hit)) {
        for _ in 0..count {
            let word = log.hits[(self.drained % CAPACITY) as usize].load(Ordering::Relaxed);
            each(Hit {
                handle: Handle((word >> 32) as u32),
                frame: word as u32,
            });
            self.drained += 1;
        }
        log.drained.0.store(self.drained, Ordering::Release);
    }

    /// How many hits found the log full since the last call.
    pub fn take_dropped(&mut self, log: &Log) -> u64 {
        let dropped = log.dropped.0.load(Ordering::Relaxed);
        dropped
            .saturating_sub(std::mem::replace(&mut self.dropped, dropped))
            .min(u32::MAX.into())
    }
}
