//! FairRide with a coin instead of a delay (its section 4.1). For comparison only.

use fastrand::Rng;

use super::Served;

/// Turns a delay of a fraction of a miss into a whole miss with that probability, or else a hit.
#[derive(Clone, Debug)]
pub struct Blocking(Rng);

impl Blocking {
    /// A coin with this seed.
    pub fn new(seed: u64) -> Self {
        Self(Rng::with_seed(seed).fork())
    }

    /// How a read ends for a tenant that asks up to `attempts` times. Asking again is what defeats
    /// blocking, and what a delay leaves no room for.
    pub fn toss(&mut self, served: Served, attempts: u32) -> Served {
        match served {
            Served::Delayed(chance) if (0..attempts).all(|_| self.0.f64() < chance) => Served::Miss,
            Served::Delayed(_) => Served::Hit,
            other => other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_attempts_cut_the_chance_of_being_blocked_from_a_half_to_an_eighth() {
        let mut coin = Blocking::new(1);
        for (attempts, expected) in [(1, 0.5), (3, 0.125)] {
            let cost: f64 = (0..20_000)
                .map(|_| coin.toss(Served::Delayed(0.5), attempts).cost())
                .sum();
            assert!((cost / 20_000.0 - expected).abs() < 0.01);
        }
    }
}
