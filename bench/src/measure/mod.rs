//! What every measurement needs: cores, clocks, percentiles and facts about the machine.

pub mod cpu;
mod figure;
mod latencies;
pub mod machine;

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish};

pub use figure::{Figure, Target, Unit};
pub use latencies::{Latencies, Percentiles};

/// Runs `work` on each of `items`, each on a thread of its own, and gives the results in order.
pub fn in_parallel<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let work = &work;
    std::thread::scope(|scope| {
        let threads: Vec<_> = items
            .into_iter()
            .map(|item| scope.spawn(move || work(item)))
            .collect();
        (threads.into_iter())
            .map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    })
}

/// The middle of `values`, or NaN if there are none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => f64::midpoint(values[(len - 1) / 2], values[len / 2]),
    }
}

/// Reads a flag that gives a time in seconds.
pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text
        .trim()
        .parse()
        .ok()
        .filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "it must be from 0.001 to 3600".into())
}

/// Reads a flag that gives a size of data: whole MiB, so that any read divides it.
pub fn parse_data_size(text: &str) -> Result<u64> {
    let bytes = frcache_operator::parse_size(text)?;
    ensure!(
        (1 << 20..=1 << 40).contains(&bytes) && bytes.is_multiple_of(1 << 20),
        "it must be whole MiB, from 1M to 1T"
    );
    Ok(bytes)
}

/// Shows on a terminal what is being done, until the result is dropped.
pub fn progress(doing: impl Into<String>) -> ProgressBar {
    // It is drawn once: a thread that animated it would disturb the measurement.
    let line = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    line.set_message(doing.into() + " ...");
    line
}
