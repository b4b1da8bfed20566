//! Yu et al., "OpuS: Fair and Efficient Cache Sharing for In-Memory Data Analytics", ICDCS 2018.

use std::time::Instant;

use fastrand::Rng;
use frcache_policy::Replacement::{Lfu, Lru};
use frcache_policy::Sharing::{FairRide, Global, Isolated, Opus};
use frcache_policy::opus::{self, Allocation};
use frcache_policy::{BlockKey, Preferences, Simulator, TenantId};

use super::mix::{Mix, Timeline, cache, mean, shuffled_zipf};
use super::report::Experiment;
use crate::plot::Plot;
use crate::sim::vcg;

pub(super) const EXPERIMENTS: &[fn() -> Experiment] =
    &[examples, figure_5, figure_6, figure_7, figure_8, figure_9];

/// The exponent of the paper's preferences.
const SKEW: f64 = 1.1;
/// The steps of a phase in a timeline, and the real reads of a step.
const STEPS: usize = 18;
const READS: usize = 8000;

/// The allocation for users of equal weight, and files of equal size.
fn allocate(rows: &[Vec<f64>], room: f64) -> Allocation {
    opus::allocate(
        &Preferences::from_rows(rows),
        &vec![room / rows.len() as f64; rows.len()],
        room,
    )
}

fn net(allocation: &Allocation) -> Vec<f64> {
    let each = |user| {
        if allocation.is_shared() {
            allocation.net(user)
        } else {
            allocation.isolated[user]
        }
    };
    (0..allocation.taxes.len()).map(each).collect()
}

/// Its allocation before tax is also the one with the most hits of all.
fn classic_vcg(rows: &[Vec<f64>], room: f64) -> vcg::Allocation {
    let rows: Vec<Vec<_>> = rows
        .iter()
        .map(|row| row.iter().copied().enumerate().collect())
        .collect();
    vcg::Allocation::solve(&rows, room)
}

/// Effective hit ratios: honest for a phase, and then with the spurious reads that `cheat` adds.
fn honest_then_cheating(mut sim: Simulator, mut mix: Mix, cheat: impl Fn(&mut Mix)) -> Timeline {
    let mut timeline = Timeline((0..STEPS).map(|_| mix.hits(&mut sim, READS)).collect());
    cheat(&mut mix);
    timeline
        .0
        .extend((0..STEPS).map(|_| mix.hits(&mut sim, READS)));
    timeline
}

fn plot_timeline(title: String, timeline: &Timeline, users: &[&str]) -> Plot {
    let plot = Plot::lines(title, "real reads, thousands", "effective hit ratio");
    users.iter().enumerate().fold(plot, |plot, (t, &user)| {
        plot.line(user, timeline.points(t, READS as f64 / 1e3))
    })
}

fn examples() -> Experiment {
    let mut e = Experiment::new(
        "OpuS, section IV-C: worked examples",
        "Room for two files. A wants (0.4, 0.6, 0) and B (0, 0.6, 0.4). Then B claims (0, 0.4, 0.6). Then
         they want two files each, and none in common. `Running` is the policy on reads, with no one
         telling it the preferences.",
        4,
    );
    let truth = [vec![0.4, 0.6, 0.0], vec![0.0, 0.6, 0.4]];
    let honest = allocate(&truth, 2.0);
    e.row("honest: cached", honest.cached.clone())
        .paper([0.5, 1.0, 0.5])
        .within(1e-4);
    e.row("honest: taxes", honest.taxes.clone())
        .paper([1.25_f64.ln(); 2])
        .within(1e-4);
    e.row("honest: net", net(&honest))
        .paper([0.64; 2])
        .within(1e-4);
    e.row("honest: alone", honest.isolated)
        .paper([0.6; 2])
        .within(1e-4);

    let lying = allocate(&[truth[0].clone(), vec![0.0, 0.4, 0.6]], 2.0);
    let gross: f64 = truth[1]
        .iter()
        .zip(&lying.cached)
        .map(|(wanted, cached)| wanted * cached)
        .sum();
    let optimum = "the optimum";
    e.row("B lies: cached", lying.cached)
        .paper([0.0, 1.0, 1.0])
        .near(&[1.0 / 12.0, 1.0, 11.0 / 12.0], 1e-4, optimum);
    e.row("B lies: taxes", lying.taxes.clone())
        .near(&[0.0513, 0.4568], 1e-4, optimum);
    e.row("B lies: its true net", [gross * (-lying.taxes[1]).exp()])
        .paper([0.6])
        .near(&[0.612], 1e-3, optimum);

    let apart = [vec![0.5, 0.5, 0.0, 0.0], vec![0.0, 0.0, 0.5, 0.5]];
    let allocation = allocate(&apart, 2.0);
    e.row("apart: taxes", allocation.taxes.clone())
        .near(&[2.0_f64.ln(); 2], 1e-4, "log 2");
    e.row("apart: net, having fallen back", net(&allocation))
        .near(&[0.5; 2], 1e-4, "isolation");

    let lie = |mix: &mut Mix| mix.add(1, 2, 500, 0.5, true);
    let running = honest_then_cheating(cache(1000, Opus, Lru, 2), Mix::of(&truth, 500), lie);
    e.row("running, honest", running.settled(0, STEPS))
        .paper([0.64; 2])
        .within(0.015);
    e.row("running, B lies", [running.settled(1, STEPS)[1]])
        .paper([0.6])
        .below(running.settled(0, STEPS)[1], "honest");
    let hits = Mix::of(&apart, 500).settled_hits(&mut cache(1000, Opus, Lru, 2), 60_000);
    e.row("running, apart", hits)
        .near(&[0.5; 2], 0.015, "isolation");
    e.differs("when B lies the paper caches F2 and F3 whole, which is not the proportionally fair optimum.")
}

fn figure_5() -> Experiment {
    let mut e = Experiment::new(
        "OpuS, Figure 5: cheating on a global LRU",
        "Two users, six files, room for three. User 1 triples its rate with spurious reads. We gave each
         its own random order of the files, by Zipf 1.1. The change in each one's effective hit ratio.",
        3,
    );
    let rows = shuffled_zipf(2, 6, SKEW, &mut Rng::with_seed(1));
    let triple =
        |mix: &mut Mix| (0..6).for_each(|file| mix.add(0, file, 200, 2.0 * rows[0][file], true));
    for sharing in [Global, Opus] {
        let timeline =
            honest_then_cheating(cache(600, sharing, Lru, 2), Mix::of(&rows, 200), triple);
        let change = [0, 1].map(|t| timeline.settled(1, STEPS)[t] - timeline.settled(0, STEPS)[t]);
        if sharing == Global {
            e.row("global LRU, the cheater", [change[0]])
                .above(0.0, "even");
            e.row("global LRU, the other", [change[1]])
                .below(0.0, "even");
        } else {
            e.row("opus, both", change).near(&[0.0; 2], 0.015, "none");
        }
        let title = format!("{sharing}: user 1 cheats from half way");
        e.plot(
            format!("opus-5-{sharing}"),
            plot_timeline(title, &timeline, &["user 1", "user 2"]),
        );
    }
    e.differs(
        "the paper's cheater hurts itself under OpuS. Ours keeps its proportions when it triples its
         rate, so the preferences, and with them the allocation, do not change at all.",
    )
}

/// The second user's effective hit ratio under FairRide, given who holds each third of each file.
fn hits_of_b(thirds: &[&[u16]], preferences: &[f64]) -> f64 {
    let (mut sim, mut hits) = (cache(100, FairRide, Lru, 4), 0.0);
    for (third, holders) in thirds.iter().enumerate() {
        let key = BlockKey(third as u64);
        holders.iter().for_each(|&t| _ = sim.read(TenantId(t), key));
        hits += preferences[third / 3] / 3.0 * (1.0 - sim.read(TenantId(1), key).cost());
    }
    hits
}

fn figure_6() -> Experiment {
    let mut e = Experiment::new(
        "OpuS, Figures 3 and 6: cheating on FairRide",
        "Four users, LFU, room for two files. A wants only F1, and B wants F1 0.45 and F2 0.55. C and D want
         F2 most: we chose 0.55, and F3 0.45. B cheats by reading F1 more than F2. Effective hit ratios.",
        3,
    );
    let others = vec![0.0, 0.55, 0.45];
    let rows = [
        vec![1.0, 0.0, 0.0],
        vec![0.45, 0.55, 0.0],
        others.clone(),
        others,
    ];
    // Thirds of the files, each with its holders.
    let honest: [&[u16]; 9] = [
        &[0, 1],
        &[0],
        &[],
        &[1, 2, 3],
        &[1, 2, 3],
        &[1, 2, 3],
        &[2, 3],
        &[],
        &[],
    ];
    let cheating: [&[u16]; 9] = [
        &[0, 1],
        &[0, 1],
        &[0, 1],
        &[2, 3],
        &[2, 3],
        &[2, 3],
        &[],
        &[],
        &[],
    ];
    for (who, thirds, paper) in [("B honest", honest, 0.775), ("B cheats", cheating, 0.817)] {
        let hits = hits_of_b(&thirds, &rows[1]);
        e.row(format!("fairride, the paper's allocation, {who}"), [hits])
            .paper([paper])
            .within(0.001);
    }
    for sharing in [FairRide, Opus] {
        let cheat = |mix: &mut Mix| mix.add(1, 0, 120, 0.65, true);
        let timeline =
            honest_then_cheating(cache(240, sharing, Lfu, 4), Mix::of(&rows, 120), cheat);
        let [before, after] = [0, 1].map(|phase| timeline.settled(phase, STEPS));
        if sharing == FairRide {
            e.row("fairride, running, B honest", [before[1]])
                .paper([0.775]);
            e.row("fairride, running, B cheats", [after[1]])
                .paper([0.817]);
            e.row("fairride, running, D as B cheats", [after[3]])
                .below(before[3], "before");
        } else {
            e.row("opus, running, B honest", [before[1]]);
            e.row("opus, running, B cheats", [after[1]])
                .below(before[1] + 0.01, "honest and noise");
        }
        let title = format!("{sharing}: B cheats from half way");
        e.plot(
            format!("opus-6-{sharing}"),
            plot_timeline(title, &timeline, &["A", "B", "C", "D"]),
        );
    }
    e.differs("in the paper's allocation, users who want a file hold the same part of it. Running, each
         LFU keeps the blocks that it happened to read most, so less is shared and B has less, honest
         or not. The lie then hurts D as the paper says, and gains B next to nothing.")
}

fn figure_7() -> Experiment {
    let mut e = Experiment::new(
        "OpuS, Figure 7: twenty users",
        "Each has its own random order of 60 files, by Zipf 1.1, and there is room for 50. Mean effective
         hit ratios: solved for the true preferences, and running with LFU.",
        3,
    );
    let rows = shuffled_zipf(20, 60, SKEW, &mut Rng::with_seed(1));
    let allocation = allocate(&rows, 50.0);
    let draws: Vec<_> = (1..=30)
        .map(|seed| shuffled_zipf(20, 60, SKEW, &mut Rng::with_seed(seed)))
        .collect();
    let spread = |of: &dyn Fn(&[Vec<f64>]) -> Vec<f64>| {
        let means: Vec<f64> = draws.iter().map(|rows| mean(&of(rows))).collect();
        [
            means.iter().copied().fold(1.0, f64::min),
            mean(&means),
            means.iter().copied().fold(0.0, f64::max),
        ]
    };
    let after_tax = spread(&|rows| net(&allocate(rows, 50.0)));
    e.row(
        "30 draws, the optimum: least, mean, most",
        spread(&|rows| classic_vcg(rows, 50.0).utilities),
    );
    e.row(
        "opus before tax, likewise",
        spread(&|rows| allocate(rows, 50.0).utilities),
    );
    e.row("opus after tax, likewise", after_tax);
    e.row("opus, solved, mean", [after_tax[1]])
        .paper([0.903])
        .within(0.025);
    e.row(
        "opus, solved, the draw that is run",
        [mean(&net(&allocation))],
    );
    e.row("isolated, solved", [mean(&allocation.isolated)])
        .paper([0.368])
        .near(&[0.409], 0.001, "Zipf's sum");
    let kept = allocation
        .taxes
        .iter()
        .map(|tax| (-tax).exp())
        .fold(1.0, f64::min);
    e.row("the least kept after tax", [kept])
        .above(0.9, "the paper's");

    let mut plot = Plot::lines("Twenty users", "effective hit ratio", "fraction of users");
    let [opus, fairride, isolated] = [Opus, FairRide, Isolated].map(|sharing| {
        let mut hits = Mix::of(&rows, 20).settled_hits(&mut cache(1000, sharing, Lfu, 20), 200_000);
        hits.sort_by(f64::total_cmp);
        let points = hits
            .iter()
            .zip(1..)
            .map(|(&hits, rank)| (hits, f64::from(rank) / 20.0));
        plot = std::mem::take(&mut plot).line(sharing.name(), points);
        mean(&hits)
    });
    e.row("opus, running", [opus]).paper([0.903]).within(0.025);
    e.row("fairride, running", [fairride])
        .paper([0.774])
        .below(opus, "opus");
    e.row("isolated, running", [isolated])
        .paper([0.368])
        .below(fairride, "fairride");
    e.plot("opus-7", plot);
    e.differs(
        "a share of two and a half files serves 0.409 of these reads, and the paper measured
         0.368 on a cluster, over 20,000 reads.",
    )
}

fn figure_8() -> Experiment {
    const USERS: [usize; 3] = [50, 100, 150];
    let mut e = Experiment::new(
        "OpuS, Figures 8 and 10: 50, 100 and 150 users",
        "100 files, and room for 60. Mean effective hit ratios; fairride runs with LFU, and the rest are
         solved for ten draws. The time depends on the machine, and is not judged.",
        3,
    );
    let runs = USERS.map(|users| {
        let rows = shuffled_zipf(users, 100, SKEW, &mut Rng::with_seed(1));
        let draws: Vec<_> = (1..=10)
            .map(|seed| shuffled_zipf(users, 100, SKEW, &mut Rng::with_seed(seed)))
            .collect();
        let solved: Vec<_> = draws.iter().map(|rows| allocate(rows, 60.0)).collect();
        let optimum: Vec<f64> = draws
            .iter()
            .flat_map(|rows| classic_vcg(rows, 60.0).utilities)
            .collect();
        let opus: Vec<f64> = solved.iter().flat_map(net).collect();
        let fairride =
            Mix::of(&rows, 5).settled_hits(&mut cache(300, FairRide, Lfu, users), 1000 * users);
        [&optimum, &opus, &fairride, &solved[0].isolated].map(|hits| mean(hits))
    });
    let mut plot = Plot::bars(
        "Many users",
        "effective hit ratio",
        USERS.map(|users| format!("{users} users")),
    );
    for (column, name) in ["the optimum", "opus", "fairride", "isolated"]
        .into_iter()
        .enumerate()
    {
        e.row(name, runs.map(|run| run[column]));
        plot = plot.bar(name, runs.map(|run| run[column]));
    }
    e.row("opus over the optimum", runs.map(|run| run[1] / run[0]));
    e.row("the optimum less opus", runs.map(|run| run[0] - run[1]))
        .below(0.07, "the paper's");
    e.row("opus over fairride", runs.map(|run| run[1] / run[2]))
        .above(1.0, "even");
    e.plot("opus-8", plot);

    let rows = shuffled_zipf(150, 1000, SKEW, &mut Rng::with_seed(1));
    let started = Instant::now();
    std::hint::black_box(allocate(&rows, 500.0));
    e.row("seconds for 150 users", [started.elapsed().as_secs_f64()])
        .paper([3.0]);
    e.differs(
        "the paper has OpuS within 7% of the optimum. Ours is within 7 points, but with 100 users
         just outside 7 per cent of it. Our time is for 1,000 files, and the paper's for 60.",
    )
}

fn figure_9() -> Experiment {
    const FILES: [usize; 3] = [100, 150, 200];
    const DRAWS: usize = 60;
    let mut e = Experiment::new(
        "OpuS, Figure 9: the chance that sharing stands",
        "Thirty users, and 100, 150 and 200 files. We kept the room for 60 of Figure 8, and drew 60 sets of
         preferences for each.",
        2,
    );
    let mut rng = Rng::with_seed(1);
    let chances = FILES.map(|files| {
        let draws: Vec<_> = (0..DRAWS)
            .map(|_| shuffled_zipf(30, files, SKEW, &mut rng))
            .collect();
        let opus = draws
            .iter()
            .filter(|rows| allocate(rows, 60.0).is_shared())
            .count();
        let vcg = draws
            .iter()
            .filter(|rows| classic_vcg(rows, 60.0).shares())
            .count();
        [opus, vcg].map(|count| count as f64 / DRAWS as f64)
    });
    let [opus, vcg] = [0, 1].map(|column| chances.map(|chance| chance[column]));
    e.row("opus", opus).above(0.9, "the paper's");
    e.row("classic VCG", vcg);
    e.row("classic VCG, 200 files", [vcg[2]])
        .paper([0.4])
        .below(opus[2], "opus");
    let plot = Plot::bars(
        "Settling on sharing",
        "chance",
        FILES.map(|files| format!("{files} files")),
    );
    e.plot("opus-9", plot.bar("opus", opus).bar("classic VCG", vcg));
    e
}
