//! Whether a process uses more and more.

use anyhow::{Context, Result};
use nix::unistd::Pid;
use serde::Serialize;

/// What is watched, and how much more of it is not yet growth.
const RESOURCES: [(&str, u64); 4] = [
    ("private memory, KiB", 1024),
    ("descriptors", 4),
    ("mappings", 16),
    ("threads", 4),
];

/// The samples of one process, in the order of [`RESOURCES`].
#[derive(Default)]
pub struct Usage(Vec<[u64; 4]>);

/// One resource of one process. Use comes and goes with the clients, but a leak lifts even the least.
#[derive(Debug, Serialize)]
pub struct Trend {
    pub process: String,
    pub resource: &'static str,
    /// The most in the first third of the samples.
    pub early_most: u64,
    /// The least in the last third.
    pub late_least: u64,
    pub grew: bool,
}

impl Usage {
    pub fn sample(&mut self, pid: Pid) -> Result<()> {
        let text = |name| std::fs::read_to_string(format!("/proc/{pid}/{name}"));
        let status = text("status")?;
        let field = |name| {
            let mut rests = status.lines().filter_map(|line| line.strip_prefix(name));
            let number = rests.find_map(|rest| rest.split_whitespace().next()?.parse().ok());
            number.with_context(|| format!("/proc/{pid}/status has no {name}"))
        };
        self.0.push([
            field("RssAnon:")?,
            std::fs::read_dir(format!("/proc/{pid}/fd"))?.count() as u64,
            text("maps")?.lines().count() as u64,
            field("Threads:")?,
        ]);
        Ok(())
    }

    pub fn trends(&self, process: &str) -> Result<Vec<Trend>> {
        let third = self.0.len().div_ceil(3);
        let (early, late) = (&self.0[..third], &self.0[self.0.len() - third..]);
        let trend = |(place, (resource, slack)): (usize, (&'static str, u64))| {
            let early_most = early.iter().map(|sample| sample[place]).max()?;
            let late_least = late.iter().map(|sample| sample[place]).min()?;
            Some(Trend {
                process: process.into(),
                resource,
                early_most,
                late_least,
                grew: late_least > early_most + slack,
            })
        };
        let trends: Option<_> = RESOURCES.into_iter().enumerate().map(trend).collect();
        trends.with_context(|| format!("the run was too short to watch {process}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leak_is_growth_and_coming_and_going_is_not() {
        let samples = (0..30).map(|time| [5000 + time % 3 * 4000, 20 + time, 90, 5]);
        let trends = Usage(samples.collect()).trends("it").unwrap();
        let grown: Vec<_> = trends.iter().filter(|trend| trend.grew).collect();
        assert_eq!((grown.len(), grown[0].resource), (1, "descriptors"));
        assert!(Usage::default().trends("it").is_err());
    }
}
