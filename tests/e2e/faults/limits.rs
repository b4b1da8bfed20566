//! Clients that ask for more and more.

use std::fs::File;
use std::time::{Duration, Instant};

use frcache_tests::{Daemon, Forked, NOBODY, become_user, eventually, need_root};
use frcache_wire::message::{Answer, Call, Hello, Role};
use frcache_wire::request::Handle;
use nix::sys::resource::{Resource, setrlimit};

use super::Scene;
use super::raw::{Line, Raw};

/// A daemon that may have 256 descriptors, of which a tenant gets 192 and all tenants 224.
fn cramped() -> Scene {
    Scene::around(Daemon::start_prepared(None, &[], || {
        Ok(setrlimit(Resource::RLIMIT_NOFILE, 256, 256)?)
    }))
}

/// Takes until it is refused, and gives what it got and the reason.
#[track_caller]
fn exhaust<T>(most: usize, mut take: impl FnMut(usize) -> Result<T, String>) -> (Vec<T>, String) {
    let mut taken = Vec::new();
    while taken.len() <= most {
        match take(taken.len()) {
            Ok(one) => taken.push(one),
            Err(reason) => return (taken, reason),
        }
    }
    panic!("it got more than {most}");
}

#[test]
fn a_tenant_that_opens_files_without_end_is_limited_and_leaves_room_for_others() {
    let scene = cramped();
    let before = scene.daemon.descriptors().len();
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let open =
        |number| raw.open(File::open(scene.scratch.write(&format!("{number}"), "")).unwrap());
    let (handles, reason) = exhaust(192, open);
    assert!(handles.len() > 180, "{reason}");
    scene.assert_logged("the limit of 192 of the daemon's descriptors for a tenant");
    scene.assert_serves_a_newcomer();

    assert_eq!(raw.call(Call::Close(handles[0])), Answer::Done);
    assert_eq!(open(999), Ok(Handle(0).successor()));
    drop(raw);
    scene.assert_descriptors_fall_to(before);
}

#[test]
fn tenants_that_connect_without_end_leave_the_daemon_its_clients_and_its_operator() {
    let scene = cramped();
    let before = scene.daemon.descriptors().len();
    let connect = |tenant| Raw::connect(&scene.daemon, tenant).map(|raw| raw.line);
    let (first, reason) = exhaust(96, |_| connect("bad"));
    assert!(reason.contains("descriptors for a tenant"), "{reason}");
    scene.assert_serves_a_newcomer();

    let (second, reason) = exhaust(96, |_| connect("worse"));
    assert!(reason.contains("descriptors for all tenants"), "{reason}");
    scene.assert_logged(&reason);
    assert_eq!(scene.daemon.tenant("bad").clients, first.len() as u64);
    scene.assert_serves();
    drop((first, second));
    scene.assert_descriptors_fall_to(before);
    scene.assert_serves_a_newcomer();
}

#[test]
fn lanes_are_limited_for_a_connection_for_a_tenant_and_for_all() {
    let scene = Scene::new(&[]);
    let mut held = Vec::new();
    let mut fill = |tenant| {
        let raw = Raw::connect(&scene.daemon, tenant).unwrap();
        let (_, reason) = exhaust(1024, |_| match raw.call(Call::OpenLane { notify: false }) {
            Answer::Lane(number) => Ok(number),
            other => Err(other.into_error().to_string()),
        });
        held.push(raw);
        reason
    };
    for _ in 0..8 {
        assert!(fill("bad").contains("1024 lanes for a connection"));
    }
    assert!(fill("bad").contains("8192 lanes for a tenant"));
    scene.assert_serves_a_newcomer();
    let last = (0..8).map(|_| fill("worse")).reduce(|_, later| later);
    assert!(last.unwrap().contains("16384 lanes for all tenants"));
    scene.assert_logged("lanes for all tenants");
    scene.assert_serves();
}

#[test]
fn connections_that_are_no_clients_are_limited_for_a_user_and_for_all_but_root() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&[]);
    let hog = |user, limit| {
        let child = Forked::run(|| {
            become_user(user);
            let (_lines, reason) = exhaust(256, |_| {
                let line = Line::dial(&scene.daemon);
                match line.ask(&Hello::new(Role::Operator, "").encode(), &[]).0 {
                    Answer::Done => Ok(line),
                    other => Err(other.into_error().to_string()),
                }
            });
            assert!(reason.contains(limit), "{reason}");
            nix::sys::signal::raise(nix::sys::signal::SIGSTOP).unwrap();
        });
        child.wait_until_stopped();
        child
    };
    let hogs = [61_001, 61_002, 61_003, 61_004].map(|user| hog(user, "256 connections of a user"));
    scene.assert_logged("refusing user 61001");
    hog(NOBODY, "1024 connections of all users");
    scene.assert_serves_a_newcomer();
    drop(hogs);
    Forked::run(|| {
        become_user(NOBODY);
        eventually("it is let in", || Raw::connect(&scene.daemon, "").is_ok());
    })
    .join();
}

#[test]
fn a_tenant_cannot_keep_the_workers_reordering_its_blocks() {
    let scene = Scene::new(&[]);
    let raws = [(); 2].map(|()| Raw::connect(&scene.daemon, "bad").unwrap());
    let start = Instant::now();
    for _ in 0..20 {
        for (raw, policy) in raws.iter().zip(["lfu", "slru"]) {
            assert_eq!(raw.call(Call::SetReplacement(policy.into())), Answer::Done);
        }
    }
    assert!(start.elapsed() >= 39 * Duration::from_millis(10));
    assert_eq!(scene.daemon.tenant("bad").replacement, "slru");
}
