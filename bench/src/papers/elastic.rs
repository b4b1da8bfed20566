//! Tang et al., "Balancing Fairness and Efficiency for Cache Sharing in Semi-external Memory
//! System", ICPP 2020.

use frcache_policy::Replacement::Lfu;
use frcache_policy::elastic::{Claim, Heat, Part, Tiers, unfairness_bound};
use frcache_policy::{Knobs, Outcome, Sharing, Simulator, TenantId, TenantOptions};

use super::mix::{Costs, Mix, Timeline, cache};
use super::report::Experiment;
use crate::plot::Plot;
use crate::workload::Zipf;

pub(super) const EXPERIMENTS: &[fn() -> Experiment] = &[example_1, figure_5, figure_6];

const TIERS: Tiers = Tiers {
    dram: 100.0,
    flash: 300.0,
    latency_ratio: 6.0,
};
/// The origin's latency, in DRAM's. The paper gives none.
const ORIGIN: f64 = 60.0;

/// The running policy in DRAM, and behind it a flash tier with LFU that follows its targets.
struct TwoTiers {
    dram: Simulator,
    flash: Simulator,
    seconds: u64,
}

impl TwoTiers {
    fn new(sigma: f64, punishing: bool) -> Self {
        let mut dram = cache(TIERS.dram as u32, Sharing::Elastic, Lfu, 2);
        let cheat_threshold = if punishing {
            Knobs::default().cheat_threshold
        } else {
            0.0
        };
        let knobs = Knobs {
            sigma,
            cheat_threshold,
            flash_latency_ratio: TIERS.latency_ratio,
            ..Knobs::default()
        };
        dram.set_sharing(Sharing::Elastic, knobs);
        dram.set_flash_capacity(TIERS.flash as u32);
        Self {
            dram,
            flash: cache(TIERS.flash as u32, Sharing::MaxMin, Lfu, 2),
            seconds: 0,
        }
    }

    /// Plays a second. Returns equation 1's efficiency of the real reads, and their mean latencies.
    fn second(&mut self, mix: &mut Mix) -> (f64, Vec<f64>) {
        let (mut efficiency, mut latencies, reads) = (0.0, Costs::default(), mix.rate() as u64);
        for read in 0..reads {
            let access = mix.draw();
            self.dram
                .set_time(self.seconds * 1_000_000_000 + read * 1_000_000_000 / reads);
            let latency = if self.dram.read(access.tenant, access.key) != Outcome::Miss {
                1.0
            } else if self.flash.read(access.tenant, access.key) != Outcome::Miss {
                TIERS.latency_ratio
            } else {
                ORIGIN
            };
            if latency > 1.0 && self.dram.cache().find(access.key).is_some() {
                self.flash.invalidate(access.key);
            }
            latencies.add(access, latency);
            efficiency += f64::from(!access.spurious && latency < ORIGIN) / latency;
        }
        self.seconds += 1;
        for t in [0, 1].map(TenantId) {
            let weight = self
                .dram
                .cache()
                .flash_target(t)
                .map_or(TIERS.flash / 2.0, f64::from);
            self.flash.set_tenant(
                t,
                TenantOptions {
                    weight,
                    replacement: Lfu,
                    active: true,
                },
            );
        }
        (efficiency, latencies.means())
    }

    /// The mean efficiency over three seconds, after five to settle.
    fn efficiency(&mut self, mix: &mut Mix) -> f64 {
        (0..8).map(|_| self.second(mix).0).skip(5).sum::<f64>() / 3.0
    }
}

fn claim(heats: impl IntoIterator<Item = (f64, f64)>) -> Claim {
    Claim {
        weight: 1.0,
        heats: heats
            .into_iter()
            .map(|(blocks, rate)| Heat { blocks, rate })
            .collect(),
    }
}

/// Each heat is a file of its own. The rates are multiplied by `scale`.
fn add_reads(mix: &mut Mix, claims: &[Claim], user: usize, scale: f64, spurious: bool) {
    for (file, heat) in claims[user].heats.iter().enumerate() {
        mix.add(
            user,
            2 * file + user,
            heat.blocks as u64,
            heat.blocks * heat.rate * scale,
            spurious,
        );
    }
}

fn mix_of(claims: &[Claim]) -> Mix {
    let mut mix = Mix::new();
    (0..2).for_each(|user| add_reads(&mut mix, claims, user, 1.0, false));
    mix
}

fn example_1() -> Experiment {
    let mut e = Experiment::new(
        "ElasticSEM, Example 1",
        "DRAM 100, flash 300, latencies 1 to 6. User 1 has 300 blocks read 60 times a second and 100 read 100
         times; user 2 has 100 read 15 times and 200 read 18, or 101 to cheat. Efficiency by equation 1:
         solved for the true rates, and running with LFU over a model of the flash tier.",
        1,
    );
    let claims = [
        claim([(300.0, 60.0), (100.0, 100.0)]),
        claim([(100.0, 15.0), (200.0, 18.0)]),
    ];
    let by_tier = TIERS.efficiency(&claims, &TIERS.fair_parts(&claims));
    e.row("max-min, tier by tier", [by_tier])
        .paper([8180.0])
        .within(4.0);
    for (sigma, paper) in [(0.0, 13_000.0), (0.5, 11_412.5), (1.0, 8800.0)] {
        let solved = TIERS.efficiency(&claims, &TIERS.allocate(&claims, sigma));
        e.row(format!("sigma {sigma}, solved"), [solved])
            .paper([paper])
            .within(0.1);
        let running = TwoTiers::new(sigma, true).efficiency(&mut mix_of(&claims));
        e.row(format!("sigma {sigma}, running"), [running])
            .paper([paper])
            .within(paper * 0.05);
    }

    let claimed = [claims[0].clone(), claim([(100.0, 15.0), (200.0, 101.0)])];
    let theirs = [
        Part {
            dram: 0.0,
            flash: 225.0,
        },
        Part {
            dram: 100.0,
            flash: 75.0,
        },
    ];
    e.row(
        "user 2 cheats, the paper's parts",
        [TIERS.efficiency(&claims, &theirs)],
    )
    .paper([4941.7])
    .within(0.1);
    let solved = TIERS.efficiency(&claims, &TIERS.allocate(&claimed, 0.5));
    e.row("user 2 cheats, solved", [solved])
        .paper([4941.7])
        .within(250.0);
    let [unpunished, punished] = [false, true].map(|punishing| {
        let (mut tiers, mut mix) = (TwoTiers::new(0.5, punishing), mix_of(&claims));
        tiers.efficiency(&mut mix);
        mix.add(1, 3, 200, 200.0 * (101.0 - 18.0), true);
        tiers.efficiency(&mut mix)
    });
    e.row("user 2 cheats, running, unpunished", [unpunished])
        .paper([4941.7])
        .below(punished, "punished");
    e.row("user 2 cheats, running, punished", [punished])
        .near(&[11_412.5], 570.0, "honest");
    e.differs(
        "8,180 is the paper's rounding of 8,183. Beside the cheater we give user 1 five blocks of DRAM, which
         for the claimed rates is more efficient than the paper's parts. The cheater's 101 is so near user 1's
         100 that the running policy, which samples, favours now one and now the other.",
    )
}

/// Forty files of 400 blocks in all, read `rate` times a second in all.
fn forty_files(read_skew: f64, size_skew: f64, rate: f64) -> Claim {
    let [reads, sizes] = [read_skew, size_skew].map(|skew| Zipf::new(40, skew).probabilities());
    let sizes = sizes.into_iter().map(|size| (400.0 * size).round());
    claim(
        sizes
            .zip(reads)
            .map(|(blocks, reads)| (blocks, rate * reads / blocks)),
    )
}

fn figure_5() -> Experiment {
    const STEPS: usize = 12;
    let mut e = Experiment::new(
        "ElasticSEM, Figure 5: cheating and punishment",
        "Two users have 40 files each, with room for 10 in DRAM and 30 in flash; LFU, sigma 0. User 1 starts to
         cheat, and then user 2. We chose Zipf 0.9, cheating by reading everything four times over, and an
         origin 60 times as slow as DRAM. Response times, over what they were just before.",
        2,
    );
    let claims = [forty_files(0.9, 0.0, 6000.0), forty_files(0.9, 0.0, 6000.0)];
    for (name, punishing) in [("unpunished", false), ("punished", true)] {
        let (mut tiers, mut mix, mut timeline) = (
            TwoTiers::new(0.0, punishing),
            mix_of(&claims),
            Timeline::default(),
        );
        for cheater in [None, Some(0), Some(1)] {
            cheater.inspect(|&user| add_reads(&mut mix, &claims, user, 3.0, true));
            timeline
                .0
                .extend((0..STEPS).map(|_| tiers.second(&mut mix).1));
        }
        let change = |phase: usize, user: usize| {
            [timeline.settled(phase, STEPS)[user] / timeline.settled(phase - 1, STEPS)[user]]
        };
        if punishing {
            e.row("punished: user 1 as it cheats", change(1, 0))
                .above(1.0, "even");
            e.row("punished: user 2 meanwhile", change(1, 1))
                .below(1.0, "even");
            e.row("punished: user 2 as it cheats", change(2, 1))
                .above(1.0, "even");
        } else {
            e.row("unpunished: user 1 as it cheats", change(1, 0))
                .paper([1690.0 / 2790.0])
                .below(1.0, "even");
            e.row("unpunished: user 2 meanwhile", change(1, 1))
                .paper([4290.0 / 2790.0])
                .above(1.0, "even");
            e.row("unpunished: user 2 as it cheats", change(2, 1))
                .paper([3290.0 / 4290.0])
                .below(1.0, "even");
        }
        let title = format!(
            "Cheating {name}: user 1 from second {STEPS}, user 2 from {}",
            2 * STEPS
        );
        let plot = Plot::lines(title, "seconds", "response time, in DRAM reads");
        e.plot(
            format!("elastic-5-{name}"),
            plot.line("user 1", timeline.points(0, 1.0))
                .line("user 2", timeline.points(1, 1.0)),
        );
    }
    e.differs("the paper does not say how hard its users cheat, so only the direction can agree.")
}

/// The part of a user's reads that hit in either tier.
fn hit_ratio(claim: &Claim, part: Part) -> f64 {
    let alike = Tiers {
        latency_ratio: 1.0,
        ..TIERS
    };
    let reads: f64 = claim.heats.iter().map(|heat| heat.blocks * heat.rate).sum();
    alike.efficiency(std::slice::from_ref(claim), &[part]) / reads
}

fn figure_6() -> Experiment {
    let mut e = Experiment::new(
        "ElasticSEM, Figure 6: the knob",
        "The same tiers and files, solved for each sigma. In (a) user 1 reads evenly and user 2 by Zipf 0.9, and
         in (b) the other way round. (c) and (d) are the same with sizes by Zipf 0.9. We had user 1 read twice as
         often as user 2, and the most read files be the largest.",
        3,
    );
    let sigmas: Vec<f64> = (0..=10).map(|tenths| f64::from(tenths) / 10.0).collect();
    for (name, skews, size_skew, paper) in [
        ('a', [0.0, 0.9], 0.0, 0.1),
        ('b', [0.9, 0.0], 0.0, 0.3),
        ('c', [0.0, 0.9], 0.9, 0.4),
        ('d', [0.9, 0.0], 0.9, 0.0),
    ] {
        let claims = [
            forty_files(skews[0], size_skew, 2000.0),
            forty_files(skews[1], size_skew, 1000.0),
        ];
        let efficiency = |sigma| TIERS.efficiency(&claims, &TIERS.allocate(&claims, sigma));
        let range = TIERS.ineffective_range(&claims);
        e.row(format!("({name}) sigma changes nothing up to"), [range])
            .paper([paper]);
        e.row(
            format!("({name}) efficiency there, over 0's"),
            [efficiency(range) / efficiency(0.0)],
        )
        .near(&[1.0], 1e-3, "even");
        let beyond =
            [1.0, range.midpoint(1.0), range].map(|sigma| efficiency(sigma) / efficiency(0.0));
        e.row(format!("({name}) at 1, half way, and there"), beyond)
            .rising();

        let parts: Vec<_> = sigmas
            .iter()
            .map(|&sigma| TIERS.allocate(&claims, sigma))
            .collect();
        let over_bound = sigmas.iter().zip(&parts).map(|(&sigma, parts)| {
            let normalised = TIERS.normalised(&claims, parts);
            (normalised[0] - normalised[1]).abs() - unfairness_bound(&[1.0; 2], sigma)
        });
        let worst = over_bound.fold(0.0, f64::max);
        e.row(format!("({name}) unfairness past theorem 1's"), [worst])
            .near(&[0.0], 1e-3, "none");
        if name == 'a' {
            e.row(
                "(a) user 1's hit ratio at sigma 1",
                [hit_ratio(&claims[0], parts[10][0])],
            )
            .paper([0.512]);
        }
        let line = |user: usize| {
            sigmas
                .iter()
                .zip(&parts)
                .map(|(&sigma, parts)| (sigma, hit_ratio(&claims[user], parts[user])))
                .collect::<Vec<_>>()
        };
        let plot = Plot::lines(format!("Workload ({name})"), "sigma", "hit ratio");
        e.plot(
            format!("elastic-6{name}"),
            plot.line("user 1", line(0)).line("user 2", line(1)),
        );
    }
    e.differs(
        "the ineffective range depends on how much more user 1 reads and on which files are the large ones,
         and the paper gives neither. At sigma 1 our user 1 trades DRAM for six times as much
         flash, and so hits more often than it would in half of each tier.",
    )
}
