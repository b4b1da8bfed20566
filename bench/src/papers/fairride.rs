//! Pu et al., "FairRide: Near-Optimal, Fair Cache Sharing", NSDI 2016.

use fastrand::Rng;
use frcache_policy::Replacement::{Lfu, Lru};
use frcache_policy::Sharing::{FairRide, Isolated, MaxMin};
use frcache_policy::{BlockKey, FileId, Sharing, TenantId, TenantOptions};

use super::mix::{Costs, Mix, Timeline, cache, mean, misses};
use super::report::Experiment;
use crate::plot::Plot;
use crate::workload::{Access, Load, Pattern, Workload, Zipf};

pub(super) const EXPERIMENTS: &[fn() -> Experiment] = &[figure_3, figure_5, figure_7, figure_8];

/// The spurious reads that a cheater makes for each real one.
const CHEAT: u32 = 4;

fn figure_3() -> Experiment {
    let mut e = Experiment::new(
        "FairRide, Figure 3: free riding",
        "Two users, LFU, room for two files. Both read A 10 times a second, user 1 reads B 5 times and
         user 2 C 5 times. To cheat, user 2 adds 25 reads of C. Each user's real hits a second.",
        2,
    );
    for (sharing, spurious, paper) in [
        (MaxMin, 0.0, [12.5, 12.5]),
        (FairRide, 0.0, [12.5, 12.5]),
        (MaxMin, 25.0, [10.0, 15.0]),
        (FairRide, 25.0, [10.0, 10.0]),
    ] {
        let mut mix = Mix::of(&[vec![10.0, 5.0, 0.0], vec![10.0, 0.0, 5.0]], 100);
        mix.add(1, 2, 100, spurious, true);
        let hits = mix.settled_hits(&mut cache(200, sharing, Lfu, 2), 100_000);
        let who = if spurious > 0.0 {
            "user 2 cheats"
        } else {
            "honest"
        };
        e.row(
            format!("{sharing}, {who}"),
            [15.0 * hits[0], 15.0 * hits[1]],
        )
        .paper(paper)
        .within(0.15);
    }
    e
}

fn figure_5() -> Experiment {
    const STEPS: usize = 24;
    const READS: usize = 12_000;
    let mut e = Experiment::new(
        "FairRide, section 7.1 and Figure 5: a timeline of cheaters",
        "Two users each read 1,000 blocks by Zipf's law, half of them shared, with LRU. User 2 starts to
         cheat, and then user 1. We chose an exponent of 0.9, a cache of 600 blocks, and four spurious
         reads of private blocks for each real read. Effective miss ratios; the model is a separate,
         plain implementation of the same rules.",
        3,
    );
    let mut run = |sharing: Sharing, model: &[[f64; 2]]| {
        let load = Load {
            shared: 0.5,
            ..Load::new(Pattern::Zipf(0.9), 1000)
        };
        let (mut workload, mut sim) = (
            Workload::new([load.clone(), load], 1),
            cache(600, sharing, Lru, 2),
        );
        let mut timeline = Timeline::default();
        for (phase, (model, who)) in model
            .iter()
            .zip(["honest", "user 2 cheats", "both cheat"])
            .enumerate()
        {
            if phase > 0 {
                workload.set_cheat(TenantId(2 - phase as u16), CHEAT);
            }
            timeline
                .0
                .extend((0..STEPS).map(|_| misses(&mut sim, READS, || workload.draw())));
            e.row(format!("{sharing}, {who}"), timeline.settled(phase, STEPS))
                .near(model, 0.008, "the model");
        }
        timeline
    };
    run(Isolated, &[[0.299, 0.301]]);
    let max_min = run(MaxMin, &[[0.218, 0.222], [0.273, 0.212], [0.288, 0.290]]);
    let fairride = run(FairRide, &[[0.244, 0.246], [0.281, 0.273], [0.314, 0.317]]);

    let change = |timeline: &Timeline, phase, t: usize| {
        [timeline.settled(phase, STEPS)[t] / timeline.settled(0, STEPS)[t]]
    };
    e.row("max-min, cheater, over honest", change(&max_min, 1, 1))
        .paper([130.0 / 226.0])
        .below(1.0, "even");
    e.row("max-min, its victim, likewise", change(&max_min, 1, 0))
        .paper([380.0 / 226.0])
        .above(1.0, "even");
    e.row("max-min, both cheat, likewise", change(&max_min, 2, 1))
        .paper([315.0 / 226.0])
        .above(1.0, "even");
    e.row("fairride, cheater, likewise", change(&fairride, 1, 1))
        .paper([305.0 / 235.0])
        .above(1.0, "even");
    for (sharing, timeline) in [(MaxMin, max_min), (FairRide, fairride)] {
        let title = format!("{sharing}: user 2 cheats after a third of the time, user 1 after two");
        let plot = Plot::lines(title, "real reads, thousands", "effective miss ratio");
        let line = |t| timeline.points(t, READS as f64 / 1e3);
        e.plot(
            format!("fairride-5-{sharing}"),
            plot.line("user 1", line(0)).line("user 2", line(1)),
        );
    }
    e.differs(
        "the paper's figures are response times, and it gives neither the skew nor how hard its users
         cheat. Ours move the same way, by less.",
    )
}

/// The mean effective miss ratios of the cheaters and of the rest, among twenty users.
fn twenty_users(sharing: Sharing, cheaters: usize) -> (f64, f64) {
    const USERS: u64 = 20;
    // The rounds of a tournament: in each, everyone has a partner, and over all, every other user.
    let partner = |user: u64, round: u64| match (user, USERS - 1) {
        (user, last) if user == last => round,
        (user, last) if user == round => last,
        (user, last) => (2 * round + last - user) % last,
    };
    let (zipf, mut rng) = (Zipf::new(1000, 0.9), Rng::with_seed(1));
    let (mut sim, mut costs) = (
        cache(300 * USERS as u32, sharing, Lru, USERS as usize),
        Costs::default(),
    );
    for step in 0..9000 {
        for user in 0..USERS {
            for read in 0..=if (user as usize) < cheaters { CHEAT } else { 0 } {
                let rank = zipf.sample(&mut rng) | u64::from(read > 0);
                let other = if rank.is_multiple_of(2) {
                    partner(user, rank / 2 % (USERS - 1))
                } else {
                    user
                };
                let file = FileId((user.min(other) * USERS + user.max(other)) as u32);
                let access = Access {
                    tenant: TenantId(user as u16),
                    key: BlockKey::new(file, rank),
                    spurious: read > 0,
                };
                let cost = sim.read(access.tenant, access.key).cost();
                if step >= 2000 {
                    costs.add(access, cost);
                }
            }
        }
    }
    let misses = costs.means();
    (mean(&misses[..cheaters]), mean(&misses[cheaters..]))
}

fn figure_7() -> Experiment {
    const CHEATERS: [usize; 6] = [0, 2, 6, 12, 16, 20];
    let mut e = Experiment::new(
        "FairRide, Figure 7: twenty users",
        "Each pair of users has files in common. We gave each user the load and the share of Figure 5.
         Mean effective miss ratios of the two groups, as the cheaters grow in number.",
        3,
    );
    let mut plot = Plot::lines("Twenty users", "cheaters", "effective miss ratio");
    for sharing in [MaxMin, FairRide] {
        let (cheating, honest): (Vec<f64>, Vec<f64>) =
            CHEATERS.iter().map(|&n| twenty_users(sharing, n)).unzip();
        e.row(
            format!("{sharing}, honest, beside 0 2 6 12 16"),
            &honest[..5],
        )
        .rising();
        e.row(format!("{sharing}, 2 6 12 16 20 cheaters"), &cheating[1..])
            .rising();
        if sharing == MaxMin {
            e.row("max-min, 2 cheaters", [cheating[1]])
                .below(honest[0], "all honest");
            e.row("max-min, 12 cheaters", [cheating[3]])
                .above(honest[0], "all honest");
            e.row("max-min, all cheat", [cheating[5]])
                .paper([0.74])
                .above(honest[0], "all honest");
        } else {
            e.row("fairride, 2 cheaters", [cheating[1]])
                .above(honest[0], "all honest");
        }
        for (group, misses) in [("honest", honest), ("cheating", cheating)] {
            plot = plot.line(
                format!("{sharing}, {group}"),
                CHEATERS.map(|n| n as f64).into_iter().zip(misses),
            );
        }
    }
    e.plot("fairride-7", plot);
    e.differs("the paper does not give its cache or its data, so only the shape can agree.")
}

fn figure_8() -> Experiment {
    const USERS: [&str; 3] = ["Zipf", "latest", "scan"];
    let mut e = Experiment::new(
        "FairRide, Figure 8: each user's own replacement policy",
        "Three users read by Zipf's law, the latest blocks most, and in a loop. The priority policy pins
         the user's file. We chose 2,000 blocks and a share of 500 for each. Their miss ratios.",
        3,
    );
    let mut plot = Plot::bars("Replacement policies", "miss ratio", USERS);
    let mut run = |name: &str, choices: [Option<_>; 3]| {
        let mut sim = cache(1500, FairRide, Lru, 3);
        for (t, choice) in (0..).map(TenantId).zip(choices) {
            match choice {
                Some(replacement) => sim.set_tenant(
                    t,
                    TenantOptions {
                        replacement,
                        ..TenantOptions::default()
                    },
                ),
                None => sim
                    .pin(t, FileId(1 + u32::from(t.0)))
                    .expect("it is the tenant's first pin"),
            }
        }
        let patterns = [Pattern::Zipf(0.99), Pattern::Latest(0.99), Pattern::Scan];
        let mut workload = Workload::new(patterns.map(|pattern| Load::new(pattern, 2000)), 1);
        misses(&mut sim, 60_000, || workload.draw());
        let missed = misses(&mut sim, 180_000, || workload.draw());
        plot = std::mem::take(&mut plot).bar(name, missed.clone());
        missed
    };
    let mut best = [f64::INFINITY; 3];
    for (name, choice) in [
        ("all LRU", Some(Lru)),
        ("all LFU", Some(Lfu)),
        ("all priority", None),
    ] {
        let missed = run(name, [choice; 3]);
        best = [0, 1, 2].map(|t| best[t].min(missed[t]));
        e.row(name, missed);
    }
    let own = run("each its own", [Some(Lfu), Some(Lru), None]);
    e.row("LFU, LRU and priority", own)
        .near(&best, 0.005, "each one's best");
    e.plot("fairride-8", plot);
    e
}
