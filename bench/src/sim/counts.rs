//! How each tenant's reads were served.

use frcache_policy::Outcome;

use crate::table::{self, Table};

/// How one read was served, by a policy of the daemon or by one that is here for comparison.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Served {
    /// From the cache, at once.
    Hit,
    /// From the cache, after this fraction of a miss.
    Delayed(f64),
    /// From the origin.
    Miss,
}

impl Served {
    /// The fraction of a miss that the read cost.
    pub fn cost(self) -> f64 {
        match self {
            Self::Hit => 0.0,
            Self::Delayed(fraction) => fraction,
            Self::Miss => 1.0,
        }
    }
}

impl From<Outcome> for Served {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Hit => Self::Hit,
            Outcome::Delayed(delay) => Self::Delayed(delay.fraction()),
            Outcome::Miss => Self::Miss,
        }
    }
}

/// One tenant's block reads, under the names that the daemon's status gives them.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct Counts {
    pub name: String,
    pub reads: u64,
    pub hits: u64,
    pub delayed: u64,
    pub flash_hits: u64,
    pub misses: u64,
    pub effective_hit_ratio: f64,
    pub spurious_reads: u64,
}

/// [`Counts`] in the making.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    hits: u64,
    delayed: u64,
    misses: u64,
    /// The delays, added up, in misses.
    waited: f64,
    pub spurious: u64,
}

impl Tally {
    pub fn add(&mut self, served: Served) {
        match served {
            Served::Hit => self.hits += 1,
            Served::Miss => self.misses += 1,
            Served::Delayed(fraction) => {
                self.delayed += 1;
                self.waited += fraction;
            }
        }
    }

    pub fn counts(&self, name: &str) -> Counts {
        let reads = self.hits + self.delayed + self.misses;
        Counts {
            name: name.into(),
            reads,
            hits: self.hits,
            delayed: self.delayed,
            flash_hits: 0,
            misses: self.misses,
            effective_hit_ratio: ((self.hits + self.delayed) as f64 - self.waited)
                / reads.max(1) as f64,
            spurious_reads: self.spurious,
        }
    }
}

impl Counts {
    /// All of `tenants` together.
    pub fn total(tenants: &[Self]) -> Self {
        let sum = |field: fn(&Self) -> u64| tenants.iter().map(field).sum::<u64>();
        let reads = sum(|tenant| tenant.reads);
        let effective_hits = tenants
            .iter()
            .map(|tenant| tenant.effective_hit_ratio * tenant.reads as f64);
        Self {
            name: "(all)".into(),
            reads,
            hits: sum(|tenant| tenant.hits),
            delayed: sum(|tenant| tenant.delayed),
            flash_hits: sum(|tenant| tenant.flash_hits),
            misses: sum(|tenant| tenant.misses),
            effective_hit_ratio: effective_hits.sum::<f64>() / reads.max(1) as f64,
            spurious_reads: sum(|tenant| tenant.spurious_reads),
        }
    }

    /// A row for each of `tenants`, and their total if there are several.
    pub fn table(tenants: &[Self]) -> Table {
        let mut table = Table::new([
            "tenant",
            "reads",
            "hits",
            "delayed",
            "misses",
            "effective hit ratio",
        ]);
        let total = (tenants.len() > 1).then(|| Self::total(tenants));
        for tenant in tenants.iter().chain(&total) {
            let counts =
                [tenant.reads, tenant.hits, tenant.delayed, tenant.misses].map(table::count);
            let name = tenant.name.replace(char::is_control, " ");
            table.row(
                [name]
                    .into_iter()
                    .chain(counts)
                    .chain([tenant.ratio_cell()]),
            );
        }
        table
    }

    pub fn ratio_cell(&self) -> String {
        format!("{:.2}%", self.effective_hit_ratio * 100.0)
    }
}
