//! Settings that change while clients read.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;

use frcache_tests::eventually;

use super::{BLOCK, Site, read_blocks};

const TWO: &str = "dram = \"1600K\"\n[[tenant]]\nname = \"a\"\n[[tenant]]\nname = \"b\"\n";

/// Stops the readers even when an assertion fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn under_load_charges_follow_new_weights_and_every_policy_can_be_switched_to() {
    let site = Site::start(&format!("workers = 2\n{TWO}"));
    let stopped = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Stop(stopped);
        for (seed, name) in [(1, "a"), (2, "b")] {
            let (client, file) = (site.daemon.client(name), site.file(name, 2048));
            let mut rng = fastrand::Rng::with_seed(seed);
            let next = move || (!stopped.load(Ordering::Relaxed)).then(|| rng.u64(..2048));
            scope.spawn(move || read_blocks(&client, &file, std::iter::from_fn(next)));
        }
        let converges_on = |a: u64, b: u64| {
            eventually(&format!("charges of {a} and {b} blocks"), || {
                let charge = |name| site.daemon.tenant(name).charged_bytes / BLOCK;
                charge("a").abs_diff(a) <= 4 && charge("b").abs_diff(b) <= 4
            });
        };
        converges_on(200, 200);
        assert_eq!(
            site.ok("tenant set b weight=3"),
            "tenant \"b\": weight: 1.0 -> 3.0\n"
        );
        converges_on(100, 300);

        let sharing = [
            "max-min",
            "isolated",
            "global",
            "opus",
            "object-sharing",
            "elastic",
        ];
        for (sharing, replacement) in sharing
            .iter()
            .zip(["lfu", "slru", "s3-fifo", "life", "lfu-f", "lru"])
        {
            site.ok(&format!(
                "set sharing={sharing} replacement={replacement} period=0.01"
            ));
            let before = site.daemon.status();
            assert_eq!(
                (&*before.sharing, &*before.tenants[0].replacement),
                (*sharing, replacement)
            );
            assert!(before.isolating || *sharing != "isolated");
            eventually("more reads", || {
                site.daemon.status().total.reads > before.total.reads + 300
            });
        }
        site.ok("set sharing=fairride");
        site.ok("tenant set a weight=9");
        converges_on(300, 100);
    });
}

#[test]
fn a_refused_change_changes_nothing() {
    let site = Site::start(TWO);
    let before = site.ok("config");
    for (command, reason) in [
        ("set sharing=max-min sigma=7", "sigma must be from 0 to 1"),
        (
            "set sharing=max-min dram=8M",
            "dram cannot change while the daemon runs",
        ),
        ("set shareing=opus", "did you mean \"sharing\""),
        ("tenant add A", "there is already a tenant \"a\""),
        ("tenant set a weight=2 replacement=mru", "unknown policy"),
        ("tenant set c weight=2", "unknown tenant \"c\""),
        ("tenant remove /system.slice", "is not configured"),
    ] {
        let error = site.refused(command, 1);
        assert!(error.contains(reason), "{command}: {error}");
    }
    assert_eq!(site.ok("config"), before);
}

#[test]
fn a_removed_tenant_goes_with_its_blocks_and_leaves_nothing_to_the_next() {
    let site = Site::start(TWO);
    read_blocks(&site.daemon.client("a"), &site.file("data", 50), 0..50);
    site.ok("tenant remove a");
    eventually("its removal", || site.daemon.status().tenants.len() == 1);
    assert_eq!(site.daemon.status().dram.used_bytes, 0);
    site.ok("tenant add c weight=2");
    let new = site.daemon.tenant("c");
    assert_eq!((new.weight, new.counts.reads, new.held_bytes), (2.0, 0, 0));
}

#[test]
fn a_reload_rereads_the_file_and_a_bad_one_leaves_the_old_in_force() {
    let site = Site::start(TWO);
    let file = site.path(Site::CONFIG);
    site.ok("set sharing=global");
    fs::write(&file, TWO.replace("1600K", "2M") + "weight = 5\n").unwrap();
    let changed = site.json("reload");
    assert_eq!(changed["need_restart"], serde_json::json!(["dram"]));
    let status = site.daemon.status();
    assert_eq!(
        (
            &*status.sharing,
            status.dram.bytes,
            site.daemon.tenant("b").weight
        ),
        ("fairride", 1600 << 10, 5.0)
    );

    fs::write(&file, TWO.to_owned() + "wieght = 7\n").unwrap();
    let error = site.refused("reload", 1);
    assert!(
        error.contains(".toml:6: unknown key \"wieght\"; did you mean \"weight\"?"),
        "{error}"
    );
    site.daemon.signal(Signal::SIGHUP);
    eventually("the log of the refusal", || {
        site.daemon.log().contains("cannot reload for SIGHUP")
    });
    assert_eq!(site.daemon.tenant("b").weight, 5.0);

    fs::write(&file, TWO.to_owned() + "weight = 7\n").unwrap();
    site.daemon.signal(Signal::SIGHUP);
    eventually("the new weight", || site.daemon.tenant("b").weight == 7.0);
}

#[test]
fn the_printed_configuration_keeps_live_changes_over_a_reload() {
    let site = Site::start(TWO);
    site.ok("tenant add c cgroup=/c weight=0.5 direct=yes");
    site.ok("set sigma=0.7 miss_latency=2ms");
    fs::write(site.path(Site::CONFIG), site.ok("config")).unwrap();
    assert_eq!(site.ok("reload"), "nothing changed\n");
    assert_eq!(site.json("config")["settings"]["tenant"][2]["direct"], true);
}
