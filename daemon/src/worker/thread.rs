//! A worker's thread.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use super::{Next, Parts, Worker};
use crate::config::Config;
use crate::shard::Shard;
use crate::{files, host};

/// The number of the bell that commands ring, which is no connection's.
const COMMANDS: u64 = u64::MAX;

/// A worker that runs. It stops when this is dropped.
#[derive(Debug)]
pub(crate) struct Running {
    thread: Option<JoinHandle<()>>,
    shard: Arc<Shard>,
    /// Its core, if it could be pinned.
    pub core: Option<usize>,
    /// How it reads origins.
    pub io: &'static str,
}

/// Starts a worker on `core`.
pub(crate) fn spawn(
    parts: Parts,
    shard: Arc<Shard>,
    config: &Config,
    core: usize,
) -> Result<Running> {
    let (closer, closing) = crossbeam_channel::unbounded();
    thread::Builder::new()
        .name("frcache-closer".into())
        .spawn(move || closing.iter().for_each(drop))?;
    let (report, started) = crossbeam_channel::bounded(1);
    let (config, own_shard) = (config.clone(), Arc::clone(&shard));
    let thread = thread::Builder::new()
        .name(format!("frcache-work{}", parts.shard))
        .spawn(move || {
            let opened = host::open(config.io_uring)
                .and_then(|mut host| host.watch(own_shard.bell(), COMMANDS).map(|()| host));
            let host = match opened {
                Ok(host) => host,
                Err(error) => return drop(report.send(Err(error))),
            };
            let pinned = affinity::set_thread_affinity([core]).inspect_err(|error| {
                tracing::warn!("cannot pin a worker to core {core} ({error}): it runs unpinned")
            });
            // Without this a sleep ends 50 us later still. It is only a refinement.
            let _ = nix::sys::prctl::set_timerslack(1);
            files::close_elsewhere_from_now_on(closer);
            let io = host.name();
            let worker = Worker::new(parts, &config, host);
            drop(report.send(Ok((pinned.ok().map(|()| core), io))));
            // Clients outlast a dead daemon, but not one that renews its lease and serves nothing.
            if panic::catch_unwind(AssertUnwindSafe(|| run(worker, &own_shard))).is_err() {
                std::process::abort();
            }
        })?;
    let (core, io) = started.recv()?.context("cannot start a worker")?;
    Ok(Running {
        thread: Some(thread),
        shard,
        core,
        io,
    })
}

fn run(mut worker: Worker, shard: &Shard) {
    while !worker.stopping {
        let next = worker.step();
        shard.set_pulse(Some(worker.now_ns));
        if let Next::Sleep(timeout_ns) = next
            && !worker.stopping
        {
            shard.set_pulse(None);
            worker.host.sleep(timeout_ns);
            shard.set_pulse(Some(worker.host.now_ns()));
        }
    }
    shard.set_pulse(None);
    // A read from a hung origin may still land in the frames, so they must stay.
    if !worker.fills.is_idle() {
        std::mem::forget((worker.fills, worker.store));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shard.send(|worker| worker.stopping = true);
        // A worker that panicked has aborted the process.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_that_blocks_in_its_first_step_after_a_sleep_is_found_stuck() {
        let home = tempfile::tempdir().unwrap();
        let config = Config {
            socket: home.path().join("socket"),
            dram_bytes: 1 << 20,
            ..Config::default()
        };
        let daemon = crate::Daemon::start(config).unwrap();
        let shard = &daemon.shared.shards[0];
        let long_after = u64::MAX - 1;
        for _ in 0..5 {
            while shard.is_stuck(long_after) {
                thread::sleep(std::time::Duration::from_millis(1));
            }
            let own = Arc::clone(shard);
            assert_eq!(shard.call(move |_| own.is_stuck(long_after)), Some(true));
        }
    }
}
