//! The thread that makes checkpoints, and saves DRAM at a clean stop.

use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use frcache_flash::{Catalog, Volume};
use frcache_policy::TenantId;
use frcache_wire::clock;

use super::saved;
use crate::daemon::Shared;
use crate::files::Snapshot;

/// Checkpoints are spaced to take at most this part of the write budget.
const BUDGET_PART: f64 = 0.01;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Together these are within the 90 s that systemd allows for a stop.
const SAVE_TIME: Duration = Duration::from_secs(60);
const LAST_CHECKPOINT_TIME: Duration = Duration::from_secs(15);

/// Keeps the checkpoint fresh. Dropping it saves DRAM and makes the last, so the workers must
/// still be running then.
#[derive(Debug)]
pub(crate) struct Keeper {
    running: Option<Sender<()>>,
    ended: Receiver<()>,
}

impl Keeper {
    pub fn start(volume: Volume, shared: Arc<Shared>) -> Result<Self> {
        let (running, stopped) = crossbeam_channel::bounded(0);
        let (until_ended, ended) = crossbeam_channel::bounded(0);
        let checkpoints = Checkpoints {
            volume,
            shared,
            note: saved::boot_id(),
            last: None,
        };
        let run = move || {
            checkpoints.run(&stopped);
            drop(until_ended);
        };
        thread::Builder::new()
            .name("frcache-flash".into())
            .spawn(run)
            .context("cannot start a thread")?;
        Ok(Self {
            running: Some(running),
            ended,
        })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.running = None;
        if self.ended.recv_timeout(SAVE_TIME + LAST_CHECKPOINT_TIME)
            == Err(RecvTimeoutError::Timeout)
        {
            tracing::warn!("flash does not answer: stopping without a last checkpoint");
        }
    }
}

struct Checkpoints {
    volume: Volume,
    shared: Arc<Shared>,
    /// The boot's id, and at the end that the stop was clean.
    note: Vec<u8>,
    /// The tiers' count of changes, and a hash of the files, at the last checkpoint.
    last: Option<(u64, u64)>,
}

impl Checkpoints {
    fn run(mut self, stopped: &Receiver<()>) {
        let mut written = 0;
        while stopped.recv_timeout(self.pause_after(written)) == Err(RecvTimeoutError::Timeout) {
            written = self.make().unwrap_or_else(|error| {
                self.shared
                    .complaints
                    .log(format_args!("no flash checkpoint: {error}"));
                0
            });
        }
        self.save_dram();
        self.note.extend(saved::STOPPED);
        self.last = None;
        if self.changes().is_some()
            && let Err(error) = self.make().and_then(|_| self.volume.flush())
        {
            tracing::warn!("no last flash checkpoint: {error}");
        }
    }

    fn pause_after(&self, written: u64) -> Duration {
        let flash = &self.shared.config.lock().flash;
        let seconds = written as f64 / (BUDGET_PART * flash.write_budget.max(1) as f64);
        let paid = Duration::from_secs_f64(seconds.min(LONGEST_PAUSE.as_secs_f64()));
        paid.max(flash.checkpoint_interval).max(SHORTEST_PAUSE)
    }

    fn save_dram(&self) {
        let (until_done, done) = crossbeam_channel::bounded(0);
        self.shared
            .on_each_worker(move |worker| worker.save_to_flash(until_done));
        if done.recv_timeout(SAVE_TIME) == Err(RecvTimeoutError::Timeout) {
            tracing::warn!("not all of DRAM was saved to flash in {SAVE_TIME:?}");
        }
    }

    /// `None` if a tier is out of service, which leaves the last checkpoint to stand.
    fn changes(&self) -> Option<u64> {
        let changes = self.shared.on_each_worker(|worker| {
            worker
                .tier()
                .filter(|tier| tier.in_service())
                .map(|tier| tier.changes())
        });
        changes.into_iter().sum()
    }

    /// Makes a checkpoint if it would differ from the last, and returns how many bytes it wrote.
    fn make(&mut self) -> Result<u64, frcache_flash::Error> {
        let Some(changes) = self.changes() else {
            return Ok(0);
        };
        let before: HashMap<_, _> = self
            .files()
            .into_iter()
            .map(|(file, _)| (file.id, file))
            .collect();
        if self.last == Some((changes, hash(before.values()))) {
            return Ok(0);
        }

        let (then, finished) = crossbeam_channel::unbounded();
        for (shard, draft) in self.shared.shards.iter().zip(self.volume.drafts()) {
            let then = then.clone();
            shard.send(move |worker| worker.checkpoint_flash(draft, then));
        }
        drop(then);
        let drafts = finished.iter().collect();

        let mut files = self.files();
        files.retain(|(file, _)| {
            before
                .get(&file.id)
                .is_some_and(|was| was.digest == file.digest)
        });
        let records = files
            .iter()
            .map(|(file, path)| (file.id, saved::encode(file, path)));
        let catalog = Catalog {
            note: self.note.clone(),
            tenants: self.tenants(),
            files: records.collect(),
        };
        let written = self.volume.commit(drafts, &catalog)?;
        self.last = Some((changes, hash(files.iter().map(|(file, _)| file))));
        self.shared.checkpoints.fetch_add(1, Ordering::Relaxed);
        Ok(written)
    }

    fn files(&self) -> Vec<(Snapshot, PathBuf)> {
        self.shared.files.snapshots(clock::now_ns())
    }

    /// Those that are charged for any flash.
    fn tenants(&self) -> Vec<(TenantId, String)> {
        let tenants = self.shared.tenants.list();
        let ids: Vec<_> = tenants.iter().map(|tenant| tenant.id).collect();
        let charged = self.shared.on_each_worker(move |worker| {
            ids.iter()
                .map(|&id| worker.flash_account(id).0 > 0)
                .collect::<Vec<_>>()
        });
        let charged = |place: usize| charged.iter().any(|of_shard| of_shard[place]);
        let tenants = tenants
            .into_iter()
            .enumerate()
            .filter(|&(place, _)| charged(place));
        tenants
            .map(|(_, tenant)| (tenant.id, tenant.settings.name))
            .collect()
    }
}

/// The same in any order.
fn hash<'a>(files: impl Iterator<Item = &'a Snapshot>) -> u64 {
    let parts = files.map(|file| (file.id, file.digest.0, file.extent, file.durable));
    parts.fold(0, |sum, part| {
        sum.wrapping_add(FixedState::default().hash_one(part))
    })
}
