use frcache_policy::*;

use crate::{A, B, assert_near, draw, key, simulator};

fn allocate(rows: &[&[f64]]) -> opus::Allocation {
    let rows: Vec<_> = rows.iter().map(|row| row.to_vec()).collect();
    opus::allocate(&Preferences::from_rows(&rows), &[1.0, 1.0], 2.0)
}

#[test]
fn the_worked_examples_come_out() {
    let honest = allocate(&[&[0.4, 0.6, 0.0], &[0.0, 0.6, 0.4]]);
    let lying = allocate(&[&[0.4, 0.6, 0.0], &[0.0, 0.4, 0.6]]);
    let apart = allocate(&[&[0.5, 0.5, 0.0, 0.0], &[0.0, 0.0, 0.5, 0.5]]);
    for (ours, cached, taxes, shared) in [
        (&honest, &[0.5, 1.0, 0.5][..], [1.25_f64.ln(); 2], true),
        (
            &lying,
            &[1.0 / 12.0, 1.0, 11.0 / 12.0],
            [0.0513, 0.4568],
            true,
        ),
        (&apart, &[0.5; 4], [2.0_f64.ln(); 2], false),
    ] {
        ours.cached
            .iter()
            .zip(cached)
            .for_each(|(&ours, &due)| assert_near(ours, due, 1e-6));
        ours.taxes
            .iter()
            .zip(taxes)
            .for_each(|(&ours, due)| assert_near(ours, due, 1e-4));
        assert_eq!(ours.is_shared(), shared);
    }
    assert_near(honest.net(0), 0.64, 1e-6);
    assert_near(honest.isolated[0], 0.6, 1e-9);
}

#[test]
fn random_problems_meet_the_conditions_for_optimality_and_their_taxes_are_the_others_loss() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (tenants, extents, sparseness) = (rng.usize(2..25), rng.usize(2..80), rng.f64() * 0.9);
        let sizes: Vec<f64> = (0..extents).map(|_| (rng.f64() * 6.0).exp()).collect();
        let shares: Vec<f64> = (0..tenants).map(|_| 1.0 + rng.f64() * 9.0).collect();
        let capacity = sizes.iter().sum::<f64>() * (0.02 + rng.f64() * 0.95);
        let mut reads = vec![vec![0.0; tenants]; extents];
        for t in 0..tenants {
            reads
                .iter_mut()
                .for_each(|reads| reads[t] = f64::from(rng.f64() > sparseness) * rng.f64().powi(4));
            reads[rng.usize(0..extents)][t] += 0.1;
        }
        let solve = |first: usize| {
            let mut preferences = Preferences::new(tenants - first);
            sizes
                .iter()
                .zip(&reads)
                .for_each(|(&size, reads)| preferences.add(size, &reads[first..]));
            opus::allocate(&preferences, &shares[first..], capacity)
        };
        let all = solve(0);

        // The cache is full, and no extent with room is worth more than one that has blocks.
        assert_near(
            all.cached
                .iter()
                .zip(&sizes)
                .map(|(a, size)| a * size)
                .sum(),
            capacity,
            1e-6,
        );
        let hits: Vec<f64> = (0..tenants)
            .map(|t| all.cached.iter().zip(&reads).map(|(a, r)| a * r[t]).sum())
            .collect();
        let worth = |e: usize| {
            (0..tenants)
                .map(|t| shares[t] * reads[e][t] / hits[t])
                .sum::<f64>()
                / sizes[e]
        };
        let best_out = (0..extents)
            .filter(|&e| all.cached[e] < 1.0 - 1e-6)
            .map(worth)
            .fold(0.0, f64::max);
        let worst_in = (0..extents)
            .filter(|&e| all.cached[e] > 1e-6)
            .map(worth)
            .fold(f64::MAX, f64::min);
        assert!(all.cached.iter().all(|a| (0.0..=1.0).contains(a)));
        assert!(
            best_out <= worst_in * 1.0001,
            "seed {seed}: {best_out} is left out for {worst_in}"
        );

        let without = solve(1);
        let loss: f64 = (1..tenants)
            .map(|t| shares[t] * (without.utilities[t - 1] / all.utilities[t]).ln())
            .sum();
        assert_near(all.taxes[0], loss / shares[0], 1e-3);
    }
}

/// Two tenants read files of `blocks` by their preferences. Returns their effective hit ratios.
fn run(sim: &mut Simulator, blocks: u64, rows: [&[f64]; 2], reads: u32) -> [f64; 2] {
    let (mut rng, mut hits) = (fastrand::Rng::with_seed(5), [0.0; 2]);
    for step in 0..reads {
        for t in [A, B] {
            let file = draw(&mut rng, rows[t.index()]) as u32;
            let cost = sim.read(t, key(file, rng.u64(0..blocks))).cost();
            hits[t.index()] += if step >= reads / 2 { 1.0 - cost } else { 0.0 };
        }
    }
    hits.map(|hits| hits / f64::from(reads / 2))
}

#[test]
fn the_running_policy_taxes_while_sharing_pays_and_falls_back_when_it_stops() {
    let mut sim = simulator(2000, Sharing::Opus, Replacement::Lru, &[1.0, 1.0]);
    let hits = run(&mut sim, 1000, [&[0.4, 0.6, 0.0], &[0.0, 0.6, 0.4]], 60_000);
    hits.iter().for_each(|&hits| assert_near(hits, 0.64, 0.02));
    assert_near(sim.cache().tax(A).fraction(), 0.2, 0.02);

    let hits = run(
        &mut sim,
        1000,
        [&[0.5, 0.5, 0.0, 0.0], &[0.0, 0.0, 0.5, 0.5]],
        60_000,
    );
    hits.iter().for_each(|&hits| assert_near(hits, 0.5, 0.02));
    assert!(sim.cache().is_isolating() && !sim.cache().taxed(A));
    sim.cache().check().unwrap();
}

#[test]
fn a_load_that_only_recency_can_serve_does_about_as_well_as_alone() {
    let cost = |sharing| {
        let mut sim = simulator(2000, sharing, Replacement::Lru, &[1.0]);
        let mut rng = fastrand::Rng::with_seed(1);
        (0..200_000)
            .map(|step| sim.read(A, key(0, step / 5 + rng.u64(0..500))).cost())
            .sum::<f64>()
            / 2e5
    };
    assert_near(cost(Sharing::Opus), cost(Sharing::Isolated), 0.01);
}

/// Two tenants under a plan for one file that fills the cache.
fn planned(blocks: u32, rng: &mut fastrand::Rng) -> Simulator {
    let mut sim = simulator(blocks, Sharing::Opus, Replacement::Lru, &[1.0, 1.0]);
    for t in [A, B].into_iter().cycle().take(20 * blocks as usize) {
        sim.read(t, key(0, rng.u64(0..u64::from(blocks) * 5 / 4)));
    }
    assert!(!sim.cache().is_isolating());
    sim
}

#[test]
fn a_move_out_of_the_plan_is_followed_long_before_the_window_has_moved() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut sim = planned(16_000, &mut rng);
    let cost: f64 = (0..20_000)
        .map(|n| sim.read(A, key(1, n % 50)).cost())
        .sum();
    assert!(cost < 2500.0, "{cost}");
}

#[test]
fn a_quiet_tenant_that_needs_recency_ends_the_plan_in_time() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut sim = planned(2000, &mut rng);
    let quiet = TenantId(2);
    for t in [A, B, quiet].into_iter().cycle().take(30_000) {
        sim.read(t, key(0, rng.u64(0..2500)));
    }
    assert!(!sim.cache().is_isolating());
    let mut isolated = 0;
    // From here on it reads one block in a period, eight times.
    for step in 0..400 {
        let block = key(0, rng.u64(0..2500));
        (0..8).for_each(|_| _ = sim.read(quiet, block));
        for t in [A, B].into_iter().cycle().take(1024) {
            sim.read(t, key(0, rng.u64(0..2500)));
        }
        isolated += u32::from(step >= 200 && sim.cache().is_isolating());
    }
    assert!(isolated > 150, "{isolated}");

    for t in [A, B].into_iter().cycle().take(20 * 1024) {
        sim.read(t, key(0, rng.u64(0..2500)));
    }
    assert!(!sim.cache().is_isolating(), "it has stopped reading");
}

#[test]
fn hot_parts_are_found_in_a_huge_file_and_among_thousands_of_small_ones() {
    let in_one_file = |n: u64| key(0, if n < 3000 { n + (1 << 30) } else { n * 7919 });
    let in_many = |n: u64| key((n / 2) as u32, n % 2);
    for place in [&in_one_file as &dyn Fn(u64) -> BlockKey, &in_many] {
        let mut sim = simulator(3200, Sharing::Opus, Replacement::Lru, &[1.0; 4]);
        let (mut rng, mut cost) = (fastrand::Rng::with_seed(1), 0.0);
        for step in 0..160_000 {
            let n = if rng.u8(0..10) < 9 {
                rng.u64(0..3000)
            } else {
                rng.u64(3000..300_000)
            };
            let this = sim.read(TenantId(rng.u16(0..4)), place(n)).cost();
            cost += if step >= 120_000 { this / 4e4 } else { 0.0 };
        }
        assert!(
            cost < 0.16,
            "{cost}, where 0.1 is the least and isolation gives 0.78"
        );
    }
}

#[test]
fn a_solution_for_another_policy_is_ignored() {
    let mut cache = Cache::new(100, 1001, Sharing::Elastic, Knobs::default());
    cache.set_tenant(A, TenantOptions::default(), &mut ());
    (0..1000).for_each(|n| _ = cache.admit(A, key(0, n.into()), FrameId(n), &mut ()));
    cache.maintain(2_000_000_000, &mut ());
    let problem = cache.take_problem().unwrap();
    assert!(cache.take_problem().is_none());
    let solution = std::thread::spawn(|| problem.solve()).join().unwrap();
    cache.set_sharing(Sharing::FairRide, Knobs::default(), &mut ());
    cache.apply(solution, &mut ());
    assert_eq!(cache.flash_target(A), None);
}
