//! The policies on real reads. Their figures are pinned in the policy crate; these show that the
//! daemon feeds them, solves for them and obeys them.

use frcache::File;
use frcache_tests::{Daemon, Scratch, eventually};

const BLOCK: usize = 4096;

/// A file that a tenant has open, and what is in it.
struct Reader<'a>(File, &'a [u8]);

impl Reader<'_> {
    fn read(&self, block: usize) {
        let mut buf = [0; BLOCK];
        assert_eq!(
            self.0.read_at(&mut buf, (block * BLOCK) as u64).unwrap(),
            BLOCK
        );
        assert!(
            buf == self.1[block * BLOCK..][..BLOCK],
            "block {block} is wrong"
        );
    }

    fn scan(&self) {
        (0..self.1.len() / BLOCK).for_each(|block| self.read(block));
    }

    fn read_any(&self, random: &mut fastrand::Rng) {
        self.read(random.usize(..self.1.len() / BLOCK));
    }
}

/// A daemon of 256 blocks, whose delays are too short to slow a test.
fn start(arguments: &str) -> Daemon {
    let all = format!("--dram 1M --set miss_latency=10us {arguments}");
    Daemon::start(&all.split_whitespace().collect::<Vec<_>>())
}

#[test]
fn each_sharing_policy_treats_a_second_reader_by_its_own_rule() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("shared", 20 * BLOCK);
    for (sharing, delayed, effective) in [
        ("fairride", 20, 0.75),
        ("max-min", 0, 1.0),
        ("global", 0, 1.0),
        ("elastic", 0, 1.0),
        ("isolated", 20, 0.5),
        ("object-sharing", 20, 0.5),
        // It isolates until a plan has proved itself.
        ("opus", 20, 0.5),
    ] {
        let daemon = start(&format!("--sharing {sharing} --set period=86400"));
        let [first, second] = ["first", "second"]
            .map(|name| Reader(daemon.client(name).open(&path).unwrap(), &bytes));
        first.scan();
        second.scan();
        second.scan();
        eventually("the reads are counted", || {
            daemon.tenant("second").counts.reads == 40
        });
        let status = daemon.tenant("second");
        assert_eq!(
            (status.counts.delayed, status.counts.misses),
            (delayed, 0),
            "{sharing}"
        );
        assert!(
            (status.counts.effective_hit_ratio - effective).abs() < 1e-3,
            "{sharing}: {status:?}"
        );
        assert_eq!(status.charged_bytes, 10 * BLOCK as u64, "{sharing}");
    }
}

#[test]
fn every_replacement_but_lru_keeps_a_hot_file_through_a_scan() {
    let scratch = Scratch::new();
    let (hot_path, hot) = scratch.random_file("hot", 50 * BLOCK);
    let (cold_path, cold) = scratch.random_file("cold", 600 * BLOCK);
    for replacement in ["lru", "lfu", "slru", "s3-fifo", "life", "lfu-f"] {
        let daemon = start("");
        let client = daemon
            .builder("t")
            .direct(false)
            .read_ahead(false)
            .connect();
        client.set_replacement(replacement).unwrap();
        let hot = Reader(client.open(&hot_path).unwrap(), &hot);
        (0..4).for_each(|_| hot.scan());
        Reader(client.open(&cold_path).unwrap(), &cold).scan();
        let before = daemon.tenant("t").counts.misses;
        hot.scan();
        let missed = daemon.tenant("t").counts.misses - before;
        assert_eq!(
            missed,
            if replacement == "lru" { 50 } else { 0 },
            "{replacement}"
        );
    }
}

#[test]
fn opus_comes_to_tax_two_tenants_as_the_paper_says_and_closes_their_direct_paths() {
    let scratch = Scratch::new();
    let files = ["a", "common", "b"].map(|name| scratch.random_file(name, 128 * BLOCK));
    let daemon = start("--sharing opus --set period=0.02");
    let readers = [("a", 0), ("b", 2)].map(|(name, own)| {
        let client = daemon.client(name);
        [own, 1].map(|file| Reader(client.open(&files[file].0).unwrap(), &files[file].1))
    });
    let mut random = fastrand::Rng::with_seed(1);
    let mut read = |times| {
        for [own, common] in (0..times).flat_map(|_| &readers) {
            if random.f64() < 0.4 { own } else { common }.read_any(&mut random);
        }
    };
    eventually(
        "both are taxed a fifth, through a round with no direct hit",
        || {
            let before = ["a", "b"].map(|name| daemon.tenant(name));
            read(200);
            before.iter().all(|before| {
                let after = daemon.tenant(&before.name);
                (after.tax - 0.2).abs() < 0.04
                    && after.counts.hits == before.counts.hits
                    && after.counts.delayed > before.counts.delayed + 100
            })
        },
    );
}

#[test]
fn elastic_moves_all_but_the_guarantee_to_the_hotter_tenant() {
    let scratch = Scratch::new();
    let files = ["hot", "cool"].map(|name| (name, scratch.random_file(name, 256 * BLOCK)));
    let daemon =
        start("--sharing elastic --set sigma=0.5 --set cheat_threshold=0 --set period=0.02");
    let [hot, cool] = files
        .each_ref()
        .map(|(name, (path, bytes))| Reader(daemon.client(name).open(path).unwrap(), bytes));
    let mut random = fastrand::Rng::with_seed(1);
    eventually("the charges are 3 to 1", || {
        for _ in 0..100 {
            (0..5).for_each(|_| hot.read_any(&mut random));
            cool.read_any(&mut random);
        }
        let blocks = |name| daemon.tenant(name).charged_bytes / BLOCK as u64;
        blocks("hot").abs_diff(192) <= 2 && blocks("cool").abs_diff(64) <= 2
    });
}
