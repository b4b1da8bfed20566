//! Counting, pinning and evicting the blocks of files and tenants.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use frcache_operator::{Action, Affected};
use frcache_policy::{FileId, TenantId};

use super::files::pinned_files;
use super::{Outcome, find_tenant};
use crate::daemon::Shared;
use crate::files::{FileState, Passed};
use crate::quota::Quota;
pub(super) use crate::worker::Stretch;
use crate::worker::Worker;

/// How many frames or blocks a worker looks at between two rounds of reads.
const STRETCH: u32 = 1024;

/// How long a reply waits for the workers' background work, which goes on regardless.
const SETTLE_WITHIN: Duration = Duration::from_secs(10);

impl Stretch {
    /// Every frame.
    pub(super) fn all(shared: &Shared) -> Vec<Self> {
        let frames = shared.shard_size.frames;
        let stretch = |first: u32| Self::Frames(first..frames.min(first.saturating_add(STRETCH)));
        (0..frames).step_by(STRETCH as usize).map(stretch).collect()
    }

    /// The files' blocks, or every frame if those are fewer.
    fn covering(shared: &Shared, files: &[Arc<FileState>]) -> Vec<Self> {
        let blocks =
            |file: &FileState| file.extent().div_ceil(shared.geometry.block_bytes() as u64);
        if files.iter().map(|file| blocks(file)).sum::<u64>() > shared.shard_size.frames.into() {
            return Self::all(shared);
        }
        let mut stretches = Vec::new();
        for file in files {
            let (id, end) = (file.id(), blocks(file));
            let stretch = |first| Self::Blocks(id, first..end.min(first + u64::from(STRETCH)));
            stretches.extend((0..end).step_by(STRETCH as usize).map(stretch));
        }
        stretches
    }
}

/// Takes `state` to every stretch of every shard, one at a time.
pub(super) fn walk<T: Default + Send + 'static>(
    shared: &Shared,
    stretches: &[Stretch],
    mut state: T,
    visit: impl Fn(&mut Worker, &Stretch, &mut T) + Clone + Send + 'static,
) -> T {
    for shard in &shared.shards {
        for stretch in stretches {
            let (stretch, visit) = (stretch.clone(), visit.clone());
            let visited = shard.call(move |worker| {
                visit(worker, &stretch, &mut state);
                state
            });
            state = visited.unwrap_or_default();
        }
    }
    state
}

pub(super) fn of_tenant(shared: &Shared, action: Action, name: &str) -> Outcome<Affected> {
    let tenant = find_tenant(shared, name)?.id;
    let everything = Stretch::all(shared);
    let blocks = match action {
        Action::Count => shared
            .on_each_worker(move |worker| worker.held(tenant))
            .iter()
            .sum(),
        Action::Evict => walk(shared, &everything, 0, move |worker, stretch, count| {
            *count += worker.release(tenant, stretch, None);
        }),
        Action::Pin => {
            let mut files = walk(
                shared,
                &everything,
                HashMap::default(),
                |worker, stretch, tally| worker.tally(stretch, tally),
            );
            files.retain(|_, file| file.charges.contains_key(&tenant));
            pin(shared, tenant, files.into_keys().collect())?
        }
        Action::Unpin => unpin(shared, tenant, pinned_files(shared, tenant)),
    };
    Ok(affected(shared, blocks))
}

/// Without a name, a pin is for the caller's `own` tenant, and the rest is for all.
pub(super) fn of_files(
    shared: &Shared,
    action: Action,
    name: Option<String>,
    own: &str,
    descriptors: Vec<OwnedFd>,
) -> Outcome<Affected> {
    let name = name.as_deref().or((action == Action::Pin).then_some(own));
    let tenant = name
        .map(|name| find_tenant(shared, name))
        .transpose()?
        .map(|tenant| tenant.id);
    let mut files = Vec::new();
    for descriptor in descriptors {
        let found = find_file(shared, descriptor, action == Action::Pin);
        files.extend(found.map_err(|error| format!("cannot cache the file: {error}"))?);
    }
    let ids: Vec<FileId> = files.iter().map(|file| file.id()).collect();
    let cached = files.iter().map(|file| file.cached_blocks()).sum();
    let blocks = match (action, tenant) {
        (Action::Pin, Some(tenant)) => {
            pin(shared, tenant, ids)?;
            pinned_in(shared, tenant, &files)
        }
        (Action::Count | Action::Pin, _) => cached,
        (Action::Unpin, Some(tenant)) => unpin(shared, tenant, ids),
        (Action::Unpin, None) => {
            let tenants = shared.tenants.list();
            tenants
                .iter()
                .map(|tenant| unpin(shared, tenant.id, ids.clone()))
                .sum()
        }
        (Action::Evict, Some(tenant)) => {
            let ids = Arc::new(HashSet::from_iter(ids));
            walk(
                shared,
                &Stretch::covering(shared, &files),
                0,
                move |worker, stretch, count| {
                    *count += worker.release(tenant, stretch, Some(&ids));
                },
            )
        }
        (Action::Evict, None) => {
            files.iter().for_each(|file| file.drop_blocks());
            settle(shared);
            cached
        }
    };
    Ok(affected(shared, blocks))
}

/// A pin may come before the first read, so it has the daemon learn of the file.
fn find_file(
    shared: &Shared,
    descriptor: OwnedFd,
    learn: bool,
) -> std::io::Result<Option<Arc<FileState>>> {
    let passed = Passed::inspect(descriptor)?;
    if !learn {
        return Ok(shared.files.find(&passed.look));
    }
    let file = shared
        .files
        .open(passed, &Quota::new("descriptors for a pin", 1))?;
    let state = Arc::clone(&file.state);
    shared.files.close(file);
    Ok(Some(state))
}

/// How many blocks of these files the tenant has pinned.
fn pinned_in(shared: &Shared, tenant: TenantId, files: &[Arc<FileState>]) -> u64 {
    let ids: Arc<HashSet<_>> = Arc::new(files.iter().map(|file| file.id()).collect());
    walk(
        shared,
        &Stretch::covering(shared, files),
        0,
        move |worker, stretch, count| {
            *count += worker.pinned_in(tenant, stretch, &ids);
        },
    )
}

/// Returns how many blocks the tenant then has pinned, in any file.
fn pin(shared: &Shared, tenant: TenantId, files: Vec<FileId>) -> Outcome<u64> {
    let shards = shared.on_each_worker(move |worker| worker.pin_all(tenant, &files));
    shards
        .into_iter()
        .collect::<Result<(), _>>()
        .map_err(|error| error.to_string())?;
    Ok(pinned(shared, tenant))
}

/// Returns by how many its pinned blocks fell.
fn unpin(shared: &Shared, tenant: TenantId, mut files: Vec<FileId>) -> u64 {
    let pins = HashSet::from_iter(pinned_files(shared, tenant));
    files.retain(|file| pins.contains(file));
    if files.is_empty() {
        return 0;
    }
    let before = pinned(shared, tenant);
    shared.on_each_worker(move |worker| {
        files
            .iter()
            .try_for_each(|&file| worker.pin(tenant, file, false))
    });
    before.saturating_sub(pinned(shared, tenant))
}

fn pinned(shared: &Shared, tenant: TenantId) -> u64 {
    settle(shared);
    shared
        .on_each_worker(move |worker| worker.pinned(tenant))
        .iter()
        .sum()
}

/// Waits until the workers have caught up with pins and dropped files.
fn settle(shared: &Shared) {
    let start = Instant::now();
    while shared.on_each_worker(Worker::catch_up).contains(&true) && start.elapsed() < SETTLE_WITHIN
    {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn affected(shared: &Shared, blocks: u64) -> Affected {
    Affected {
        bytes: blocks * shared.geometry.block_bytes() as u64,
    }
}
