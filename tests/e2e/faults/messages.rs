//! Clients that abuse the control socket.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use frcache_tests::{Forked, NOBODY, PATIENCE, become_user, eventually, need_root, random_bytes};
use frcache_wire::message::{Answer, Call, Hello, Part, Role};
use frcache_wire::request::Handle;

use super::Scene;
use super::raw::{Line, Raw};

fn framed(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

#[test]
fn a_bad_greeting_or_call_ends_its_connection_with_the_reason() {
    let scene = Scene::new(&[]);
    let mut future = Hello::new(Role::Client, "");
    future.version = 99;
    let long_name = Hello::new(Role::Client, &"x".repeat(256));
    for (bytes, reason) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "over the limit of 4096"),
        (framed(b"something else"), "the greeting is wrong"),
        (framed(&future.encode()), "speaks version 99"),
        (framed(&long_name.encode()), "at most 255 bytes"),
        (
            framed(&Hello::new(Role::Notice, "").encode()),
            "without its descriptor",
        ),
    ] {
        let line = Line::dial(&scene.daemon);
        line.put(&bytes, &[]).unwrap();
        line.assert_ended();
        scene.assert_logged(reason);
    }
    for (bytes, reason) in [
        (framed(&[200]), "not frcache's protocol: an unknown call"),
        (framed(&[4, 0]), "not frcache's protocol: a message is cut"),
        (vec![0xFF; 4], "a message of 4294967295 bytes"),
    ] {
        let raw = Raw::connect(&scene.daemon, "bad").unwrap();
        raw.line.put(&bytes, &[]).unwrap();
        raw.line.assert_ended();
        scene.assert_logged(&format!("\"bad\": {reason}"));
    }
    scene.assert_serves_a_newcomer();
}

#[test]
fn any_message_with_any_descriptors_leaves_nothing_behind() {
    let scene = Scene::new(&[]);
    let before = scene.daemon.descriptors().len();
    let (file, (socket, _)) = (
        File::open(&scene.path).unwrap(),
        UnixStream::pair().unwrap(),
    );
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let raw = Raw::connect(&scene.daemon, "bad").unwrap();
        let own = raw.line.0.0.as_fd();
        let kinds = [file.as_fd(), socket.as_fd(), own, raw.handed[0].as_fd()];
        for _ in 0..20 {
            let mut message = vec![random.u8(1..=7), random.u8(..3), 0, 0, 0, 1, 1];
            if random.u8(..20) == 0 {
                message = random_bytes(random.u64(..), random.usize(..9));
            }
            let count = [0, 1, 1, 2, 64][random.usize(..5)];
            let descriptors: Vec<_> = (0..count).map(|_| kinds[random.usize(..4)]).collect();
            let channel = &raw.line.0;
            if (channel
                .send(&message, &descriptors)
                .and_then(|()| channel.receive(4096)))
            .is_err()
            {
                break;
            }
        }
    }
    scene.assert_descriptors_fall_to(before);
    scene.assert_serves();
    scene.assert_serves_a_newcomer();
}

#[test]
fn what_is_not_a_file_is_refused_and_the_client_goes_on() {
    let scene = Scene::new(&[]);
    let raw = Raw::connect(&scene.daemon, "bad").unwrap();
    let named =
        ["/", "/dev/null", "/proc/self/status"].map(|path| File::open(path).unwrap().into());
    let unnamed: [OwnedFd; 3] = [
        std::io::pipe().unwrap().0.into(),
        raw.line.0.0.try_clone().unwrap().into(),
        raw.part(Part::Doorbell(0)).try_clone().unwrap().into(),
    ];
    for descriptor in named.into_iter().chain(unnamed) {
        let reason = raw.open(descriptor).unwrap_err();
        assert!(
            reason.starts_with("it is neither") || reason.contains("made up"),
            "{reason}"
        );
    }
    for call in [Call::Open, Call::Close(Handle(0)), Call::CloseLane(1)] {
        assert!(matches!(raw.call(call), Answer::Refused { .. }));
    }
    assert_eq!(raw.open(File::open(&scene.path).unwrap()), Ok(Handle(0)));
}

#[test]
fn a_peer_that_stalls_drips_its_greeting_or_reads_no_answers_is_ended() {
    let scene = Scene::new(&[]);
    let [silent, halfway, dripping] = [(); 3].map(|()| Line::dial(&scene.daemon));
    halfway.put(&[20, 0, 0, 0, b'f'], &[]).unwrap();
    let deaf = Raw::connect(&scene.daemon, "deaf").unwrap();
    let calls = framed(&Call::CloseLane(7).encode()).repeat(4000);
    deaf.line.put(&calls, &[]).unwrap();

    dripping.put(&4096_u32.to_le_bytes(), &[]).unwrap();
    let start = Instant::now();
    while dripping.put(&[0], &[]).is_ok() {
        assert!(
            start.elapsed() < PATIENCE,
            "a greeting can be dripped for ever"
        );
        scene.assert_serves();
        std::thread::sleep(Duration::from_millis(200));
    }
    silent.assert_ended();
    halfway.assert_ended();
    scene.assert_logged("did not finish its greeting in 5 s");
    scene.assert_logged("\"deaf\": it does not read its answers");
}

#[test]
fn an_unfinished_message_parks_at_most_one_descriptor_in_the_daemon() {
    if !need_root() {
        return;
    }
    let scene = Scene::new(&[]);
    let parked = scene.scratch.write("parked", "");
    let child = Forked::run(|| {
        become_user(NOBODY);
        let (greeting, operator) = (Line::dial(&scene.daemon), Line::dial(&scene.daemon));
        operator.ask(&Hello::new(Role::Operator, "").encode(), &[]);
        let (client, file) = (
            Raw::connect(&scene.daemon, "").unwrap(),
            File::open(&parked).unwrap(),
        );
        for line in [&greeting, &operator, &client.line] {
            for part in [
                (&[99, 0, 0, 0][..], &[file.as_raw_fd(); 60][..]),
                (&[0], &[]),
            ] {
                line.put(part.0, part.1).unwrap();
                eventually("the daemon has taken it", || {
                    let mut unread = 0;
                    // SAFETY: the request stores one integer.
                    unsafe { libc::ioctl(line.0.0.as_raw_fd(), libc::TIOCOUTQ, &mut unread) };
                    unread == 0
                });
            }
        }
        nix::sys::signal::raise(nix::sys::signal::SIGSTOP).unwrap();
    });
    child.wait_until_stopped();
    let held = scene.daemon.descriptors();
    let count = held.iter().filter(|&path| *path == parked).count();
    assert!((1..=3).contains(&count), "{count} are parked");
}
