//! A hierarchical timer wheel with ticks of one microsecond.
//!
//! Level `n` has 64 slots of 64^n ticks. A timer sits on the level of the highest digit in which
//! its tick differs from the wheel's, and moves down each time that its slot comes round.

const TICK_NS: u64 = 1000;
const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(SLOT_BITS) as usize;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default)]
struct Timer {
    tick: u64,
    next: u32,
}

/// Timers, named by small numbers of the caller's choosing. None fires early.
#[derive(Debug)]
pub(crate) struct Wheel {
    /// No timer has an earlier tick.
    tick: u64,
    /// The start of the first slot in use, which spares most calls the search.
    next_tick: Option<u64>,
    occupied: [u64; LEVELS],
    heads: [[u32; SLOTS]; LEVELS],
    timers: Vec<Timer>,
}

impl Wheel {
    pub fn new() -> Self {
        Self {
            tick: 0,
            next_tick: None,
            occupied: [0; LEVELS],
            heads: [[NONE; SLOTS]; LEVELS],
            timers: Vec::new(),
        }
    }

    /// Starts timer `id`, which must not be running.
    pub fn insert(&mut self, id: usize, deadline_ns: u64) {
        if self.timers.len() <= id {
            self.timers.resize(id + 1, Timer::default());
        }
        self.timers[id].tick = deadline_ns.div_ceil(TICK_NS).max(self.tick);
        self.link(id);
        self.next_tick = self.first_slot().map(|(_, _, start)| start);
    }

    /// When [`Wheel::pop`] next has work. No timer is due before then.
    pub fn next_ns(&self) -> Option<u64> {
        self.next_tick.map(|tick| tick.saturating_mul(TICK_NS))
    }

    /// Takes a timer that is due, the earliest first.
    #[inline]
    pub fn pop(&mut self, now_ns: u64) -> Option<usize> {
        while self.next_ns()? <= now_ns {
            let due = self.turn();
            self.next_tick = self.first_slot().map(|(_, _, start)| start);
            if due.is_some() {
                return due;
            }
        }
        None
    }

    /// Goes to the first slot in use, and takes one timer from it or moves them all down.
    fn turn(&mut self) -> Option<usize> {
        let (level, slot, start) = self.first_slot()?;
        self.tick = start;
        let mut id = self.heads[level][slot];
        self.heads[level][slot] = if level == 0 {
            self.timers[id as usize].next
        } else {
            NONE
        };
        if self.heads[level][slot] == NONE {
            self.occupied[level] &= !(1 << slot);
        }
        if level == 0 {
            return Some(id as usize);
        }
        while id != NONE {
            let next = self.timers[id as usize].next;
            self.link(id as usize);
            id = next;
        }
        None
    }

    fn link(&mut self, id: usize) {
        let tick = self.timers[id].tick;
        let level = ((tick ^ self.tick) | 1).ilog2() / SLOT_BITS;
        let slot = (tick >> (level * SLOT_BITS)) as usize % SLOTS;
        self.timers[id].next = std::mem::replace(&mut self.heads[level as usize][slot], id as u32);
        self.occupied[level as usize] |= 1 << slot;
    }

    fn first_slot(&self) -> Option<(usize, usize, u64)> {
        let level = self.occupied.iter().position(|&slots| slots != 0)?;
        let slot = self.occupied[level].trailing_zeros();
        let shift = level as u32 * SLOT_BITS;
        let digits = (self.tick >> shift) & !(SLOTS as u64 - 1) | u64::from(slot);
        Some((level, slot as usize, digits << shift))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn span() -> impl Strategy<Value = u64> {
        (0..44_u32, any::<u64>()).prop_map(|(bits, random)| random % (1 << bits))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_timer_fires_once_never_early_and_within_a_tick(
            start in span(),
            steps in prop::collection::vec((span(), span()), 1..200),
        ) {
            let mut wheel = Wheel::new();
            let mut running = BTreeMap::new();
            let mut now = start;
            for (wait, advance) in steps.into_iter().chain([(0, 1 << 45)]) {
                let id = (0..).find(|id| !running.contains_key(id)).unwrap();
                wheel.insert(id, now + wait);
                running.insert(id, now + wait);
                now += advance;
                let mut last_tick = 0;
                while let Some(id) = wheel.pop(now) {
                    let deadline = running.remove(&id).unwrap();
                    prop_assert!(deadline <= now);
                    prop_assert!(deadline.div_ceil(TICK_NS) >= last_tick);
                    last_tick = deadline.div_ceil(TICK_NS);
                }
                for &deadline in running.values() {
                    prop_assert!(deadline.next_multiple_of(TICK_NS) > now);
                    prop_assert!(wheel.next_ns().unwrap() <= deadline.next_multiple_of(TICK_NS));
                }
            }
            prop_assert!(running.is_empty() && wheel.next_ns().is_none());
        }
    }
}
