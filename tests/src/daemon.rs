//! A real `frcached`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use frcache::{Builder, Client};
use frcache_operator::{Operator, Status, TenantStatus};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Scratch, artefact, eventually};

/// A daemon on a socket that every user can reach. It is killed when dropped, and if the test has
/// failed its log is printed.
#[derive(Debug)]
pub struct Daemon {
    child: Option<Child>,
    program: PathBuf,
    user: Option<u32>,
    prepare: fn() -> std::io::Result<()>,
    /// Its flags, apart from the socket. A change counts from the next start.
    pub arguments: Vec<OsString>,
    socket: PathBuf,
    home: Scratch,
}

impl Daemon {
    /// Starts a daemon and waits until it serves. It has 16 MiB unless the flags or a configuration say otherwise.
    pub fn start(arguments: &[&str]) -> Self {
        Self::start_as(None, arguments)
    }

    /// The same, as another user. It needs root.
    pub fn start_as(user: Option<u32>, arguments: &[&str]) -> Self {
        Self::start_prepared(user, arguments, || Ok(()))
    }

    /// The same, with `prepare` run in the daemon's process first, to set its limits.
    pub fn start_prepared(
        user: Option<u32>,
        arguments: &[&str],
        prepare: fn() -> std::io::Result<()>,
    ) -> Self {
        let home = Scratch::new();
        let program = if user.is_some() {
            home.public_copy("frcached")
        } else {
            artefact("frcached")
        };
        std::os::unix::fs::chown(home.path(), user, None).unwrap();
        let sized = arguments
            .iter()
            .any(|flag| flag.starts_with("--dram") || flag.starts_with("--config"));
        let default: &[&str] = if sized { &[] } else { &["--dram", "16M"] };
        let arguments = arguments
            .iter()
            .chain(default)
            .map(OsString::from)
            .collect();
        let mut daemon = Self {
            child: None,
            program,
            user,
            prepare,
            arguments,
            socket: home.join("socket"),
            home,
        };
        daemon.restart();
        daemon
    }

    /// Kills it if it runs, starts it again on the same socket, and waits until it serves.
    pub fn restart(&mut self) {
        self.kill();
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.home.join("log"))
            .unwrap();
        let mut command = Command::new(&self.program);
        command
            .arg("--socket")
            .arg(&self.socket)
            .args(&self.arguments)
            .stderr(log);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        // SAFETY: the tests' preparations only make system calls.
        unsafe { command.pre_exec(self.prepare) };
        let child = self.child.insert(command.spawn().unwrap());
        eventually("the daemon serves", || {
            let exit = child.try_wait().unwrap();
            assert!(exit.is_none(), "the daemon did not start: {exit:?}");
            Operator::connect(&self.socket).is_ok()
        });
    }

    /// Kills it with SIGKILL, if it runs.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// Stops it with SIGTERM, and waits for it.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.child.take().unwrap().wait().unwrap()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the daemon runs").id()
    }

    /// Its socket.
    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// All that it has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home.join("log")).unwrap_or_default()).into_owned()
    }

    /// What its descriptors are of.
    pub fn descriptors(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap();
        entries
            .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
            .collect()
    }

    /// Its status.
    pub fn status(&self) -> Status {
        Operator::connect(&self.socket).unwrap().status().unwrap()
    }

    /// One tenant's status.
    #[track_caller]
    pub fn tenant(&self, name: &str) -> TenantStatus {
        self.status()
            .tenants
            .into_iter()
            .find(|tenant| tenant.name == name)
            .expect("the tenant is in the status")
    }

    /// A client in the making, for a tenant of this name.
    pub fn builder(&self, tenant: &str) -> Builder {
        Client::builder().socket(&self.socket).tenant(tenant)
    }

    /// A client that is connected and does not read ahead, so that its counts are exact.
    pub fn client(&self, tenant: &str) -> Client {
        let client = self.builder(tenant).read_ahead(false).connect();
        eventually("the client connects", || client.is_connected());
        client
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        }
    }
}
