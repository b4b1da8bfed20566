use frcache_policy::elastic::{Claim, Heat, Part, Tiers, unfairness_bound};
use frcache_policy::*;

use crate::{A, B, assert_near, key, simulator};

fn claim(heats: &[(f64, f64)]) -> Claim {
    Claim {
        weight: 1.0,
        heats: heats
            .iter()
            .map(|&(blocks, rate)| Heat { blocks, rate })
            .collect(),
    }
}

#[test]
fn example_1_comes_out() {
    let tiers = Tiers {
        dram: 100.0,
        flash: 300.0,
        latency_ratio: 6.0,
    };
    let claims = [
        claim(&[(300.0, 60.0), (100.0, 100.0)]),
        claim(&[(100.0, 15.0), (200.0, 18.0)]),
    ];
    for (sigma, efficiency, dram, flash) in [
        (0.0, 13_000.0, 100.0, 300.0),
        (0.5, 11_412.5, 100.0, 75.0),
        (1.0, 8800.0, 70.0, 30.0),
    ] {
        let parts = tiers.allocate(&claims, sigma);
        assert_near(tiers.efficiency(&claims, &parts), efficiency, 0.1);
        assert_near(parts[0].dram, dram, 0.01);
        assert_near(parts[0].flash, flash, 0.01);
    }
    assert_near(
        tiers.efficiency(&claims, &tiers.fair_parts(&claims)),
        8183.3,
        0.1,
    );
}

#[test]
fn random_allocations_keep_their_guarantees_and_no_trade_improves_them() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let flash = f64::from(rng.u8(0..4)) * 100.0;
        let tiers = Tiers {
            dram: 100.0,
            flash,
            latency_ratio: 1.0 + rng.f64() * 20.0,
        };
        let mut claims = vec![claim(&[(400.0, 0.5)]); rng.usize(2..6)];
        for claim in &mut claims {
            claim.weight = f64::from(rng.u8(1..4));
            claim.heats.extend((0..4).map(|_| Heat {
                blocks: rng.f64() * 80.0,
                rate: f64::from(rng.u8(1..20)),
            }));
        }
        let sigma = f64::from(rng.u8(0..=10)) / 10.0;
        let parts = tiers.allocate(&claims, sigma);
        assert_near(parts.iter().map(|part| part.dram).sum(), tiers.dram, 1e-6);
        assert_near(parts.iter().map(|part| part.flash).sum(), tiers.flash, 1e-6);

        let least = |parts: &[Part]| {
            tiers
                .normalised(&claims, parts)
                .into_iter()
                .fold(f64::MAX, f64::min)
        };
        let most = tiers
            .normalised(&claims, &parts)
            .into_iter()
            .fold(0.0, f64::max);
        let weights: Vec<f64> = claims.iter().map(|claim| claim.weight).collect();
        assert!(least(&parts) >= sigma - 1e-3, "seed {seed}");
        assert!(
            most - least(&parts) <= unfairness_bound(&weights, sigma) + 1e-3,
            "seed {seed}"
        );

        let efficiency = tiers.efficiency(&claims, &parts);
        let unchanged = tiers.allocate(&claims, tiers.ineffective_range(&claims));
        assert_near(
            tiers.efficiency(&claims, &unchanged),
            tiers.efficiency(&claims, &tiers.allocate(&claims, 0.0)),
            0.1,
        );
        for _ in 0..200 {
            let (from, to, dram) = (
                rng.usize(..parts.len()),
                rng.usize(..parts.len()),
                f64::from(rng.i8(-1..=1)),
            );
            let flash = if rng.bool() {
                -dram * tiers.latency_ratio
            } else {
                f64::from(rng.i8(-3..=3))
            };
            let mut traded = parts.clone();
            for (tenant, sign) in [(from, -1.0), (to, 1.0)] {
                traded[tenant].dram += sign * dram;
                traded[tenant].flash += sign * flash;
            }
            if traded.iter().all(|part| part.dram.min(part.flash) >= 0.0)
                && least(&traded) >= sigma - 1e-9
            {
                assert!(
                    tiers.efficiency(&claims, &traded) <= efficiency + 0.1,
                    "seed {seed}"
                );
            }
        }
    }
}

/// A reads 2,000 blocks a second of its file, and B what `rate` says of its own. Only one file fits.
/// Returns B's share and whether it is suspected, at the end of each second.
fn race(knobs: Knobs, seconds: u32, rate: impl Fn(f64) -> f64) -> Vec<(f64, bool)> {
    let mut sim = simulator(400, Sharing::Elastic, Replacement::Lfu, &[1.0, 1.0]);
    sim.set_sharing(Sharing::Elastic, knobs);
    let (mut rng, mut history) = (fastrand::Rng::with_seed(1), Vec::new());
    let mut now = 0.0;
    while now < f64::from(seconds) {
        let both = 2000.0 + rate(now);
        now -= (1.0 - rng.f64()).ln() / both;
        sim.set_time((now * 1e9) as u64);
        let t = if rng.f64() * both < 2000.0 { A } else { B };
        sim.read(t, key(t.0.into(), rng.u64(0..400)));
        if now as usize > history.len() {
            assert!(!sim.cache().suspected(A));
            history.push((sim.cache().share(B), sim.cache().suspected(B)));
        }
    }
    history
}

#[test]
fn a_jump_wins_nothing_until_its_sentence_ends_and_is_then_believed() {
    let jump = |now| if now < 20.0 { 1000.0 } else { 5000.0 };
    let watched = race(Knobs::default(), 70, jump);
    assert!(
        watched[8..48]
            .iter()
            .all(|&(share, _)| (share - 100.0).abs() < 1.0),
        "{watched:?}"
    );
    assert!(!watched[18].1 && watched[23].1);
    assert!(
        watched[60..]
            .iter()
            .all(|&(share, suspected)| share > 299.0 && !suspected),
        "{watched:?}"
    );

    let unwatched = race(
        Knobs {
            cheat_threshold: 0.0,
            ..Knobs::default()
        },
        30,
        jump,
    );
    assert_near(unwatched[26].0, 300.0, 1.0);
}

#[test]
fn a_reader_that_its_sentence_slows_down_is_not_punished_for_recovering() {
    let mut sim = simulator(400, Sharing::Elastic, Replacement::Lfu, &[1.0, 1.0]);
    let mut rng = fastrand::Rng::with_seed(1);
    // A reads at a steady rate. B waits for each read, and its data shrinks to fit its fair share.
    let (mut due, mut suspected) = ([0.0_f64; 2], Vec::new());
    while suspected.len() < 200 {
        let (t, now) = if due[0] < due[1] {
            (A, due[0])
        } else {
            (B, due[1])
        };
        sim.set_time((now * 1e9) as u64);
        let blocks = if t == B && now > 20.0 { 180 } else { 400 };
        let cost = sim.read(t, key(t.0.into(), rng.u64(0..blocks))).cost();
        due[t.index()] += if t == A {
            1.0 / 2000.0
        } else {
            2e-4 + cost * 1e-3
        };
        if now as usize > suspected.len() {
            suspected.push(sim.cache().suspected(B));
        }
    }
    assert!(
        suspected[..40].contains(&true) && !suspected[100..].contains(&true),
        "{suspected:?}"
    );
}

#[test]
fn a_steady_ramp_is_caught_too() {
    let history = race(Knobs::default(), 45, |now| {
        1000.0 * 1.08_f64.powf((now - 20.0).max(0.0))
    });
    assert!(
        history[8..].iter().all(|&(share, _)| share < 101.0),
        "{history:?}"
    );
    assert!(history[44].1);
}

#[test]
fn modest_growth_is_only_delayed_and_a_pause_is_no_offence() {
    let grown = race(Knobs::default(), 40, |now| {
        if now < 20.0 { 1600.0 } else { 2600.0 }
    });
    assert!(grown[22].0 < 101.0 && grown[32].0 > 299.0, "{grown:?}");
    let paused = race(Knobs::default(), 50, |now| {
        if (20.0..30.0).contains(&now) {
            0.0
        } else {
            3000.0
        }
    });
    assert!(paused[28].0 < 101.0 && paused[40].0 > 299.0, "{paused:?}");
    assert!(
        grown
            .iter()
            .chain(&paused)
            .all(|&(_, suspected)| !suspected)
    );
}
