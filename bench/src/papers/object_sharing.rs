//! Kesidis et al., "On a Caching System with Object Sharing".

use fastrand::Rng;
use frcache_policy::{
    BlockKey, FrameId, Knobs, Observer, Preferences, Replacement, Sharing, Simulator, TenantId,
    TenantOptions, working_set,
};

use super::report::Experiment;
use crate::plot::Plot;
use crate::workload::Zipf;

pub(super) const EXPERIMENTS: &[fn() -> Experiment] = &[table_1, table_2, table_3, figure_2];

const OBJECTS: u64 = 1000;
const EXPONENTS: [f64; 3] = [0.75, 0.5, 1.0];
const RANKS: [usize; 4] = [1, 10, 100, 1000];

/// The tenants' allocations, and for each tenant its hit probabilities at the `RANKS`.
type Case = ([u32; 3], [[f64; 4]; 3]);

/// Simulated.
#[rustfmt::skip]
const TABLE_1: &[Case] = &[
    ([8, 8, 8], [[0.368, 0.0758, 0.0142, 0.00226], [0.126, 0.0412, 0.0130, 0.00423], [0.708, 0.1142, 0.0121, 0.00116]]),
    ([8, 8, 64], [[0.407, 0.0877, 0.0158, 0.00273], [0.136, 0.0448, 0.0138, 0.00438], [1.000, 0.7560, 0.1292, 0.01411]]),
    ([8, 64, 8], [[0.389, 0.0823, 0.0149, 0.00271], [0.676, 0.2991, 0.1069, 0.03422], [0.745, 0.1281, 0.0130, 0.00146]]),
    ([8, 64, 64], [[0.422, 0.0924, 0.0167, 0.0028], [0.699, 0.3205, 0.1131, 0.03574], [1.000, 0.7882, 0.1419, 0.01628]]),
    ([64, 8, 8], [[0.983, 0.5138, 0.1170, 0.02303], [0.136, 0.0438, 0.0136, 0.00425], [0.771, 0.1383, 0.0146, 0.00168]]),
    ([64, 8, 64], [[0.989, 0.5568, 0.1325, 0.02660], [0.143, 0.0476, 0.0146, 0.00458], [1.000, 0.7968, 0.1419, 0.01435]]),
    ([64, 64, 8], [[0.986, 0.5387, 0.1262, 0.02366], [0.699, 0.3159, 0.1129, 0.03639], [0.793, 0.1502, 0.0147, 0.00153]]),
    ([64, 64, 64], [[0.992, 0.5763, 0.1445, 0.02724], [0.726, 0.3318, 0.1205, 0.03916], [1.000, 0.8196, 0.1597, 0.01416]]),
];

/// Approximated.
#[rustfmt::skip]
const TABLE_2: &[Case] = &[
    ([8, 8, 8], [[0.365, 0.0776, 0.0143, 0.00255], [0.126, 0.0416, 0.0133, 0.00424], [0.694, 0.1116, 0.0118, 0.00118]]),
    ([8, 8, 64], [[0.401, 0.0872, 0.0161, 0.00288], [0.134, 0.0446, 0.0143, 0.00455], [1.000, 0.7556, 0.1314, 0.01399]]),
    ([8, 64, 8], [[0.386, 0.0832, 0.0153, 0.00274], [0.678, 0.3011, 0.1071, 0.03519], [0.734, 0.1242, 0.0132, 0.00133]]),
    ([8, 64, 64], [[0.421, 0.0926, 0.0171, 0.00307], [0.704, 0.3197, 0.1147, 0.03779], [1.000, 0.7861, 0.1429, 0.01530]]),
    ([64, 8, 8], [[0.984, 0.5213, 0.1228, 0.02302], [0.133, 0.0442, 0.0142, 0.00451], [0.756, 0.1314, 0.0140, 0.00141]]),
    ([64, 8, 64], [[0.990, 0.5622, 0.1366, 0.02579], [0.142, 0.0472, 0.0152, 0.00482], [1.000, 0.7995, 0.1484, 0.01594]]),
    ([64, 64, 8], [[0.988, 0.5455, 0.1308, 0.02463], [0.701, 0.3171, 0.1136, 0.03742], [0.787, 0.1434, 0.0154, 0.00155]]),
    ([64, 64, 64], [[0.993, 0.5846, 0.1446, 0.02740], [0.725, 0.3353, 0.1212, 0.04002], [1.000, 0.8249, 0.1599, 0.01727]]),
];

/// Simulated, with nothing shared.
#[rustfmt::skip]
const TABLE_3: &[Case] = &[
    ([64, 64, 8], [[0.9800, 0.5084, 0.11760, 0.02259], [0.6683, 0.2944, 0.10437, 0.03503], [0.7005, 0.1123, 0.01176, 0.00113]]),
];

fn cache(sharing: Sharing, knobs: Knobs, allocations: &[u32]) -> Simulator {
    let mut sim = Simulator::new(allocations.iter().sum(), sharing, knobs);
    for (t, &blocks) in (0..).map(TenantId).zip(allocations) {
        sim.set_tenant(
            t,
            TenantOptions {
                weight: blocks.into(),
                replacement: Replacement::Lru,
                active: true,
            },
        );
    }
    sim
}

fn read_one(sim: &mut Simulator, laws: &[Zipf], rng: &mut Rng, obs: &mut impl Observer) {
    let t = rng.usize(..laws.len());
    sim.read_observed(TenantId(t as u16), BlockKey(laws[t].sample(rng)), obs);
}

/// Reads are independent, so the chance of a hit is the part of the time that the object is held.
/// That can be measured far more finely than the hits of a rare object can.
fn simulate(sharing: Sharing, allocations: [u32; 3]) -> [[f64; 4]; 3] {
    const LOOKS: u32 = 15_000;
    let mut sim = cache(sharing, Knobs::default(), &allocations);
    let (laws, mut rng) = (
        EXPONENTS.map(|exponent| Zipf::new(OBJECTS, exponent)),
        Rng::with_seed(1),
    );
    (0..2000).for_each(|_| read_one(&mut sim, &laws, &mut rng, &mut ()));
    let mut held = [[0.0; 4]; 3];
    for _ in 0..LOOKS {
        (0..100).for_each(|_| read_one(&mut sim, &laws, &mut rng, &mut ()));
        for (column, rank) in RANKS.into_iter().enumerate() {
            let frame = sim.cache().find(BlockKey(rank as u64 - 1));
            for t in frame
                .into_iter()
                .flat_map(|frame| sim.cache().holders(frame))
            {
                held[t.index()][column] += 1.0 / f64::from(LOOKS);
            }
        }
    }
    held
}

fn compare(
    mut e: Experiment,
    table: &[Case],
    tolerances: [f64; 3],
    ours: impl Fn([u32; 3]) -> [[f64; 4]; 3],
) -> Experiment {
    for &(allocations, paper) in table {
        for (tenant, (ours, paper)) in ours(allocations).into_iter().zip(paper).enumerate() {
            e.row(format!("{allocations:?}, tenant {tenant}"), ours)
                .paper(paper)
                .within(tolerances[tenant]);
        }
    }
    e
}

fn table_1() -> Experiment {
    let e = Experiment::new(
        "Object sharing, Table I: simulated",
        "Three LRU tenants read the same 1,000 objects at equal rates, by Zipf 0.75, 0.5 and 1. For each set
         of allocations, the chance of a hit on the objects of rank 1, 10, 100 and 1,000.",
        4,
    );
    compare(e, TABLE_1, [0.02; 3], |allocations| {
        simulate(Sharing::ObjectSharing, allocations)
    })
}

fn table_2() -> Experiment {
    let e = Experiment::new(
        "Object sharing, Table II: the working-set approximation",
        "The same, from the paper's equations 3 to 8.",
        4,
    );
    let preferences = Preferences::from_rows(
        &EXPONENTS.map(|exponent| Zipf::new(OBJECTS, exponent).probabilities()),
    );
    compare(e, TABLE_2, [0.002, 0.002, 0.03], |allocations| {
        let chances = working_set::hit_probabilities(&preferences, &allocations.map(f64::from));
        [0, 1, 2].map(|tenant| RANKS.map(|rank| chances[tenant][rank - 1]))
    })
    .differs("the paper's rows for tenant 2 are too low to solve its own equations. Its 0.694 is below the
         0.695 that equation 2 gives with nothing shared, and sharing can only raise that.")
}

fn table_3() -> Experiment {
    let e = Experiment::new(
        "Object sharing, Table III: nothing shared",
        "The same, under `isolated`.",
        4,
    );
    compare(e, TABLE_3, [0.02; 3], |allocations| {
        simulate(Sharing::Isolated, allocations)
    })
}

/// Counts the releases that another tenant's read forced.
struct Rippled(f64);

impl Observer for Rippled {
    fn released(&mut self, tenant: TenantId, _: BlockKey, _: FrameId, by: Option<TenantId>) {
        self.0 += f64::from(by != Some(tenant));
    }
}

fn figure_2() -> Experiment {
    let mut e = Experiment::new(
        "Object sharing, Figure 2 and section IV-D: ripples",
        "Nine tenants read the same objects by Zipf 0.5, 1, ... 4.5, at a tenth of the paper's scale: 100,000
         objects, and allocations of 100, 200 and 700 for three tenants each.",
        3,
    );
    let laws: Vec<Zipf> = (1..=9)
        .map(|t| Zipf::new(100_000, 0.5 * f64::from(t)))
        .collect();
    let mut plot = Plot::bars(
        "Ripples",
        "fraction of misses",
        (0..6).map(|n| format!("{n} releases")),
    );
    let [(strict, rippled), (_, damped)] = [0.0, 0.05].map(|slack| {
        let allocations = [100, 100, 100, 200, 200, 200, 700, 700, 700];
        let mut sim = cache(
            Sharing::ObjectSharing,
            Knobs {
                slack,
                ..Knobs::default()
            },
            &allocations,
        );
        let mut rng = Rng::with_seed(1);
        let mut rippled = Rippled(0.0);
        (0..500_000).for_each(|_| read_one(&mut sim, &laws, &mut rng, &mut rippled));
        let misses = sim.cache().ripples().iter().sum::<u64>() as f64;
        let fractions: Vec<f64> = sim
            .cache()
            .ripples()
            .iter()
            .map(|&count| count as f64 / misses)
            .collect();
        plot = std::mem::take(&mut plot).bar(format!("slack {slack}"), fractions[..6].to_vec());
        (fractions, rippled.0 / misses)
    });

    e.row("misses with several releases", [strict[2..].iter().sum()])
        .paper([0.16]);
    e.row("releases by others, for each miss", [rippled]);
    e.row("the same, with a slack of 0.05", [damped])
        .below(rippled, "no slack");
    let longest = strict
        .iter()
        .rposition(|&fraction| fraction > 0.0)
        .unwrap_or(0);
    e.row("the most releases", [longest as f64])
        .paper([9.0])
        .places(0);
    e.plot("object-sharing-2", plot);
    e.differs(
        "the paper does not say how its tenants rank the objects, or how often each reads. We took
         one ranking and equal rates.",
    )
}
