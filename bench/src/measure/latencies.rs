//! Percentiles of latency.

use hdrhistogram::Histogram;

/// Latencies in nanoseconds, kept to three significant figures.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

/// The percentiles that every report gives.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Percentiles {
    /// The median.
    pub p50_ns: u64,
    /// The 99th percentile.
    pub p99_ns: u64,
    /// The 99.9th percentile.
    pub p999_ns: u64,
}

impl Default for Latencies {
    fn default() -> Self {
        const HOUR_NS: u64 = 3_600_000_000_000;
        Self(Histogram::new_with_max(HOUR_NS, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    /// Notes one latency.
    pub fn record(&mut self, ns: u64) {
        self.0.saturating_record(ns);
    }

    /// Notes all that `other` has.
    pub fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the bounds are the same");
    }

    /// The percentiles of all that were noted.
    pub fn percentiles(&self) -> Percentiles {
        let [p50_ns, p99_ns, p999_ns] = [0.5, 0.99, 0.999].map(|q| self.0.value_at_quantile(q));
        Percentiles {
            p50_ns,
            p99_ns,
            p999_ns,
        }
    }
}

impl Percentiles {
    /// The three as cells of a table.
    pub fn cells(&self) -> [String; 3] {
        [self.p50_ns, self.p99_ns, self.p999_ns].map(|ns| crate::table::nanos(ns as f64))
    }
}
