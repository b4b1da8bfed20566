//! FairRide's Tables 2 and 3, in kind, on SWIM's public sample of a Facebook cluster's jobs.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Result, ensure};
use frcache_policy::Sharing::{FairRide, Global, Isolated, MaxMin};
use frcache_policy::{BlockKey, FileId, Knobs, Replacement, Sharing, TenantId, TenantOptions};

use super::mix::cache;
use super::report::Experiment;
use crate::plot::Plot;
use crate::sim::{Cluster, Enforcement};
use crate::trace::swim;

const BLOCK_BYTES: u64 = 1 << 30;
/// The paper's 2,000 nodes of 20 GB.
const CACHE_BLOCKS: u32 = 40_000;
/// Some times what FB-2010 reads, and what can be played within a minute.
const MOST_READS: u64 = 5_000_000;

/// Each job's file, and how many blocks of it the job reads.
pub(super) struct Workload(Vec<(FileId, u64)>);

/// For each of the two users.
struct Results {
    /// The mean part of its reading time that a job saves. It waits for its slowest block.
    time_saved: [f64; 2],
    missed: [f64; 2],
}

impl Workload {
    pub fn read(path: &Path) -> Result<Self> {
        let mut files = HashMap::new();
        let jobs = swim::jobs(path)?
            .into_iter()
            .filter(|job| job.input_bytes > 0)
            .map(|job| {
                let next = FileId(files.len() as u32);
                (
                    *files.entry(job.input_path).or_insert(next),
                    job.input_bytes.div_ceil(BLOCK_BYTES),
                )
            });
        let jobs: Vec<_> = jobs.collect();
        let (name, reads) = (
            path.display(),
            jobs.iter().fold(0, |sum, job| job.1.saturating_add(sum)),
        );
        ensure!(
            jobs.len() >= 2,
            "{name} has too few jobs that read anything"
        );
        ensure!(
            reads <= MOST_READS,
            "{name} reads {reads} GiB, and the limit is {MOST_READS}: use `sim` for it"
        );
        Ok(Self(jobs))
    }

    /// Deals the jobs to two users in turn. `read` is also told the job's blocks, and returns a cost.
    fn play(&self, mut read: impl FnMut(TenantId, BlockKey, u64) -> f64) -> Results {
        let (mut saved, mut jobs, mut missed, mut reads) = ([0.0; 2], [0.0; 2], [0.0; 2], [0.0; 2]);
        for (user, &(file, blocks)) in [0, 1].into_iter().cycle().zip(&self.0) {
            let mut slowest = 0.0_f64;
            for block in 0..blocks {
                let cost = read(TenantId(user as u16), BlockKey::new(file, block), blocks);
                slowest = slowest.max(cost);
                missed[user] += cost;
            }
            saved[user] += 1.0 - slowest;
            jobs[user] += 1.0;
            reads[user] += blocks as f64;
        }
        Results {
            time_saved: [0, 1].map(|user| 100.0 * saved[user] / jobs[user]),
            missed: [0, 1].map(|user| 100.0 * missed[user] / reads[user]),
        }
    }

    fn on_one_cache(&self, sharing: Sharing, second_cheats: bool) -> Results {
        let mut sim = cache(CACHE_BLOCKS, sharing, Replacement::Life, 2);
        self.play(|t, key, blocks| {
            if key.block() == 0 {
                sim.set_file_blocks(key.file(), blocks);
            }
            match sim.cache().find(key) {
                // The cheater knows what the other has cached, and contrives never to pay for it.
                Some(frame) if second_cheats && t.0 == 1 && !sim.cache().holds(t, frame) => {
                    sim.cache().quote(t, frame).fraction()
                }
                _ => sim.read(t, key).cost(),
            }
        })
    }
}

pub(super) fn table_2(workload: &Workload) -> Experiment {
    let mut e = Experiment::new(
        "FairRide, Table 2: a Facebook workload",
        "The jobs go to two users in turn, who cache 1 GiB blocks with LIFE in 40,000 GiB. A job waits for
         its slowest block. To cheat, user 2 never joins a block that user 1 holds. Percentages, for each.",
        1,
    );
    let schemes = [
        ("isolated", Isolated, false, [17.0, 15.0], [68.0, 72.0]),
        ("global", Global, false, [54.0, 29.0], [42.0, 60.0]),
        ("max-min, honest", MaxMin, false, [42.0, 41.0], [48.0, 52.0]),
        (
            "max-min, user 2 cheats",
            MaxMin,
            true,
            [30.0, 43.0],
            [63.0, 46.0],
        ),
        ("fairride", FairRide, false, [39.0, 40.0], [50.0, 55.0]),
    ];
    let mut plot = Plot::bars(
        "Facebook workload",
        "job time saved, %",
        ["user 1", "user 2"],
    );
    let results = schemes.map(|(_, sharing, cheats, ..)| workload.on_one_cache(sharing, cheats));
    for ((name, _, _, time_saved, _), ours) in schemes.iter().zip(&results) {
        e.row(format!("job time saved, {name}"), ours.time_saved)
            .paper(time_saved);
        plot = plot.bar(*name, ours.time_saved);
    }
    for ((name, .., missed), ours) in schemes.iter().zip(&results) {
        e.row(format!("effective misses, {name}"), ours.missed)
            .paper(missed);
    }
    let [isolated, _, honest, _, fairride] = &results;
    let gain =
        |a: &Results, b: &Results| [0, 1].map(|user| a.time_saved[user] - b.time_saved[user]);
    e.row(
        "time saved, fairride less isolated",
        gain(fairride, isolated),
    )
    .paper([22.0, 25.0])
    .above(0.0, "even");
    e.row(
        "time saved, honest max-min less fairride",
        gain(honest, fairride),
    )
    .paper([3.0, 1.0])
    .above(0.0, "even");
    let cheating = workload.on_one_cache(FairRide, true);
    e.row(
        "time saved by cheating under fairride",
        [gain(&cheating, fairride)[1]],
    )
    .below(0.0, "even");
    e.plot("fairride-table-2", plot);
    e.differs(
        "the paper's trace is not public. This one is a day's sample with no users and no tasks, and
         three quarters of its blocks are read only once, so no cache can miss as little as the paper's.
         The users gain too little from each other's blocks for cheating to pay even under max-min.",
    )
}

pub(super) fn table_3(workload: &Workload) -> Experiment {
    let mut e = Experiment::new(
        "FairRide, Table 3: shares enforced on each node or across the cluster",
        "The same jobs under fairride, with the same memory in 200, 500 and 1,000 nodes, and each block on a
         random node. A node does not know how much of a file is its own, so all use LRU. Job time saved, %.",
        1,
    );
    let run = |enforcement, nodes| {
        let mut cluster = Cluster::new(
            CACHE_BLOCKS,
            nodes,
            enforcement,
            FairRide,
            &Knobs::default(),
        );
        let options = TenantOptions {
            replacement: Replacement::Lru,
            ..TenantOptions::default()
        };
        (0..2).for_each(|t| cluster.add_tenant(TenantId(t), options));
        let [first, second] = workload
            .play(|t, key, _| cluster.read(t, key).cost())
            .time_saved;
        first.midpoint(second)
    };
    let nodes = [200, 500, 1000];
    let optimised = [run(Enforcement::Optimised, 1); 3];
    let per_node = nodes.map(|nodes| run(Enforcement::PerNode, nodes));
    e.row("per node", per_node)
        .paper([51.0, 44.0, 41.0])
        .near(&optimised, 4.0, "optimised");
    e.row(
        "global, naive",
        nodes.map(|nodes| run(Enforcement::Naive, nodes)),
    )
    .paper([25.0, 21.0, 17.0]);
    e.row("global, optimised", optimised)
        .paper([54.0, 47.0, 44.0]);
    e.differs(
        "the naive scheme fails in the paper because users favour different nodes. This trace has no
         locations, and without that skew the scheme has nothing to get wrong.",
    )
}
