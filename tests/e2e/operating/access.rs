//! Who may do what, and which tenant a real cgroup makes.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use frcache_operator::Status;
use frcache_tests::{Cgroup, Forked, NOBODY, become_user, eventually, need_root};

use super::{Site, fail, read_blocks, succeed};

const OPERATORS: u32 = 54_321;

/// A command that joins a cgroup, and then runs as `user`.
fn inside(site: &Site, cgroup: &Cgroup, user: u32, program: &Path, arguments: &str) -> Command {
    let mut command = site.command(Path::new("sh"), "-c");
    command.arg(format!(
        "echo 0 > \"$0\"/cgroup.procs && exec setpriv --reuid {user} --regid {user} --clear-groups \"$1\" {arguments}"
    ));
    command.arg(cgroup.directory()).arg(program);
    command
}

fn names(status: &Status) -> Vec<&str> {
    status.tenants.iter().map(|tenant| &*tenant.name).collect()
}

#[test]
fn another_user_sees_only_its_own_tenant_and_changes_nothing() {
    let Some(cgroup) = need_root().then(Cgroup::new).flatten() else {
        return;
    };
    let site = Site::start("dram = \"1M\"\n[[tenant]]\nname = \"secret\"");
    let ctl = site.scratch.public_copy("frcachectl");
    let stranger = |arguments| inside(&site, &cgroup, NOBODY, &ctl, arguments);
    read_blocks(
        &site.daemon.client("secret"),
        &site.file("secret-file", 9),
        0..9,
    );
    site.file("own", 2);
    succeed(&mut stranger("cat --tenant secret own"));

    let status: Status = serde_json::from_str(&succeed(&mut stranger("status --json"))).unwrap();
    assert_eq!(
        (names(&status), status.total.reads),
        (vec![cgroup.name()], 2)
    );
    for report in ["status", "metrics", "top -n 1 -d 10ms", "doctor"] {
        assert!(
            !succeed(&mut stranger(report)).contains("secret"),
            "{report}"
        );
    }
    let config = site.ok("config");
    let forbidden = "status --files|status --reset|reset|config|reload|plan|trace|set sharing=global|tenant add x|\
        tenant set secret weight=2|tenant remove secret|evict own|evict --tenant secret|pin own|unpin own|warm own";
    for command in forbidden.split('|') {
        assert!(
            fail(&mut stranger(command), 4).contains("not permitted"),
            "{command}"
        );
    }
    assert_eq!(site.ok("config"), config);
    assert_eq!(site.daemon.status().total.reads, 11);
}

#[test]
fn the_operator_group_steers_but_gets_no_direct_path() {
    if !need_root() {
        return;
    }
    let site = Site::start(&format!(
        "dram = \"1M\"\noperator_group = {OPERATORS}\n[[tenant]]\nname = \"db\""
    ));
    let ctl = site.scratch.public_copy("frcachectl");
    let member = |arguments| {
        let mut command = site.command(&ctl, arguments);
        command.uid(NOBODY).gid(OPERATORS);
        command
    };
    site.file("data", 5);
    succeed(&mut member("tenant set db weight=2"));
    succeed(&mut member("warm --tenant db data data"));
    succeed(&mut member("cat --tenant db data"));
    let db = site.daemon.tenant("db");
    assert_eq!((db.weight, db.counts.hits, db.direct_hits), (2.0, 5, 0));
    site.ok("tenant add fast cgroup=/fast direct=true");
    succeed(&mut member("tenant add slow cgroup=/fast/slow"));
    for grant in [
        "tenant add me cgroup=/me direct=true",
        "tenant set fast cgroup=/",
        "tenant remove slow",
    ] {
        assert!(fail(&mut member(grant), 1).contains("only root"), "{grant}");
    }
    succeed(&mut member("tenant set fast direct=false"));
    assert!(
        site.daemon
            .log()
            .contains("\"fast\": direct: false -> true")
    );
    site.ok("set operator_group=none");
    fail(&mut member("reset"), 4);
}

#[test]
fn pods_containers_and_delegated_subtrees_are_one_tenant_each() {
    let Some(top) = need_root().then(Cgroup::new).flatten() else {
        return;
    };
    let site = Site::start("dram = \"1M\"");
    let ctl = site.scratch.public_copy("frcachectl");
    site.file("data", 1);
    let [one, two] = ["1", "2"].map(|digit| digit.repeat(64));
    let pod = top.child("kubepods-burstable-pod11111111_2222_3333_4444_555555555555.slice");
    let delegated = top.child("delegated");
    chown(delegated.directory(), Some(NOBODY), None).unwrap();
    let docker = top.child(&format!("docker-{one}.scope"));
    let leaves = [
        pod.child(&format!("cri-containerd-{one}.scope")),
        pod.child(&format!("cri-containerd-{two}.scope")),
        delegated.child("a"),
        delegated.child(&format!("docker-{two}.scope")),
    ];
    for cgroup in leaves.iter().chain([&docker]) {
        succeed(&mut inside(&site, cgroup, NOBODY, &ctl, "cat data"));
    }
    let expected = [
        delegated.name(),
        "docker:111111111111",
        "pod:11111111-2222-3333-4444-555555555555",
    ];
    assert_eq!(names(&site.daemon.status()), expected);
    fail(&mut inside(&site, &docker, 0, &ctl, "reset"), 4);
    // A container whose cgroup has no telling name.
    let mut nested = site.command(Path::new("unshare"), "--pid --fork");
    fail(nested.arg(&ctl).arg("reset"), 4);
}

#[test]
fn a_running_client_follows_its_cgroup_into_a_tenant_and_out_again() {
    let Some(cgroup) = need_root().then(Cgroup::new).flatten() else {
        return;
    };
    let site = Site::start("dram = \"1M\"");
    let (daemon, file) = (&site.daemon, site.file("data", 20));
    let _reader = Forked::run(|| {
        cgroup.enter();
        become_user(NOBODY);
        let pause = |_: &u64| std::thread::sleep(std::time::Duration::from_millis(1));
        read_blocks(&daemon.client(""), &file, (0..20).cycle().inspect(pause));
    });
    let reads_as = |name: &str, direct: bool| {
        eventually(&format!("it reads as {name}, direct: {direct}"), || {
            site.ok("reset");
            std::thread::sleep(std::time::Duration::from_millis(30));
            let mut active = daemon.status().tenants;
            active.retain(|tenant| tenant.active);
            matches!(&active[..], [only] if only.name == name && only.counts.hits > 0 && (only.direct_hits > 0) == direct)
        });
    };
    reads_as(cgroup.name(), false);
    site.ok(&format!(
        "tenant add db cgroup={} direct=true",
        cgroup.name()
    ));
    reads_as("db", true);
    site.ok("tenant set db direct=false");
    reads_as("db", false);
    site.ok("tenant remove db");
    reads_as(cgroup.name(), false);
    eventually("the removed tenant is gone", || {
        names(&daemon.status()) == [cgroup.name()]
    });
}
