//! Logging what clients do wrong, at a rate that they cannot choose.

use std::fmt::Arguments;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How many lines are logged in a second.
const PER_SECOND: u32 = 20;

/// When the present second began, and how many complaints it has had.
#[derive(Debug, Default)]
pub(crate) struct Complaints(Mutex<Option<(Instant, u32)>>);

impl Complaints {
    pub fn log(&self, complaint: Arguments<'_>) {
        let mut second = self.0.lock();
        let (started, count) = second
            .filter(|(started, _)| started.elapsed() < Duration::from_secs(1))
            .unwrap_or((Instant::now(), 0));
        *second = Some((started, count.saturating_add(1)));
        drop(second);
        match count {
            ..PER_SECOND => tracing::warn!("{complaint}"),
            PER_SECOND => {
                tracing::warn!("further complaints about clients are left out for a second")
            }
            _ => {}
        }
    }
}
