//! Starting with no set-up, and refusing to start with one clear line.

use std::os::unix::process::CommandExt;
use std::process::Command;

use frcache_operator::Operator;
use frcache_tests::{
    Daemon, Forked, NOBODY, Scratch, artefact, become_user, eventually, need_root,
};

use super::{BLOCK, check_all};

#[test]
fn it_refuses_with_one_line_that_names_the_cause() {
    let scratch = Scratch::new();
    let running = Daemon::start(&[]);
    let text = |path: &std::path::Path| path.to_str().unwrap().to_owned();
    let (socket, precious) = (
        text(&scratch.join("socket")),
        text(&scratch.write("precious", "data")),
    );
    let cases = [
        (
            ["--socket", &text(running.socket()), "--dram", "4M"],
            "is in use",
        ),
        (["--socket", &precious, "--dram", "4M"], "is not a socket"),
        (
            [
                "--socket",
                &text(&scratch.join("none/socket")),
                "--dram",
                "4M",
            ],
            "No such file or directory",
        ),
        (
            ["--socket", &format!("/{}", "x".repeat(120)), "--dram", "4M"],
            "107",
        ),
        (["--socket", &socket, "--dram", "900T"], "memory"),
        (["--socket", &socket, "--dram", "lots"], "lots"),
        (["--socket", &socket, "--sharing", "kindness"], "kindness"),
        (["--socket", &socket, "--workers", "0"], "workers"),
        (
            [
                "--socket",
                &socket,
                "--config",
                &text(&scratch.join("missing.toml")),
            ],
            "missing.toml",
        ),
        (["--socket", &socket, "--frobnicate", "1"], "frobnicate"),
    ];
    for (flags, cause) in &cases {
        let output = Command::new(artefact("frcached"))
            .args(flags)
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            matches!(output.status.code(), Some(1 | 2))
                && said.lines().count() == 1
                && said.contains(cause),
            "{flags:?}: {said}"
        );
    }
    assert_eq!(std::fs::read(precious).unwrap(), b"data");
    assert!(running.client("t").is_connected());
}

#[test]
fn an_ordinary_user_starts_it_with_no_arguments_and_its_clients_find_it() {
    if !need_root() {
        return;
    }
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 9 * BLOCK);
    let runtime = scratch.join("run");
    std::fs::create_dir(&runtime)
        .and_then(|()| std::os::unix::fs::chown(&runtime, Some(NOBODY), None))
        .unwrap();
    let program = scratch.public_copy("frcached");
    Forked::run(|| {
        become_user(NOBODY);
        // SAFETY: a forked child has one thread.
        unsafe {
            std::env::set_var("XDG_RUNTIME_DIR", &runtime);
            std::env::remove_var("FRCACHE_SOCKET");
        }
        let mut command = Command::new(&program);
        // SAFETY: the closure makes one system call.
        unsafe {
            command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?))
        };
        let mut daemon = command.stderr(std::process::Stdio::null()).spawn().unwrap();
        let socket = runtime.join("frcache/frcache.sock");
        eventually("it serves", || Operator::connect(&socket).is_ok());
        let client = frcache::Client::connect();
        (0..2).for_each(|_| check_all(&client.open(&path).unwrap(), &bytes));
        assert_eq!((client.stats().ring, client.stats().direct), (1, 1));
        let status = Operator::connect(&socket).unwrap().status().unwrap();
        assert!(
            status.dram.bytes >= 16 << 20 && status.workers[0].cpu.is_some(),
            "{status:?}"
        );
        daemon.kill().and_then(|()| daemon.wait()).unwrap();
    })
    .join();
}

#[test]
fn it_gets_huge_pages_and_io_uring_unless_told_not_to() {
    let fast = Daemon::start(&[]);
    let status = fast.status();
    if status.dram.huge_bytes == 0 || !status.workers[0].io_uring {
        assert!(
            fast.log().contains("no huge pages")
                || fast.log().contains("io_uring is not available")
        );
        return frcache_tests::skip("this kernel has no huge pages or no io_uring to give");
    }
    let plain = Daemon::start(&["--set", "io_uring=false", "--set", "huge_pages=false"]).status();
    assert_eq!(
        (
            plain.dram.huge_bytes,
            plain.dram.pages.as_str(),
            plain.workers[0].io_uring
        ),
        (0, "small", false)
    );
}
