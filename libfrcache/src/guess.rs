//! Guessing a block's frame, so that its first bytes load while the index is still being read.
//!
//! As far as the daemon has room, it keeps a file's blocks in order. A block's frame then follows
//! from its rank and one number for the file, which hits reveal. Only a prefetch rests on a guess.

/// The most credit that a guess has. With none it is replaced.
const MAX_CREDIT: u8 = 7;

/// The credit at which it is worth a prefetch.
const TRUSTED: u8 = 2;

/// Where a file seems to lie, in shards of `frames` frames each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Guess {
    /// The frame of rank zero.
    start: u32,
    credit: u8,
}

impl Guess {
    /// The likely frame of a block whose rank, modulo `frames`, is `rank`.
    #[inline]
    pub fn frame(self, rank: u32, frames: u32) -> Option<u32> {
        (self.credit >= TRUSTED).then(|| wrap(self.start + rank, frames))
    }

    /// Learns where such a block was.
    #[inline]
    pub fn learn(&mut self, rank: u32, frame: u32, frames: u32) {
        let start = wrap(frame + frames - rank, frames);
        if start == self.start {
            self.credit = MAX_CREDIT.min(self.credit + 1);
        } else if self.credit > 0 {
            self.credit -= 1;
        } else {
            self.start = start;
        }
    }
}

/// The remainder of a number below twice `frames`.
#[inline]
fn wrap(number: u32, frames: u32) -> u32 {
    number.checked_sub(frames).unwrap_or(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 reads get a right guess and a wrong one, if so many in ten are in order.
    fn guesses(in_order: u32) -> (u32, u32) {
        let (mut guess, mut rng, frames) = (Guess::default(), fastrand::Rng::with_seed(1), 5000);
        let (mut right, mut wrong) = (0, 0);
        for _ in 0..1000 {
            let rank = rng.u32(..frames);
            let frame = match rng.u32(..10) < in_order {
                true => (3000 + rank) % frames,
                false => rng.u32(..frames),
            };
            match guess.frame(rank, frames) {
                Some(guessed) if guessed == frame => right += 1,
                Some(_) => wrong += 1,
                None => {}
            }
            guess.learn(rank, frame, frames);
        }
        (right, wrong)
    }

    #[test]
    fn a_file_in_order_is_guessed_across_the_wrap_and_a_scattered_one_is_not() {
        assert_eq!(guesses(10), (997, 0));
        assert!(guesses(8).0 > 750);
        assert_eq!(guesses(0), (0, 0));
    }
}
