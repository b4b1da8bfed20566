//! What the sharing policies promise.

use frcache_policy::Replacement::{Lfu, Lru};
use frcache_policy::*;

use crate::{A, B, assert_near, draw, key, scan, simulator};

/// Loops, scans and skewed reads, over files that are partly shared, changing as it goes.
fn random_reads(rng: &mut fastrand::Rng, tenants: u16, capacity: u32) -> Vec<(TenantId, BlockKey)> {
    let mut reads = Vec::new();
    while reads.len() < 6000 {
        let (t, file) = (TenantId(rng.u16(0..tenants)), rng.u32(0..3));
        let (blocks, looping) = (rng.u64(1..=u64::from(capacity)), rng.bool());
        for step in 0..rng.u64(1..100) {
            let most = rng.u64(0..blocks);
            reads.push((
                t,
                key(
                    file,
                    if looping {
                        step % blocks
                    } else {
                        rng.u64(0..=most)
                    },
                ),
            ));
        }
    }
    reads
}

#[test]
fn with_lru_every_read_that_would_hit_alone_hits_at_once() {
    for seed in 0..150 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (tenants, capacity) = (rng.u16(1..7), rng.u32(4..120));
        let weights: Vec<f64> = (0..tenants).map(|_| f64::from(rng.u8(1..5))).collect();
        let reads = random_reads(&mut rng, tenants, capacity);
        for sharing in [
            Sharing::FairRide,
            Sharing::MaxMin,
            Sharing::ObjectSharing,
            Sharing::Isolated,
        ] {
            let mut sim = simulator(capacity, sharing, Lru, &weights);
            sim.set_sharing(
                sharing,
                Knobs {
                    slack: (seed % 3) as f64 / 10.0,
                    ..Knobs::default()
                },
            );
            let mut alone = vec![Vec::new(); weights.len()];
            for &(t, key) in &reads {
                let list = &mut alone[t.index()];
                let hit_alone = list
                    .iter()
                    .position(|&other| other == key)
                    .map(|at| list.remove(at))
                    .is_some();
                list.insert(0, key);
                list.truncate(
                    (f64::from(capacity) * weights[t.index()] / weights.iter().sum::<f64>())
                        as usize,
                );
                let outcome = sim.read(t, key);
                assert!(
                    !hit_alone || outcome == Outcome::Hit,
                    "{sharing}, seed {seed}"
                );
                assert!(
                    hit_alone || sharing != Sharing::Isolated || outcome.cost() == 1.0,
                    "seed {seed}"
                );
            }
        }
    }
}

#[test]
fn global_is_one_lru_for_everyone() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut together = simulator(60, Sharing::Global, Lru, &[1.0, 2.0, 3.0, 4.0]);
        let mut as_one = simulator(60, Sharing::Isolated, Lru, &[1.0]);
        for (t, key) in random_reads(&mut rng, 4, 60) {
            assert_eq!(together.read(t, key), as_one.read(A, key), "seed {seed}");
        }
    }
}

/// Real hits a second, for the two users of FairRide's Figure 3.
fn figure_3(sharing: Sharing, spurious: f64) -> [f64; 2] {
    let mut sim = simulator(200, sharing, Lfu, &[1.0, 1.0]);
    let streams = [
        (A, 0, 10.0),
        (A, 1, 5.0),
        (B, 0, 10.0),
        (B, 2, 5.0),
        (B, 2, spurious),
    ];
    let (mut rng, mut costs, mut reads) = (fastrand::Rng::with_seed(3), [0.0; 2], [0.0; 2]);
    for step in 0..200_000 {
        let stream = draw(&mut rng, &streams.map(|stream| stream.2));
        let (t, file, _) = streams[stream];
        let cost = sim.read(t, key(file, rng.u64(0..100))).cost();
        if step >= 50_000 && stream < 4 {
            costs[t.index()] += cost;
            reads[t.index()] += 1.0;
        }
    }
    [0, 1].map(|t| 15.0 * (1.0 - costs[t] / reads[t]))
}

#[test]
fn figure_3_of_fairride_holds() {
    for (sharing, spurious, expected) in [
        (Sharing::MaxMin, 0.0, [12.5, 12.5]),
        (Sharing::FairRide, 0.0, [12.5, 12.5]),
        (Sharing::MaxMin, 25.0, [10.0, 15.0]),
        (Sharing::FairRide, 25.0, [10.0, 10.0]),
    ] {
        let ours = figure_3(sharing, spurious);
        (0..2).for_each(|t| assert_near(ours[t], expected[t], 0.15));
    }
}

#[test]
fn cheating_pays_under_max_min_and_costs_under_fairride_as_in_section_7_1() {
    let (mut sum, mut sums) = (0.0, Vec::new());
    for rank in 1..=1000 {
        sum += f64::from(rank).powf(-0.9);
        sums.push(sum);
    }
    for (sharing, cheats, expected) in [
        (Sharing::Isolated, [0, 0], [0.299, 0.301]),
        (Sharing::MaxMin, [0, 0], [0.218, 0.222]),
        (Sharing::MaxMin, [0, 4], [0.273, 0.212]),
        (Sharing::MaxMin, [4, 4], [0.288, 0.290]),
        (Sharing::FairRide, [0, 0], [0.244, 0.246]),
        (Sharing::FairRide, [0, 4], [0.281, 0.273]),
        (Sharing::FairRide, [4, 4], [0.314, 0.317]),
    ] {
        let mut sim = simulator(600, sharing, Lru, &[1.0, 1.0]);
        let (mut rng, mut costs) = (fastrand::Rng::with_seed(7), [0.0; 2]);
        for step in 0..110_000 {
            for t in [A, B] {
                for spurious in 0..=cheats[t.index()] {
                    let drawn = rng.f64() * sum;
                    let rank =
                        sums.partition_point(|&sum| sum < drawn) as u64 | u64::from(spurious > 0);
                    let file = if rank.is_multiple_of(2) {
                        0
                    } else {
                        1 + u32::from(t.0)
                    };
                    let cost = sim.read(t, key(file, rank)).cost();
                    costs[t.index()] += if step >= 10_000 && spurious == 0 {
                        cost
                    } else {
                        0.0
                    };
                }
            }
        }
        (0..2).for_each(|t| assert_near(costs[t] / 1e5, expected[t], 0.007));
    }
}

#[test]
fn charges_follow_the_weights_as_they_change() {
    for sharing in [
        Sharing::FairRide,
        Sharing::MaxMin,
        Sharing::Isolated,
        Sharing::ObjectSharing,
    ] {
        for replacement in Replacement::ALL {
            let mut sim = simulator(400, sharing, replacement, &[1.0, 3.0]);
            for (weight, expected) in [(3.0, [100.0, 300.0]), (1.0, [200.0, 200.0])] {
                sim.set_tenant(
                    B,
                    TenantOptions {
                        weight,
                        replacement,
                        active: true,
                    },
                );
                for block in 0..3000 {
                    sim.read(A, key(0, block));
                    sim.read(B, key(1, block));
                }
                assert_eq!(
                    [A, B].map(|t| sim.cache().charge(t)),
                    expected,
                    "{sharing}, {replacement}"
                );
            }
        }
    }
}

#[test]
fn an_inactive_tenant_keeps_its_blocks_until_they_are_wanted() {
    for sharing in [
        Sharing::FairRide,
        Sharing::Isolated,
        Sharing::ObjectSharing,
        Sharing::Global,
    ] {
        let mut sim = simulator(1000, sharing, Lru, &[1.0, 1.0]);
        scan(&mut sim, A, 0, 0..400);
        sim.set_tenant(
            A,
            TenantOptions {
                active: false,
                ..TenantOptions::default()
            },
        );
        scan(&mut sim, B, 1, 0..600);
        assert_eq!(sim.cache().held(A), 400, "{sharing}");
        scan(&mut sim, B, 1, 600..1000);
        assert_eq!(
            (sim.cache().held(A), sim.cache().held(B)),
            (0, 1000),
            "{sharing}"
        );
    }
}

#[derive(Default)]
struct Releases(u32);

impl Observer for Releases {
    fn released(&mut self, _: TenantId, _: BlockKey, _: FrameId, _: Option<TenantId>) {
        self.0 += 1;
    }
}

#[test]
fn a_miss_does_bounded_work_when_every_block_must_be_released_before_one_is_free() {
    for sharing in [Sharing::FairRide, Sharing::Global, Sharing::ObjectSharing] {
        let mut sim = simulator(50_000, sharing, Lru, &[1.0, 1.0]);
        // Both hold everything, and each values most what the other values least.
        for block in 0..50_000 {
            sim.read(A, key(0, block));
            sim.read(B, key(0, block));
        }
        scan(&mut sim, A, 0, 0..50_000);
        (0..50_000)
            .rev()
            .for_each(|block| _ = sim.read(B, key(0, block)));
        let mut releases = Releases::default();
        sim.read_observed(A, key(1, 0), &mut releases);
        assert!(
            (100..=Cache::MOST_RELEASES).contains(&releases.0),
            "{sharing}: {}",
            releases.0
        );
        sim.cache().check().unwrap();

        // The background finishes what the miss began.
        (0..1000).for_each(|_| _ = sim.read(B, key(0, 0)));
        sim.read(A, key(1, 0));
        assert_eq!(sim.read(A, key(1, 0)), Outcome::Hit, "{sharing}");
    }
}

#[test]
fn under_object_sharing_a_release_ripples_unless_the_slack_absorbs_it() {
    for (slack, held_before, held_after) in [(0.0, 13, 12), (0.1, 12, 12)] {
        let mut sim = simulator(20, Sharing::ObjectSharing, Lru, &[1.0, 1.0]);
        sim.set_sharing(
            Sharing::ObjectSharing,
            Knobs {
                slack,
                ..Knobs::default()
            },
        );
        scan(&mut sim, A, 0, 0..6);
        scan(&mut sim, B, 2, 0..7);
        assert_eq!(
            scan(&mut sim, B, 0, 0..6),
            6.0,
            "a non-holder waits a whole miss"
        );
        assert_eq!(sim.cache().held(B), held_before);
        assert!(
            sim.cache().find(key(2, 0)).is_some(),
            "a block outlives its holders"
        );
        // A gives up two halves for the last of these, and B is then charged for them in full.
        scan(&mut sim, A, 1, 0..if slack > 0.0 { 7 } else { 8 });
        assert_eq!(
            (sim.cache().shared(B), sim.cache().held(B)),
            (4, held_after)
        );
        assert_eq!(sim.cache().ripples()[3], u64::from(slack == 0.0));
    }
}

#[test]
fn tenants_that_read_the_same_blocks_need_less_than_they_were_promised() {
    // Each holds half of 400 blocks, so half of those are shared, at half the cost.
    for (file_of_b, needed) in [(0, 150.0), (1, 200.0)] {
        let mut sim = simulator(400, Sharing::ObjectSharing, Lru, &[1.0, 1.0]);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            sim.read(A, key(0, rng.u64(0..400)));
            sim.read(B, key(file_of_b, rng.u64(0..400)));
        }
        let allocations = sim.cache().demand().virtual_allocations();
        assert_eq!(allocations.len(), 2);
        allocations
            .iter()
            .for_each(|&(_, blocks)| assert_near(blocks, needed, 2.0));
    }
}

/// The evidence for the default. `--nocapture` shows the figures.
#[test]
fn lru_is_the_only_replacement_that_never_does_worse_for_having_more_room() {
    for replacement in Replacement::ALL {
        let (mut behind, mut tenants_seen, mut worst) = (0, 0, 0.0_f64);
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (tenants, capacity) = (rng.u16(2..5), rng.u32(40..120));
            let mut sims = [Sharing::FairRide, Sharing::Isolated].map(|sharing| {
                simulator(capacity, sharing, replacement, &vec![1.0; tenants.into()])
            });
            let mut tallies = vec![(0.0, 0.0); tenants.into()];
            for (t, block) in random_reads(&mut rng, tenants, capacity) {
                let block = key(block.file().0 + 3 * u32::from(t.0), block.block());
                tallies[t.index()].0 +=
                    sims[0].read(t, block).cost() - sims[1].read(t, block).cost();
                tallies[t.index()].1 += 1.0;
            }
            tenants_seen += tenants;
            behind += tallies.iter().filter(|(lost, _)| *lost > 0.0).count();
            worst = tallies
                .iter()
                .map(|(lost, reads)| 100.0 * lost / reads)
                .fold(worst, f64::max);
        }
        println!(
            "{replacement}: {behind} of {tenants_seen} tenants are behind isolation, by up to {worst:.1} points"
        );
        assert_eq!(behind == 0, replacement == Replacement::default());
    }
}
