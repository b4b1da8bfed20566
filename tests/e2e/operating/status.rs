//! `status`, `reset`, `top`, `cat` and `doctor`.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use frcache_operator::Status;

use super::{BLOCK, Site, read_blocks, words};

/// `a` misses 100 blocks and hits them; `b` then joins 40 of them, each for half a miss.
fn two_tenants() -> (Site, [frcache::Client; 2]) {
    let site = Site::start("dram = \"4M\"");
    let (file, clients) = (
        site.file("data", 100),
        ["a", "b"].map(|name| site.daemon.client(name)),
    );
    read_blocks(&clients[0], &file, (0..100).chain(0..100));
    read_blocks(&clients[1], &file, 0..40);
    (site, clients)
}

#[test]
fn the_status_accounts_for_every_tenant_and_file() {
    let (site, _clients) = two_tenants();
    let status: Status = serde_json::from_value(site.json("status --files")).unwrap();
    let [a, b] = &status.tenants[..] else {
        panic!("{status:?}")
    };
    assert_eq!(
        (
            a.counts.reads,
            a.counts.hits,
            a.counts.misses,
            a.direct_hits
        ),
        (200, 100, 100, 100)
    );
    assert_eq!(
        (
            b.counts.reads,
            b.counts.delayed,
            b.counts.effective_hit_ratio
        ),
        (40, 40, 0.5)
    );
    assert_eq!((a.charged_bytes, b.charged_bytes), (80 * BLOCK, 20 * BLOCK));
    assert_eq!(
        (a.held_bytes, a.shared_bytes, a.share_bytes),
        (100 * BLOCK, 40 * BLOCK, 2 << 20)
    );
    assert_eq!(
        (a.alone_hit_ratio, b.alone_hit_ratio),
        (Some(0.5), Some(0.0))
    );
    assert_eq!((a.latency.miss.count, b.latency.delayed.count), (100, 40));
    assert_eq!(
        (status.total.reads, status.dram.used_bytes),
        (240, 100 * BLOCK)
    );

    let [file] = &status.files.unwrap()[..] else {
        panic!("one file was read")
    };
    assert_eq!(
        (file.cached_bytes, file.shared_bytes),
        (100 * BLOCK, 40 * BLOCK)
    );
    assert_eq!(
        (file.charged_bytes["a"], file.charged_bytes["b"]),
        (80 * BLOCK, 20 * BLOCK)
    );
    assert_eq!(file.counts, status.total);

    let table = words(&site.ok("status --files"));
    for row in [
        "a 1 lru 1 2 MiB 320 KiB 160 KiB 0 B",
        "b 40 0 40 0 0 50.0% 0.0%",
        "/data 400 KiB 400 KiB 160 KiB 240",
    ] {
        assert!(table.contains(row), "{row} is not in {table}");
    }
}

#[test]
fn a_reset_clears_the_counters_and_keeps_the_blocks() {
    let (site, _clients) = two_tenants();
    assert_eq!(site.json("status --reset")["total"]["reads"], 240);
    let after = site.json("status --files");
    assert_eq!(after["total"]["reads"], 0);
    assert_eq!(after["files"][0]["reads"], 0);
    assert_eq!(after["tenants"][0]["latency"]["miss"]["count"], 0);
    assert!(after["tenants"][0]["alone_hit_ratio"].is_null());
    assert_eq!(after["dram"]["used_bytes"], 100 * BLOCK);
}

#[test]
fn top_shows_who_is_evicting_whom() {
    let site = Site::start("dram = \"400K\"");
    let (first, second) = (site.daemon.client("first"), site.daemon.client("second"));
    read_blocks(&first, &site.file("one", 100), 0..100);
    let two = site.file("two", 50);

    let mut top = site
        .ctl("top --json --interval 20ms")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let frames = serde_json::Deserializer::from_reader(top.stdout.take().unwrap());
    let mut frames = frames.into_iter::<Status>().map(Result::unwrap).take(1000);
    assert_eq!(
        frames.next().unwrap().total.reads,
        0,
        "earlier reads are not in a frame"
    );
    read_blocks(&second, &two, 0..50);
    let mut evicted = 0;
    while evicted < 50 {
        for eviction in frames.next().unwrap().evictions {
            assert_eq!((&*eviction.by, &*eviction.of), ("second", "first"));
            evicted += eviction.blocks;
        }
    }
    assert_eq!(evicted, 50);
    drop(frames);
    assert!(
        top.wait().unwrap().success(),
        "a closed pipe ends it quietly"
    );
    assert!(words(&site.ok("top -n 1 -d 10ms")).contains("second 200 KiB 200 KiB 0"));
}

#[test]
fn cat_copies_files_through_the_cache_and_goes_on_past_a_bad_one() {
    let site = Site::start("dram = \"8M\"");
    let mut bytes = fs::read(site.file("data", 700)).unwrap();
    bytes.truncate(bytes.len() - 1234);
    fs::write(site.path("odd"), &bytes).unwrap();
    let output = site.ctl("cat odd missing . odd").output().unwrap();
    assert!(output.stdout == bytes.repeat(2));
    assert_eq!(output.status.code(), Some(1));
    let errors = String::from_utf8(output.stderr).unwrap();
    assert_eq!(errors.lines().count(), 2, "{errors}");
    assert!(
        errors.contains("cannot read missing: No such file"),
        "{errors}"
    );
    assert!(site.daemon.status().total.hits >= 700);

    let mut cat = site.ctl("cat odd").stdout(Stdio::piped()).spawn().unwrap();
    cat.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    assert!(cat.wait().unwrap().success());
}

#[test]
fn without_a_daemon_cat_still_reads_and_the_rest_exit_with_3() {
    let site = Site::start("dram = \"1M\"");
    fs::write(site.path("text"), "hello").unwrap();
    let output = site.ctl("--socket absent cat text").output().unwrap();
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(0), &b"hello"[..])
    );
    assert!(
        String::from_utf8(output.stderr)
            .unwrap()
            .contains("without the cache")
    );
    for command in [
        "status",
        "top",
        "metrics",
        "reload",
        "trace",
        "plan",
        "warm text",
    ] {
        let error = site.refused(&format!("--socket absent {command}"), 3);
        assert!(error.contains("cannot reach frcached at absent"), "{error}");
    }
    assert!(site.refused("staus", 2).contains("status"));
}

#[test]
fn the_doctor_judges_what_the_daemon_got() {
    let site = Site::start("dram = \"8M\"\nhuge_pages = false\nio_uring = false");
    let report = site.json("doctor");
    let checks = report["checks"].as_array().unwrap();
    let check = |name| checks.iter().find(|check| check["check"] == name).unwrap();
    assert_eq!(check("daemon")["state"], "ok");
    assert_eq!(check("io_uring")["state"], "warn");
    assert_eq!(check("huge pages")["state"], "warn");
    assert!(
        check("huge pages")["mend"]
            .as_str()
            .unwrap()
            .contains("vm.nr_hugepages=")
    );

    let output = site.ctl("--socket absent doctor").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(output.stdout.starts_with(b"FAIL  daemon"));
}
