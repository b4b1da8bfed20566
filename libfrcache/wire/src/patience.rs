//! How long one side polls for the other before it sleeps.
//!
//! Polling in vain wastes a core. On a busy host it also delays what is waited for, since two
//! virtual cores may be taking turns on a real one.

/// How long a poll lasts while long ones have been in vain. It is enough for a hit.
const SHORT_NS: u64 = 4_000;

/// After so many polls in a row in vain, they are short ...
const TOLERATED: u32 = 4;

/// ... but for one in so many, which finds out whether things have changed.
const PROBE_EVERY: u32 = 32;

/// What one side has learned of waiting for the other.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    in_vain: u32,
}

impl Patience {
    /// How long to poll, if `long_ns` is the most.
    #[inline]
    pub fn poll_ns(self, long_ns: u64) -> u64 {
        if self.in_vain < TOLERATED || self.in_vain.is_multiple_of(PROBE_EVERY) {
            long_ns
        } else {
            long_ns.min(SHORT_NS)
        }
    }

    /// Notes a wait that took `waited_ns`, and whether polling had been given up.
    #[inline]
    pub fn learn(&mut self, waited_ns: u64, gave_up: bool) {
        if gave_up {
            self.in_vain = self.in_vain.wrapping_add(1);
        } else if waited_ns > SHORT_NS {
            self.in_vain = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 320 waits of `wait_ns` each end while polling, and how many polls are long.
    fn wait(patience: &mut Patience, wait_ns: u64) -> (u32, u32) {
        (0..320).fold((0, 0), |(caught, long), _| {
            let poll_ns = patience.poll_ns(200_000);
            patience.learn(wait_ns, wait_ns > poll_ns);
            (
                caught + u32::from(wait_ns <= poll_ns),
                long + u32::from(poll_ns == 200_000),
            )
        })
    }

    #[test]
    fn polls_grow_short_while_they_are_in_vain_and_long_again_once_they_would_pay() {
        let mut patience = Patience::default();
        assert_eq!(wait(&mut patience, 50_000), (320, 320));
        assert_eq!(wait(&mut patience, 2_000_000), (0, 13));
        patience.learn(2_000_000, true);
        assert_eq!(wait(&mut patience, 1_000), (320, 0));
        assert_eq!(wait(&mut patience, 50_000), (289, 289));
    }
}
