//! Every call, in any order, under every policy, against a caller that believes only the events.

use std::collections::{BTreeMap, BTreeSet};

use frcache_policy::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::key;

const TENANTS: u16 = 5;
const FILES: u32 = 4;

#[derive(Default)]
struct Caller {
    free: Vec<FrameId>,
    cached: BTreeMap<FrameId, BlockKey>,
    held: BTreeSet<(FrameId, TenantId)>,
}

impl Observer for Caller {
    fn held(&mut self, t: TenantId, key: BlockKey, frame: FrameId) {
        assert_eq!(self.cached[&frame], key);
        assert!(self.held.insert((frame, t)), "held twice");
    }

    fn released(&mut self, t: TenantId, key: BlockKey, frame: FrameId, _by: Option<TenantId>) {
        assert_eq!(self.cached[&frame], key);
        assert!(self.held.remove(&(frame, t)), "released and not held");
    }

    fn evicted(&mut self, key: BlockKey, frame: FrameId, _last: Option<TenantId>, _reused: bool) {
        assert_eq!(self.cached.remove(&frame), Some(key));
        assert!(
            self.held.iter().all(|held| held.0 != frame),
            "evicted while held"
        );
        self.free.push(frame);
    }
}

impl Caller {
    fn read(&mut self, cache: &mut Cache, t: TenantId, key: BlockKey, ahead: bool) {
        if let Some(frame) = cache.find(key) {
            if ahead {
                let held = cache.holds(t, frame);
                assert_eq!(
                    cache.join_unread(t, frame, self),
                    !held && cache.holds(t, frame)
                );
            } else {
                cache.read(t, frame, self);
            }
            return assert_eq!(cache.find(key), Some(frame), "a read evicted its own block");
        }
        let frame = self.free.pop().expect("a frame has leaked");
        self.cached.insert(frame, key);
        if !if ahead {
            cache.admit_unread(t, key, frame, self)
        } else {
            cache.admit(t, key, frame, self)
        } {
            self.evicted(key, frame, None, false);
        }
    }

    fn agrees_with(&self, cache: &Cache) {
        cache.check().unwrap();
        assert_eq!(cache.len() as usize, self.cached.len());
        let frames = self.cached.keys();
        let held: BTreeSet<_> = frames
            .flat_map(|&f| cache.holders(f).map(move |t| (f, t)))
            .collect();
        assert_eq!(held, self.held);
        for &(frame, t) in &held {
            assert_eq!(cache.quote(t, frame).is_none(), !cache.taxed(t));
        }
        let blocks: BTreeSet<_> = held.iter().map(|held| held.0).collect();
        let charges: f64 = (0..TENANTS).map(|t| cache.charge(TenantId(t))).sum();
        crate::assert_near(charges, blocks.len() as f64, 1e-9);
    }
}

fn exercise(seed: u64, capacity: u32, sharing: Sharing) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let knobs = |rng: &mut fastrand::Rng| Knobs {
        sigma: rng.f64(),
        slack: rng.f64() / 4.0,
        period: 0.001,
        ..Knobs::default()
    };
    let frames = capacity + 3;
    let cache = &mut Cache::new(capacity, frames, sharing, knobs(&mut rng));
    let caller = &mut Caller {
        free: (0..frames).map(FrameId).collect(),
        ..Caller::default()
    };
    let mut solving = None;
    for step in 0..2500 {
        let (t, file) = (TenantId(rng.u16(0..TENANTS)), FileId(rng.u32(0..FILES)));
        let frame = FrameId(rng.u32(0..frames + 2));
        match if step < 8 { 0 } else { rng.u32(0..600) } {
            0..4 => {
                let (weight, active) = (f64::from(rng.u8(1..5)), rng.u8(0..8) > 0);
                let replacement = rng.choice(Replacement::ALL).unwrap();
                cache.set_tenant(
                    t,
                    TenantOptions {
                        weight,
                        replacement,
                        active,
                    },
                    caller,
                );
            }
            4 => cache.remove_tenant(t, caller),
            5 if rng.bool() => {
                cache.set_sharing(rng.choice(Sharing::ALL).unwrap(), knobs(&mut rng), caller)
            }
            6 => cache.set_flash_capacity(rng.u32(0..3) * capacity),
            7..10 => assert_eq!(cache.pin(t, file).is_ok(), cache.has_tenant(t)),
            10..20 => _ = cache.unpin(t, file),
            20 => cache.forget_file(file),
            21..24 => cache.set_file_blocks(file, rng.u64(0..20)),
            24..30 => cache.release(t, frame, caller),
            30..40 => {
                cache.remove(frame, caller);
                caller
                    .free
                    .extend(caller.cached.remove(&frame).map(|_| frame));
            }
            40..70 => cache.touch(
                t,
                &[frame, FrameId(u32::MAX), FrameId(rng.u32(0..frames)), frame],
            ),
            70..100 => _ = cache.maintain(step * 1_000_000, caller),
            100..110 => match solving.take().map(Problem::solve) {
                Some(solution) => cache.apply(solution, caller),
                None => solving = cache.take_problem(),
            },
            choice => {
                let most = rng.u64(0..=u64::from(capacity));
                caller.read(cache, t, key(file.0, rng.u64(0..=most)), choice < 150);
            }
        }
        if step % 4 == 0 {
            caller.agrees_with(cache);
        }
    }
    assert!(
        (0..100).any(|_| !cache.maintain(0, caller)),
        "the background work has no end"
    );
    (0..TENANTS).for_each(|t| cache.remove_tenant(TenantId(t), caller));
    caller.agrees_with(cache);
    assert!(caller.held.is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_accounts_and_the_events_agree_whatever_is_done(
        seed: u64,
        capacity in 0..40_u32,
        sharing in proptest::sample::select(&Sharing::ALL[..]),
    ) {
        exercise(seed, capacity, sharing);
    }
}

#[test]
fn a_thousand_holders_come_and_go_and_leave_no_drift() {
    let mut cache = Cache::new(4, 5, Sharing::FairRide, Knobs::default());
    let tenants = || (0..TenantId::LIMIT as u16).map(TenantId);
    tenants().for_each(|t| cache.set_tenant(t, TenantOptions::default(), &mut ()));
    assert!(cache.admit(crate::A, key(0, 0), FrameId(0), &mut ()));
    for t in tenants().skip(1) {
        assert_eq!(
            cache.quote(t, FrameId(0)).fraction(),
            1.0 / f64::from(t.0 + 1)
        );
        cache.read(t, FrameId(0), &mut ());
    }
    cache.check().unwrap();
    crate::assert_near(cache.charge(TenantId(7)), 1.0 / 1024.0, 1e-8);
    tenants()
        .skip(1)
        .for_each(|t| cache.release(t, FrameId(0), &mut ()));
    assert_eq!(cache.charge(crate::A), 1.0);
    assert!(tenants().skip(1).all(|t| cache.charge(t) == 0.0));
}

#[test]
fn a_batch_of_hits_leaves_the_order_that_single_reads_do() {
    for replacement in Replacement::ALL {
        let evictions = |batched: bool| {
            let mut rng = fastrand::Rng::with_seed(2);
            let cache = &mut Cache::new(300, 301, Sharing::FairRide, Knobs::default());
            let caller = &mut Caller {
                free: (0..301).map(FrameId).collect(),
                ..Caller::default()
            };
            cache.set_tenant(
                crate::A,
                TenantOptions {
                    replacement,
                    ..TenantOptions::default()
                },
                caller,
            );
            for _ in 0..40 {
                (0..50).for_each(|_| {
                    caller.read(cache, crate::A, key(rng.u32(0..9), rng.u64(0..90)), false)
                });
                let frames: Vec<_> = (0..150).map(|_| FrameId(rng.u32(0..301))).collect();
                match batched {
                    true => cache.touch(crate::A, &frames),
                    false => frames
                        .iter()
                        .for_each(|&frame| cache.read(crate::A, frame, caller)),
                }
            }
            std::mem::take(&mut caller.cached)
        };
        assert_eq!(evictions(true), evictions(false), "{replacement}");
    }
}
