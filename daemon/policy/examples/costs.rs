//! Measures what the policies cost in time and memory: `cargo run --release --example costs`.

// The curve cannot be switched off in a cache, so it is timed by itself.
#[allow(dead_code)]
#[path = "../src/curve/mod.rs"]
mod curve;
#[allow(dead_code)]
#[path = "../src/index.rs"]
mod index;

use std::hint::black_box;
use std::time::Instant;

use fastrand::Rng;
use frcache_policy::*;

/// A GiB of 4 KiB blocks.
const FRAMES: u32 = 262_144;

fn resident_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
    kib.unwrap_or(f64::NAN) * 1024.0
}

/// The median time of a round, in nanoseconds.
fn median_ns(rounds: usize, mut round: impl FnMut(usize)) -> f64 {
    let time = |number| {
        let start = Instant::now();
        round(number);
        start.elapsed().as_nanos()
    };
    let mut times: Vec<u128> = (0..rounds).map(time).collect();
    times.sort_unstable();
    times[rounds / 2] as f64
}

/// A hit from the access log, among `blocks` that one tenant holds.
fn touch_ns(replacement: Replacement, blocks: u32) -> f64 {
    let mut cache = Cache::new(FRAMES, FRAMES + 1, Sharing::FairRide, Knobs::default());
    let t = TenantId(0);
    cache.set_tenant(
        t,
        TenantOptions {
            replacement,
            ..TenantOptions::default()
        },
        &mut (),
    );
    for n in 0..blocks {
        cache.admit(t, BlockKey::new(FileId(0), n.into()), FrameId(n), &mut ());
    }
    let mut rng = Rng::with_seed(1);
    let log: Vec<FrameId> = (0..1 << 20).map(|_| FrameId(rng.u32(0..blocks))).collect();
    median_ns(9, |_| {
        log.chunks(256).for_each(|batch| cache.touch(t, batch))
    }) / log.len() as f64
}

/// The part of a read that feeds the miss-ratio curve of a tenant with `share`, all of it in use.
fn curve_ns(share: u32) -> f64 {
    let mut sampler = curve::Sampler::new();
    sampler.set_share(share, 1.0);
    let mut rng = Rng::with_seed(1);
    let keys: Vec<BlockKey> = (0..1 << 20)
        .map(|_| BlockKey(rng.u64(0..share.into())))
        .collect();
    median_ns(15, |_| {
        keys.iter()
            .for_each(|&key| black_box(&mut sampler).read(key))
    }) / keys.len() as f64
}

/// A read that nearly always misses and evicts, and the bytes for each frame after many of them.
fn miss_ns_and_bytes(
    sharing: Sharing,
    replacement: Replacement,
    tenants: u16,
    keep: &mut Vec<Simulator>,
) -> (f64, f64) {
    let before = resident_bytes();
    let mut sim = Simulator::new(FRAMES, sharing, Knobs::default());
    sim.set_time(0);
    for t in (0..tenants).map(TenantId) {
        sim.set_tenant(
            t,
            TenantOptions {
                replacement,
                ..TenantOptions::default()
            },
        );
    }
    let mut rng = Rng::with_seed(1);
    let ns = median_ns(9, |_| {
        for _ in 0..FRAMES {
            let t = rng.u16(0..tenants);
            sim.read(
                TenantId(t),
                BlockKey::new(FileId(t.into()), rng.u64(0..1 << 24)),
            );
        }
    });
    // Freed, its memory would be used again by the next one, and not be counted.
    keep.push(sim);
    // Four of the bytes are the simulator's list of free frames.
    (
        ns / f64::from(FRAMES),
        (resident_bytes() - before) / f64::from(FRAMES) - 4.0,
    )
}

fn opus_ms(tenants: usize, extents: usize, exponent: f64) -> f64 {
    let mut rng = Rng::with_seed(1);
    let mut row: Vec<f64> = (1..=extents)
        .map(|rank| (rank as f64).powf(-exponent))
        .collect();
    let rows: Vec<Vec<f64>> = (0..tenants)
        .map(|_| {
            rng.shuffle(&mut row);
            row.clone()
        })
        .collect();
    let (preferences, shares) = (Preferences::from_rows(&rows), vec![1.0; tenants]);
    median_ns(3, |_| {
        _ = black_box(opus::allocate(&preferences, &shares, extents as f64 / 2.0))
    }) / 1e6
}

fn main() {
    let keep = &mut Vec::new();
    let lru = [
        (Sharing::FairRide, 1024),
        (Sharing::Opus, 1),
        (Sharing::Opus, 150),
    ];
    let each = Replacement::ALL
        .into_iter()
        .flat_map(|r| [1, 150].map(|n| (Sharing::FairRide, r, n)));
    for (sharing, replacement, tenants) in each.chain(lru.map(|(s, n)| (s, Replacement::Lru, n))) {
        let (ns, bytes) = miss_ns_and_bytes(sharing, replacement, tenants, keep);
        println!(
            "{sharing:8} {replacement:7} {tenants:4} tenants: {ns:4.0} ns a miss, {bytes:3.0} bytes a frame"
        );
    }
    for replacement in Replacement::ALL {
        let [large, small] = [FRAMES, 4096].map(|blocks| touch_ns(replacement, blocks));
        println!(
            "{replacement:7} {large:4.1} ns a hit among {FRAMES} blocks, {small:4.1} among 4096"
        );
    }
    for share in [FRAMES, 16_384, 4096] {
        println!(
            "the curve: {:4.1} ns a read with a share of {share} blocks",
            curve_ns(share)
        );
    }
    for exponent in [0.5, 1.1, 2.0] {
        let ms = opus_ms(150, 1000, exponent);
        println!("opus, 150 tenants and 1000 extents by Zipf {exponent}: {ms:.0} ms");
    }
}
