//! Recording the reads, for the simulator.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use frcache_operator::TraceBatch;
use frcache_policy::{BlockKey, FileId, TenantId};

use super::Outcome;
use super::status::names;
use crate::daemon::Shared;
use crate::shard::Shard;
use crate::worker::Tape;

/// How many reads the workers keep, all together, between two batches.
const TAPE_READS: usize = 1 << 21;

/// A trace in progress. There is one at a time, and it ends when dropped.
pub(super) struct Recording<'a> {
    shared: &'a Shared,
    files: HashMap<FileId, String>,
    names_taken: HashSet<String>,
}

impl<'a> Recording<'a> {
    pub fn start(shared: &'a Shared) -> Outcome<Self> {
        // The first shard decides between two that start at once.
        for shard in &shared.shards {
            let tape = blank_tape(shared);
            if shard.call(|worker| worker.start_tape(tape)) != Some(true) {
                return Err("another trace is being recorded".into());
            }
        }
        Ok(Self {
            shared,
            files: HashMap::default(),
            names_taken: HashSet::default(),
        })
    }

    pub fn take(&mut self) -> TraceBatch {
        let swap = |shard: &Arc<Shard>| {
            let blank = blank_tape(self.shared);
            shard.call(|worker| worker.swap_tape(Some(blank))).flatten()
        };
        let tapes: Vec<Tape> = self.shared.shards.iter().filter_map(swap).collect();
        let reads = interleaved(&tapes);
        self.name_files(&reads);
        let tenant_names = names(&self.shared.tenants.list());

        let mut batch = TraceBatch {
            dropped: tapes.iter().map(|tape| tape.dropped).sum(),
            ..TraceBatch::default()
        };
        let (mut tenants, mut files) = (HashMap::default(), HashMap::default());
        for (tenant, key) in reads {
            let tenant = *tenants.entry(tenant).or_insert_with(|| {
                let name = tenant_names.get(&tenant).cloned();
                batch
                    .tenants
                    .push(name.unwrap_or_else(|| format!("removed:{}", tenant.0)));
                batch.tenants.len() - 1
            });
            let file = *files.entry(key.file()).or_insert_with(|| {
                batch.files.push(self.files[&key.file()].clone());
                batch.files.len() - 1
            });
            batch.reads.push((tenant, file, key.block()));
        }
        batch
    }

    /// Each id gets a name of its own, since a file that was replaced shares no block with the old one.
    fn name_files(&mut self, reads: &[(TenantId, BlockKey)]) {
        let mut paths = None;
        for (_, key) in reads {
            let id = key.file();
            self.files.entry(id).or_insert_with(|| {
                let paths: &mut HashMap<_, _> = paths.get_or_insert_with(|| {
                    self.shared
                        .files
                        .list()
                        .into_iter()
                        .map(|(file, path, _)| (file.id(), path))
                        .collect()
                });
                match paths
                    .get(&id)
                    .map(|path| path.to_string_lossy().into_owned())
                {
                    Some(path) if self.names_taken.insert(path.clone()) => path,
                    Some(path) => format!("{path}#{}", id.0),
                    None => format!("gone:{}", id.0),
                }
            });
        }
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        // The first shard goes last, so that the next trace finds them all free.
        for shard in self.shared.shards.iter().rev() {
            shard.call(|worker| worker.swap_tape(None));
        }
    }
}

fn blank_tape(shared: &Shared) -> Tape {
    Tape::new(TAPE_READS / shared.shards.len())
}

/// Shards keep no common order, so each one's reads are spread evenly over the batch.
fn interleaved(tapes: &[Tape]) -> Vec<(TenantId, BlockKey)> {
    let mut timed = Vec::new();
    for Tape { reads, .. } in tapes {
        let time = |place: usize| ((place as u64) << 32) / reads.len() as u64;
        timed.extend(
            reads
                .iter()
                .enumerate()
                .map(|(place, &read)| (time(place), read)),
        );
    }
    timed.sort_by_key(|&(time, _)| time);
    timed.into_iter().map(|(_, read)| read).collect()
}
