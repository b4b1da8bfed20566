//! The public traces in `FRCACHE_TRACES`, against the hits that libCacheSim 0.3.5 counts.

use frcache_policy::*;

use crate::{A, assert_near, key, simulator};

/// The cache's blocks, and the hits of LRU and of S3-FIFO.
type Count = (u32, u64, u64);

fn blocks_of(name: &str) -> Option<Vec<BlockKey>> {
    let Some(folder) = std::env::var_os("FRCACHE_TRACES") else {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "FRCACHE_TRACES must be set in CI"
        );
        // Past the harness, which would keep it to itself.
        let notice = format!("skipped {name}: FRCACHE_TRACES is not set\n");
        std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
        return None;
    };
    let text = std::fs::read_to_string(std::path::Path::new(&folder).join(name)).unwrap();
    let run = |line: &str| {
        let mut numbers = line
            .split_whitespace()
            .map_while(|field| field.parse::<u64>().ok());
        numbers
            .next()
            .map(|first| first..first + numbers.next().unwrap_or(1))
    };
    Some(
        text.lines()
            .filter_map(run)
            .flatten()
            .map(|block| key(0, block))
            .collect(),
    )
}

fn replay(trace: &[BlockKey], blocks: u32, replacement: Replacement) -> (u64, Curve) {
    let mut sim = simulator(blocks, Sharing::FairRide, replacement, &[1.0]);
    let hits = trace
        .iter()
        .filter(|&&key| sim.read(A, key) == Outcome::Hit)
        .count();
    (hits as u64, sim.cache().curve(A).unwrap())
}

fn agrees(name: &str, counts: &[Count]) {
    let Some(trace) = blocks_of(name) else {
        return;
    };
    let ratio = |hits: u64| hits as f64 / trace.len() as f64;
    for &(blocks, lru, s3_fifo) in counts {
        let (hits, curve) = replay(&trace, blocks, Replacement::Lru);
        assert_eq!(hits, lru, "{name} in {blocks} blocks");
        let s3_fifo_hits = replay(&trace, blocks, Replacement::S3Fifo).0;
        assert_near(ratio(s3_fifo_hits), ratio(s3_fifo), 0.01);

        assert!(curve.reads() == trace.len() as u64 && curve.reach() >= 8 * u64::from(blocks));
        for &(other, lru, _) in counts
            .iter()
            .filter(|count| (blocks..=8 * blocks).contains(&count.0))
        {
            let estimate = curve.hit_ratio(f64::from(other)).unwrap();

            assert_near(estimate, ratio(lru), 0.02);
        }
    }
}

#[test]
fn hits_and_curves_are_right_on_oltp() {
    agrees(
        "OLTP.lis",
        &[
            (1000, 300_122, 373_476),
            (5000, 490_443, 509_624),
            (15_000, 590_851, 603_168),
        ],
    );
}

#[test]
fn hits_and_curves_are_right_on_p3() {
    agrees(
        "P3.lis",
        &[(32_768, 139_485, 683_872), (262_144, 2_547_620, 2_655_619)],
    );
}

#[test]
fn hits_and_curves_are_right_on_multi2() {
    agrees(
        "multi2.trace",
        &[(600, 9769, 13_613), (1800, 12_757, 17_394)],
    );
}

#[test]
fn hits_and_curves_are_right_on_sprite() {
    agrees(
        "sprite.trace",
        &[(200, 53_435, 62_470), (800, 118_650, 117_078)],
    );
}

#[test]
fn alone_a_block_read_ahead_is_a_miss_and_one_read_back_after_a_write_is_a_hit() {
    for (admit, ratio) in [
        (
            Cache::admit_unread as fn(&mut _, _, _, _, &mut ()) -> _,
            0.0,
        ),
        (Cache::admit_written, 1.0),
    ] {
        let mut cache = Cache::new(100, 1000, Sharing::FairRide, Knobs::default());
        cache.set_tenant(A, TenantOptions::default(), &mut ());
        for n in 0..1000 {
            admit(&mut cache, A, key(0, n.into()), FrameId(n), &mut ());
            cache.touch(A, &[FrameId(n)]);
        }
        assert_eq!(cache.curve(A).unwrap().hit_ratio(100.0), Some(ratio));
        cache.reset_statistics();
        assert_eq!(cache.curve(A).unwrap().reads(), 0);
    }
}

#[test]
fn the_curves_of_shards_merge_into_that_of_the_whole() {
    let mut shards = [(); 3].map(|()| simulator(5000, Sharing::FairRide, Replacement::Lru, &[1.0]));
    assert_eq!(shards[0].cache().curve(A).unwrap().hit_ratio(10.0), None);
    let mut rng = fastrand::Rng::with_seed(1);
    for block in (0..1_500_000).map(|_| rng.u64(0..60_000)) {
        shards[(block / 64 % 3) as usize].read(A, key(0, block));
    }
    let mut whole = Curve::default();
    shards
        .iter()
        .for_each(|shard| whole.merge(&shard.cache().curve(A).unwrap()));
    assert_eq!(whole.reads(), 1_500_000);
    // Even reads hit as often as the cache has of the data, but for the first of each block.
    for (blocks, ratio) in [
        (0.0, 0.0),
        (6000.0, 0.1),
        (30_000.0, 0.494),
        (100_000.0, 0.96),
    ] {
        assert_near(whole.hit_ratio(blocks).unwrap(), ratio, 0.01);
    }
}
