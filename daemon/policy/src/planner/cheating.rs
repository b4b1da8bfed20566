//! ElasticSEM's detection and punishment of cheating (its section 4.2.3), a period at a time.
//!
//! When a tenant's rate on a file rises, the rise is not believed until a delay has passed, which
//! grows with the tenant's offences. A jump, or a rise that has gone on through the delay, puts the
//! file on the block list: its heat then wins the tenant nothing beyond its guarantee. Every
//! sentence ends, and the new rate is believed after it, for honest growth looks just the same.

use super::Reader;
use super::extents::Sample;
use crate::index::Map;
use crate::{FileId, Knobs};

/// The delay for a tenant with no offences, in periods.
const DELAY: f64 = 3.0;
/// A rate has risen if it is this many times what it was ...
const RISE: f64 = 1.15;
/// ... and this many deviations above it.
const SIGNIFICANT: f64 = 5.0;
/// The periods for which a file's first rates are taken on trust.
const TRUSTED: u32 = 3;
/// What is left, after a period, of an offence and of a rate that was once usual.
const FADE: f64 = 0.99;

#[derive(Clone, Copy, Default)]
enum Standing {
    #[default]
    Believed,
    Delayed {
        periods: u32,
        /// The rate when the delay began.
        from: f64,
    },
    Blocked {
        periods: u32,
        /// The highest rate since the offence. The sentence itself slows a reader that waits for
        /// its misses, and getting back to its old speed must not be another offence.
        peak: f64,
    },
}

#[derive(Clone, Copy, Default)]
struct File {
    standing: Standing,
    age: u32,
    /// Reads a second, averaged over a few periods.
    average: f64,
    /// The highest average that was believed, fading: coming back from a pause is no rise.
    usual: f64,
    /// The fraction of its heat in the window that counts.
    belief: f64,
}

/// One period's reads of a file.
#[derive(Clone, Copy)]
struct Seen {
    rate: f64,
    /// The rate that one sample stands for.
    grain: f64,
}

impl Seen {
    fn is_above(self, rate: f64, factor: f64) -> bool {
        // The square root of a Poisson count has a deviation of a half, whatever its mean.
        let deviations = 2.0 * ((self.rate / self.grain).sqrt() - (rate / self.grain).sqrt());
        self.rate > rate * factor && deviations > SIGNIFICANT
    }
}

impl File {
    /// Moves on by a period, and returns true if that brings a new sentence.
    fn step(&mut self, seen: Seen, offences: f64, knobs: &Knobs) -> bool {
        self.age = self.age.saturating_add(1);
        self.average += (seen.rate - self.average) / f64::from(self.age.min(4));
        let jumped = seen.is_above(self.usual, knobs.cheat_threshold.max(RISE));
        let blocked = Standing::Blocked {
            periods: knobs.cheat_sentence as u32,
            peak: seen.rate,
        };
        let before = self.standing;
        self.standing = match before {
            _ if knobs.cheat_threshold == 0.0 || self.age <= TRUSTED => Standing::Believed,
            Standing::Blocked {
                periods: ..=1,
                peak,
            } => {
                self.usual = self.usual.max(peak);
                Standing::Believed
            }
            Standing::Blocked { periods, peak } => Standing::Blocked {
                periods: periods - 1,
                peak: peak.max(seen.rate),
            },
            _ if jumped => blocked,
            Standing::Delayed {
                periods: ..=1,
                from,
            } if seen.is_above(from, RISE) => blocked,
            Standing::Delayed { periods: ..=1, .. } => Standing::Believed,
            Standing::Delayed { periods, from } => Standing::Delayed {
                periods: periods - 1,
                from,
            },
            Standing::Believed if seen.is_above(self.usual, RISE) => Standing::Delayed {
                periods: (DELAY * (offences + 1.0)).round() as u32,
                from: seen.rate,
            },
            Standing::Believed => Standing::Believed,
        };
        match (before, self.standing) {
            (Standing::Believed, Standing::Believed) if self.age > TRUSTED => {
                self.usual = (self.usual * FADE).max(self.average);
            }
            (_, Standing::Believed) => self.usual = self.usual.max(self.average).max(seen.rate),
            _ => {}
        }
        !matches!(before, Standing::Blocked { .. })
            && matches!(self.standing, Standing::Blocked { .. })
    }
}

/// What is known of the files in the tenants' windows. A tenant is named by when it was born.
#[derive(Default)]
pub(crate) struct Records {
    files: Map<(u64, FileId), File>,
    /// Each tenant's offences, fading, and whether it has a file on the block list.
    tenants: Map<u64, (f64, bool)>,
}

impl Records {
    /// Carries one reader's records over from `before`. `samples` is its window, sorted.
    pub(super) fn review(
        &mut self,
        before: &Self,
        reader: &Reader,
        samples: &[Sample],
        knobs: &Knobs,
    ) {
        let (reads, fresh) = (&reader.reads, &reader.reads.fresh);
        let mut counts = Map::<FileId, f64>::default();
        for key in reads.keys().take(fresh.samples) {
            *counts.entry(key.file()).or_default() += 1.0;
        }
        let grain = fresh.reads.max(1.0) / fresh.samples.max(1) as f64 / fresh.seconds;
        let offences = before
            .tenants
            .get(&reader.born)
            .map_or(0.0, |tenant| tenant.0 * FADE);
        let (mut offended, mut suspected) = (false, false);
        for samples in samples.chunk_by(|a, b| a.0.file() == b.0.file()) {
            let id = samples[0].0.file();
            let mut file = before
                .files
                .get(&(reader.born, id))
                .copied()
                .unwrap_or_default();
            let rate = counts.get(&id).unwrap_or(&0.0) * grain;
            offended |= file.step(Seen { rate, grain }, offences, knobs);
            let in_window = samples.len() as f64 * reads.stride / reads.seconds;
            file.belief = match file.standing {
                Standing::Believed => 1.0,
                Standing::Delayed { .. } => (file.usual / in_window).min(1.0),
                Standing::Blocked { .. } => 0.0,
            };
            suspected |= matches!(file.standing, Standing::Blocked { .. });
            self.files.insert((reader.born, id), file);
        }
        self.tenants
            .insert(reader.born, (offences + f64::from(offended), suspected));
    }

    pub(super) fn belief(&self, reader: &Reader, file: FileId) -> f64 {
        self.files
            .get(&(reader.born, file))
            .map_or(1.0, |file| file.belief)
    }

    pub(super) fn suspects(&self, reader: &Reader) -> bool {
        self.tenants
            .get(&reader.born)
            .is_some_and(|tenant| tenant.1)
    }
}
