//! Starting and stopping: the memory, the workers and the threads around them.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use frcache_operator::format_size;
use frcache_policy::Problem;
use frcache_wire::clock;
use frcache_wire::geometry::Geometry;
use frcache_wire::index::Index;
use frcache_wire::lease::Lease;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{Shutdown, shutdown};
use parking_lot::Mutex;

use crate::complaints::Complaints;
use crate::config::Config;
use crate::control;
use crate::files::{FileTable, Registry};
use crate::flash::{self, Keeper};
use crate::lease::{RENEWAL, Renewer};
use crate::memory::{Pages, Segment};
use crate::operator::pinned_files;
use crate::shard::Shard;
use crate::socket::Claim;
use crate::tenants::Tenants;
use crate::worker::{self, Parts, Running, ShardSize, Worker};

/// How often deleted files and departed tenants are looked for.
const TIDY_EVERY: Duration = Duration::from_millis(250);

/// How long a tenant that has nothing left stays in the status.
const FORGET_SPENT_AFTER: Duration = Duration::from_secs(3600);

/// The memory that clients may map.
#[derive(Debug)]
pub(crate) struct Memory {
    pub lease: Segment,
    pub records: Segment,
    /// One for each shard.
    pub indexes: Vec<Segment>,
    /// One for each shard.
    pub frames: Vec<Segment>,
}

impl Memory {
    pub fn new(geometry: Geometry, size: ShardSize, huge: bool) -> std::io::Result<Self> {
        let each = |name, len| {
            (0..geometry.shards())
                .map(|_| Segment::resident(name, len, huge)?.read_only())
                .collect::<Result<_, _>>()
        };
        Ok(Self {
            lease: Segment::sparse("frcache-lease", size_of::<Lease>())?.read_only()?,
            records: Segment::sparse("frcache-records", Registry::RECORDS_BYTES)?.read_only()?,
            // The frames have first call on reserved huge pages.
            frames: each(
                "frcache-frames",
                size.frames as usize * geometry.block_bytes(),
            )?,
            indexes: each("frcache-index", Index::size(size.frames))?,
        })
    }

    /// Gives back what memory can go while a direct reader is still within its term.
    fn release(&self) {
        for (index, frames) in self.indexes.iter().zip(&self.frames) {
            // Only the loss of its index makes a reader distrust the zeros that it copies.
            if index.release() {
                frames.release();
            }
        }
    }
}

/// What the control side's threads share.
#[derive(Debug)]
pub(crate) struct Shared {
    /// The settings in force.
    pub config: Mutex<Config>,
    pub geometry: Geometry,
    pub shard_size: ShardSize,
    pub shards: Vec<Arc<Shard>>,
    /// Each worker's core, if it is pinned.
    pub cores: Vec<Option<usize>>,
    /// How the workers read origins.
    pub io: &'static str,
    pub memory: Memory,
    pub files: FileTable,
    pub tenants: Tenants,
    pub roster: control::Roster,
    pub clock: crate::operator::Clock,
    pub complaints: Complaints,
    /// How many checkpoints of the flash tier were made.
    pub checkpoints: AtomicU64,
}

impl Shared {
    /// Runs a command on each worker in turn, and returns the results of those that still run.
    pub fn on_each_worker<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        self.shards
            .iter()
            .filter_map(|shard| shard.call(command.clone()))
            .collect()
    }

    /// The size of the cache.
    pub fn dram_bytes(&self) -> u64 {
        u64::from(self.shard_size.capacity)
            * (self.geometry.block_bytes() * self.geometry.shards()) as u64
    }

    /// How much of the cache lies in huge pages.
    pub fn huge_bytes(&self) -> u64 {
        let small = self
            .memory
            .frames
            .iter()
            .map(|frames| (frames.mapping.size() - frames.huge_bytes) as u64);
        self.dram_bytes().saturating_sub(small.sum())
    }
}

/// A running daemon. It stops when dropped.
#[derive(Debug)]
pub struct Daemon {
    pub(crate) shared: Arc<Shared>,
    listener: Arc<UnixListener>,
    /// Dropped to end the threads that tick.
    ticking: Option<Sender<()>>,
    threads: Vec<JoinHandle<()>>,
    keeper: Option<Keeper>,
    workers: Vec<Running>,
    _claim: Claim,
}

impl Daemon {
    /// Starts to serve. Clients can connect once this has returned.
    pub fn start(config: Config) -> Result<Self> {
        let geometry = Geometry::new(config.block_bytes, config.workers)
            .context("the block size or the number of workers is out of range")?;
        let claim = Claim::take(&config.socket)?;
        let mut volume = flash::open(&config)?;
        let shard_size = ShardSize::new(config.dram_bytes, geometry);
        let memory = Memory::new(geometry, shard_size, config.huge_pages).with_context(|| {
            format!(
                "cannot get {} of memory; ask for less with --dram",
                format_size(config.dram_bytes)
            )
        })?;

        let (solver, problems) = crossbeam_channel::unbounded();
        let (mut shards, mut workers) = (Vec::new(), Vec::new());
        for (number, core) in choose_cores(&config)?.into_iter().enumerate() {
            let (shard, commands) = Shard::new()?;
            let (frames, index) = (
                Arc::clone(&memory.frames[number].mapping),
                Arc::clone(&memory.indexes[number].mapping),
            );
            let parts = Parts {
                shard: number,
                geometry,
                size: shard_size,
                frames,
                index,
                commands,
                solver: solver.clone(),
            };
            shards.push(Arc::new(shard));
            workers.push(worker::spawn(
                parts,
                Arc::clone(&shards[number]),
                &config,
                core,
            )?);
        }
        let solving = shards.clone();
        spawn("frcache-solver", move || solve(&problems, &solving))?;

        let mut renewer = Renewer::open(&config.socket).with_context(|| {
            format!(
                "cannot use the lease file {}.lease",
                config.socket.display()
            )
        })?;
        let shared = Arc::new(Shared {
            geometry,
            shard_size,
            cores: workers.iter().map(|worker| worker.core).collect(),
            io: workers[0].io,
            files: FileTable::new(Registry::new(
                &memory.lease.mapping,
                &memory.records.mapping,
                shards.clone(),
            )),
            tenants: Tenants::new(&config, shards.clone(), raise_descriptor_limit()),
            roster: Default::default(),
            clock: Default::default(),
            complaints: Complaints::default(),
            checkpoints: AtomicU64::new(0),
            config: Mutex::new(config),
            shards,
            memory,
        });
        if let Some(volume) = &mut volume {
            flash::attach(volume, &shared)?;
        }
        renew(&mut renewer, &shared);
        let (ticking, stopped) = crossbeam_channel::bounded(0);
        let listener = Arc::new(claim.listen()?);
        let mut daemon = Self {
            shared,
            listener,
            ticking: Some(ticking),
            threads: Vec::new(),
            keeper: None,
            workers,
            _claim: claim,
        };

        daemon.keeper = volume
            .map(|volume| Keeper::start(volume, Arc::clone(&daemon.shared)))
            .transpose()?;
        daemon.every("frcache-lease", RENEWAL, stopped.clone(), move |shared| {
            if let Err(error) = renewer.repair() {
                return shared.complaints.log(format_args!(
                    "the lease file is gone and cannot be made again: {error}"
                ));
            }
            renew(&mut renewer, shared);
        })?;
        daemon.every("frcache-tidy", TIDY_EVERY, stopped, |shared| {
            shared.files.tidy(|| {
                let tenants = shared.tenants.list().into_iter();
                tenants
                    .flat_map(|tenant| pinned_files(shared, tenant.id))
                    .collect()
            });
            let grace = shared.config.lock().grace;
            shared.tenants.expire(grace);
            shared.tenants.remove_the_spent(FORGET_SPENT_AFTER);
            shared.tenants.clear_away_the_removed(TIDY_EVERY);
        })?;
        let (listener, shared) = (Arc::clone(&daemon.listener), Arc::clone(&daemon.shared));
        daemon.threads.push(spawn("frcache-accept", move || {
            control::accept(&listener, &shared)
        })?);
        daemon.say_how_it_runs();
        Ok(daemon)
    }

    fn every(
        &mut self,
        name: &str,
        period: Duration,
        stopped: Receiver<()>,
        mut tick: impl FnMut(&Shared) + Send + 'static,
    ) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        self.threads.push(spawn(name, move || {
            while stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                tick(&shared);
            }
        })?);
        Ok(())
    }

    fn say_how_it_runs(&self) {
        let shared = &self.shared;
        let config = shared.config.lock();
        let pages = shared.memory.frames[0].pages;
        if config.huge_pages && shared.huge_bytes() < shared.dram_bytes() {
            let small = format_size(shared.dram_bytes() - shared.huge_bytes());
            tracing::warn!(
                "no huge pages for {small} of the cache: it lies in small pages, which makes hits slower"
            );
        }
        tracing::info!(
            "serving {} on {}: {} in {} pages, {} worker(s) with {}",
            config.sharing,
            config.socket.display(),
            format_size(shared.dram_bytes()),
            if pages == Pages::Small {
                "small"
            } else {
                "huge"
            },
            shared.shards.len(),
            shared.io,
        );
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Clients are served until DRAM has been saved.
        self.keeper = None;
        // It fails only if the listener is shut down already.
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
        self.ticking = None;
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
        // The writers' lease is left to run out, since a reader may rely on the last term.
        self.shared.memory.lease.mapping.view::<Lease>(0).extend(0);
        self.workers.clear();
        self.shared.memory.release();
    }
}

fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    thread::Builder::new()
        .name(name.into())
        .spawn(run)
        .context("cannot start a thread")
}

/// The configured cores, or the last that the daemon may use, since interrupts favour the first.
fn choose_cores(config: &Config) -> Result<Vec<usize>> {
    if !config.cpus.is_empty() {
        return Ok(config.cpus.clone());
    }
    let allowed = affinity::get_thread_affinity()
        .map_err(|error| anyhow::anyhow!("cannot list the cores: {error}"))?;
    if config.workers > allowed.len() {
        tracing::warn!(
            "{} workers share {} core(s), which makes hits and delays late",
            config.workers,
            allowed.len()
        );
    }
    Ok(allowed
        .iter()
        .rev()
        .cycle()
        .take(config.workers)
        .copied()
        .collect())
}

/// Returns how many descriptors the daemon may have.
fn raise_descriptor_limit() -> usize {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard) as usize
}

/// Renews the lease, unless a worker is stuck and clients had better read their files themselves.
fn renew(renewer: &mut Renewer, shared: &Shared) {
    let now_ns = clock::now_ns();
    if !shared.shards.iter().any(|shard| shard.is_stuck(now_ns)) {
        renewer.renew(&shared.memory.lease.mapping.view::<Lease>(0), || {
            shared.files.spoil_written(clock::now_ns())
        });
    }
}

/// Solves the policies' problems until the last worker has gone.
fn solve(problems: &Receiver<(usize, Problem)>, shards: &[Arc<Shard>]) {
    for (shard, problem) in problems {
        let solution = problem.solve();
        shards[shard].send(move |worker| worker.apply(solution));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_released_only_with_their_index() {
        let geometry = Geometry::new(4096, 2).unwrap();
        let mut memory = Memory::new(geometry, ShardSize::new(1 << 20, geometry), false).unwrap();
        memory.indexes[0].pages = Pages::Hugetlb;
        let first_bytes = memory
            .frames
            .iter()
            .map(|frames| frames.mapping.bytes(0, 1));
        first_bytes.clone().for_each(|byte| byte.write(&[7]));
        memory.release();
        // SAFETY: the bytes are mapped, and nothing writes to them any more.
        let left: Vec<u8> = first_bytes.map(|byte| unsafe { *byte.as_ptr() }).collect();
        assert_eq!(left, [7, 0]);
    }
}
