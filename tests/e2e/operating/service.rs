//! `frcached` as a process: its checks, its refusals, and what systemd sees of it.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};

use frcache_operator::Operator;
use frcache_tests::{PATIENCE, Scratch, artefact};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Site, fail, succeed};

/// A daemon that has told its service manager, here the test, that it is ready. It is killed when dropped.
pub struct Service {
    child: Child,
    manager: UnixDatagram,
}

impl Service {
    pub fn start(scratch: &Scratch, command: &mut Command) -> Self {
        let address = scratch.join("notify");
        let manager = UnixDatagram::bind(&address).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        let log = File::create(scratch.join("log")).unwrap();
        let stream = log
            .metadata()
            .map(|log| format!("{}:{}", log.dev(), log.ino()));
        command
            .env("NOTIFY_SOCKET", address)
            .env("JOURNAL_STREAM", stream.unwrap());
        let service = Self {
            child: command.stderr(log).spawn().unwrap(),
            manager,
        };
        assert_eq!(service.notice(), "READY=1");
        service
    }

    fn notice(&self) -> String {
        let mut notice = [0; 100];
        let len = self.manager.recv(&mut notice).unwrap();
        String::from_utf8_lossy(&notice[..len]).into_owned()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        // It may have stopped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn it_tells_systemd_each_state_and_logs_with_priorities() {
    let scratch = Scratch::new();
    let (config, socket) = (
        scratch.write("f.toml", "dram = \"2M\""),
        scratch.join("socket"),
    );
    let mut command = Command::new(artefact("frcached"));
    let mut service = Service::start(
        &scratch,
        command
            .arg("--config")
            .arg(config)
            .env("FRCACHE_SOCKET", &socket),
    );
    assert_eq!(
        Operator::connect(&socket)
            .unwrap()
            .status()
            .unwrap()
            .dram
            .bytes,
        2 << 20
    );

    scratch.write("f.toml", "drma = 1");
    service.signal(Signal::SIGHUP);
    assert_eq!(
        [service.notice(), service.notice()],
        ["RELOADING=1", "READY=1"]
    );
    service.signal(Signal::SIGTERM);
    assert_eq!(service.notice(), "STOPPING=1");
    assert!(service.child.wait().unwrap().success());
    assert!(!socket.exists());

    let log = fs::read_to_string(scratch.join("log")).unwrap();
    for start in [
        "<6>serving fairride on ",
        "<3>cannot reload for SIGHUP: ",
        "<6>stopping",
    ] {
        assert!(log.lines().any(|line| line.starts_with(start)), "{log}");
    }
}

#[test]
fn check_judges_a_file_without_touching_the_socket() {
    let site = Site::start("dram = \"1M\"");
    let frcached = |arguments| site.command(&artefact("frcached"), arguments);
    let verdict = succeed(&mut frcached(
        "--check --config frcache.toml --sharing MAX-MIN",
    ));
    assert_eq!(
        verdict,
        "frcache.toml is valid: 1 MiB of DRAM, max-min, 0 configured tenant(s)\n"
    );
    site.scratch.write("bad.toml", "\n\nsharng = \"opus\"");
    let error = fail(&mut frcached("--check --config bad.toml"), 2);
    assert_eq!(
        error,
        "frcached: bad.toml:3: unknown key \"sharng\"; did you mean \"sharing\"?\n"
    );
    assert_eq!(site.daemon.status().sharing, "fairride");
}

#[test]
fn what_keeps_it_from_starting_gets_one_line_and_a_status() {
    let site = Site::start("dram = \"1M\"");
    let port = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!(
        "--socket other --dram 1M --set metrics_listen={}",
        port.local_addr().unwrap()
    );
    for (arguments, status, reason) in [
        ("--drma 1G", 2, "--dram"),
        ("--dram lots", 2, "is not a size"),
        ("--dram 900T", 2, "over 90%"),
        ("--workers 0", 2, "from 1 to 16"),
        ("--config absent.toml", 2, "absent.toml: cannot read it"),
        ("--dram 1M", 1, "is in use"),
        ("--dram 1M --socket absent/socket", 1, "absent/socket"),
        (&taken, 1, "metrics_listen: cannot listen"),
    ] {
        let error = fail(&mut site.command(&artefact("frcached"), arguments), status);
        assert!(error.contains(reason), "{arguments}: {error}");
    }
}
