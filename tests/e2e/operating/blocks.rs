//! `warm`, `pin`, `unpin` and `evict`.

use std::fs;

use super::{BLOCK, Site, read_blocks};

/// Room for 400 blocks, which `db` has to itself until another tenant reads.
fn site() -> Site {
    Site::start("dram = \"1600K\"\n[[tenant]]\nname = \"db\"")
}

fn affected_blocks(site: &Site, command: &str) -> u64 {
    site.json(command)["affected_bytes"].as_u64().unwrap() / BLOCK
}

#[test]
fn warmed_files_are_hits_until_they_are_evicted() {
    let site = Site::start("dram = \"4M\"\nworkers = 2\n[[tenant]]\nname = \"db\"");
    fs::create_dir_all(site.path("tree/below")).unwrap();
    let files: Vec<_> = (0..70)
        .map(|n| site.file(&format!("tree/below/{n}"), 2))
        .collect();
    fs::hard_link(&files[0], site.path("tree/again")).unwrap();
    nix::unistd::mkfifo(&site.path("tree/pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let said = site.ok("warm --tenant db tree");
    assert_eq!(
        said,
        "read 560 KiB in 70 files, of which 560 KiB is now in DRAM\n"
    );

    let client = site.daemon.client("db");
    let misses_of_a_pass = || {
        site.ok("reset");
        files
            .iter()
            .for_each(|file| read_blocks(&client, file, 0..2));
        site.daemon.tenant("db").counts.misses
    };
    assert_eq!(misses_of_a_pass(), 0);
    assert_eq!(affected_blocks(&site, "evict tree/below/3 tree/below/4"), 4);
    assert_eq!(misses_of_a_pass(), 4);
    assert_eq!(affected_blocks(&site, "evict --tenant db"), 140);
    assert_eq!(site.daemon.status().dram.used_bytes, 0);
    assert_eq!(misses_of_a_pass(), 140);
}

#[test]
fn evicting_for_one_tenant_leaves_the_block_to_its_other_holder() {
    let site = site();
    let (file, other) = (site.file("data", 30), site.file("other", 10));
    read_blocks(&site.daemon.client("db"), &file, 0..30);
    read_blocks(&site.daemon.client("db"), &other, 0..10);
    read_blocks(&site.daemon.client("web"), &file, 0..30);
    assert_eq!(affected_blocks(&site, "evict --tenant db data"), 30);
    assert_eq!(site.daemon.tenant("db").charged_bytes, 10 * BLOCK);
    assert_eq!(site.daemon.tenant("web").charged_bytes, 30 * BLOCK);
}

#[test]
fn a_pinned_file_outlasts_a_scan_until_it_is_unpinned() {
    let site = site();
    let (index, scan, client) = (
        site.file("index", 100),
        site.file("scan", 600),
        site.daemon.client("db"),
    );
    let misses_after_a_scan = || {
        read_blocks(&client, &scan, 0..600);
        site.ok("reset");
        read_blocks(&client, &index, 0..100);
        site.daemon.tenant("db").counts.misses
    };
    assert_eq!(affected_blocks(&site, "pin --tenant db index"), 100);
    assert_eq!(misses_after_a_scan(), 0);
    assert!(site.ok("status --files").contains("db (pinned)"));
    assert_eq!(affected_blocks(&site, "unpin index"), 100);
    assert_eq!(misses_after_a_scan(), 100);

    client.open(&index).unwrap().pin().unwrap();
    assert_eq!(misses_after_a_scan(), 0);
    assert_eq!(affected_blocks(&site, "unpin --tenant db"), 100);
    assert_eq!(site.daemon.tenant("db").pinned_bytes, 0);
}

#[test]
fn pins_stay_within_the_share() {
    let site = site();
    let _rival = site.daemon.client("web");
    site.file("large", 600);
    assert_eq!(affected_blocks(&site, "pin --tenant db large"), 200);
    assert_eq!(affected_blocks(&site, "unpin --tenant db"), 200);
    assert_eq!(affected_blocks(&site, "pin --tenant db"), 200);
}

#[test]
fn a_pin_reports_only_what_it_pinned_and_says_where_it_stopped() {
    let site = site();
    let client = site.daemon.client("db");
    let _rival = site.daemon.client("web");
    fs::create_dir(site.path("tree")).unwrap();
    for n in 0..128 {
        site.file(&format!("tree/{n}"), 2);
    }
    assert_eq!(affected_blocks(&site, "pin --tenant DB tree"), 200);
    read_blocks(&client, &site.file("late", 10), 0..10);
    assert_eq!(affected_blocks(&site, "pin --tenant db late"), 0);

    fs::create_dir(site.path("many")).unwrap();
    (0..4000).for_each(|n| _ = site.file(&format!("many/{n}"), 0));
    let error = site.refused("pin --tenant db many", 1);
    assert!(
        error.contains("only the first 3904 of 4000 files") && error.contains("at most 4096"),
        "{error}"
    );
    client
        .open(site.file("one more", 1))
        .unwrap()
        .pin()
        .unwrap();
}

#[test]
fn a_wrong_name_is_refused_and_makes_no_tenant() {
    let site = site();
    site.file("data", 1);
    assert!(
        site.refused("warm --tenant bd data", 1)
            .contains("unknown tenant \"bd\"")
    );
    assert!(
        site.refused("evict missing", 1)
            .contains("cannot read missing")
    );
    assert!(
        site.refused("pin /dev/null", 1)
            .contains("neither a regular file nor a block device")
    );
    assert_eq!(site.daemon.status().tenants.len(), 1);
}
