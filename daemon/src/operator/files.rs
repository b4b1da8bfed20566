//! The files' part of the status.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use frcache_operator::{Counts, FileStatus};
use frcache_policy::{FileId, TenantId};

use super::blocks::{Stretch, walk};
use super::status::Names;
use crate::daemon::Shared;
use crate::files::FileState;
use crate::worker::FileHoldings;

/// How many files' counters a worker clears between two rounds of reads.
const FILES_PER_CALL: usize = 256;

pub(super) fn list(shared: &Shared, names: &Names) -> Vec<FileStatus> {
    let holdings = walk(
        shared,
        &Stretch::all(shared),
        HashMap::default(),
        |worker, stretch, tally| worker.tally(stretch, tally),
    );
    let mut pins = HashMap::<FileId, Vec<String>>::default();
    for (&tenant, name) in names {
        for file in pinned_files(shared, tenant) {
            pins.entry(file).or_default().push(name.clone());
        }
    }

    let block_bytes = shared.geometry.block_bytes() as u64;
    let nothing = FileHoldings::default();
    let mut files = Vec::new();
    for (file, path, handles) in shared.files.list() {
        let held = holdings.get(&file.id()).unwrap_or(&nothing);
        let charge = |(tenant, blocks): (_, &f64)| {
            Some((
                names.get(tenant)?.clone(),
                (blocks * block_bytes as f64).round() as u64,
            ))
        };
        let mut pinned_by = pins.remove(&file.id()).unwrap_or_default();
        pinned_by.sort();
        files.push(FileStatus {
            path: path.to_string_lossy().into_owned(),
            bytes: file.size(),
            handles: handles as u64,
            cached_bytes: held.cached * block_bytes,
            shared_bytes: held.shared * block_bytes,
            charged_bytes: held.charges.iter().filter_map(charge).collect(),
            pinned_by,
            counts: counts(&file),
        });
    }
    files.sort_by_cached_key(|file| (Reverse(file.cached_bytes), file.path.clone()));
    files
}

/// Every shard has the same pins, so one can speak for all.
pub(crate) fn pinned_files(shared: &Shared, tenant: TenantId) -> Vec<FileId> {
    shared.shards[0]
        .call(move |worker| worker.pinned_files(tenant))
        .unwrap_or_default()
}

fn counts(file: &FileState) -> Counts {
    let shards = file.counters.iter().map(|shard| Counts {
        hits: shard.hits.get(),
        delayed: shard.delayed.get(),
        flash_hits: shard.flash_hits.get(),
        misses: shard.misses.get(),
        delay_misses: shard.delayed_millionths.get() as f64 / 1e6,
        ..Counts::default()
    });
    shards.fold(Counts::default(), Counts::plus)
}

/// Only its worker may write a shard's counters.
pub(super) fn reset(shared: &Shared) {
    for some in shared.files.list().chunks(FILES_PER_CALL) {
        let files: Arc<[_]> = some.iter().map(|(file, ..)| Arc::clone(file)).collect();
        shared.on_each_worker(move |worker| worker.reset_files(&files));
    }
}
