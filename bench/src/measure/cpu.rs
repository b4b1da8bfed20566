//! Which cores we run on, and how much of them a process has used.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The cores that the process was allowed before any pinning. The daemon's worker takes the last.
pub fn allowed() -> &'static [usize] {
    static ALLOWED: LazyLock<Vec<usize>> = LazyLock::new(|| match sched_getaffinity(THIS_THREAD) {
        Ok(set) => (0..CpuSet::count())
            .filter(|&cpu| set.is_set(cpu) == Ok(true))
            .collect(),
        Err(_) => vec![0],
    });
    &ALLOWED
}

/// Puts this thread's cores back as they were when it is dropped. Threads and children started
/// meanwhile inherit them.
#[derive(Debug)]
#[must_use]
pub struct Pinned(CpuSet);

/// Pins this thread to the core of client number `client`. Only when there are as many clients as
/// cores does one share the worker's.
pub fn pin(client: usize) -> Result<Pinned> {
    run_on(&[allowed()[client % allowed().len()]])
}

/// Lets this thread run on all the allowed cores.
pub fn unpin() -> Result<Pinned> {
    run_on(allowed())
}

fn run_on(cpus: &[usize]) -> Result<Pinned> {
    let before = sched_getaffinity(THIS_THREAD)?;
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(THIS_THREAD, &set).with_context(|| format!("cannot run on CPUs {cpus:?}"))?;
    Ok(Pinned(before))
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}

/// The CPU time of all of a process's threads, in the kernel and out of it.
///
/// A thread that is running on another core is counted only up to its last tick.
pub fn time(process: Pid) -> Result<Duration> {
    let time = clock_getcpuclockid(process).and_then(clock_gettime);
    Ok(time
        .with_context(|| format!("cannot read the CPU time of process {process}"))?
        .into())
}
