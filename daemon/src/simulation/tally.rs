//! Counts of what happened.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    events: BTreeMap<&'static str, u64>,
    faults: BTreeMap<&'static str, u64>,
}

impl Tally {
    pub fn add(&mut self, what: &'static str, count: u64) {
        *self.events.entry(what).or_default() += count;
    }

    pub fn add_faults(&mut self, what: &'static str, count: u64) {
        *self.faults.entry(what).or_default() += count;
    }

    pub fn get(&self, what: &str) -> u64 {
        *self
            .events
            .get(what)
            .or(self.faults.get(what))
            .unwrap_or(&0)
    }

    pub fn merge(&mut self, other: &Self) {
        for (what, &count) in &other.events {
            self.add(what, count);
        }
        for (what, &count) in &other.faults {
            self.add_faults(what, count);
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (what, count) in &self.events {
            writeln!(f, "{count:>13} {what}")?;
        }
        writeln!(f, "{:>13} faults:", self.faults.values().sum::<u64>())?;
        self.faults
            .iter()
            .try_for_each(|(what, count)| writeln!(f, "{count:>13}   {what}"))
    }
}
