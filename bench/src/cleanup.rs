//! Undoing what a run made, however the run ends: by returning, by a panic or by a signal.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::process::{self, ChildStdin, ChildStdout, Command, ExitStatus};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// How long a child has to end by itself, after SIGTERM.
const GRACE: Duration = Duration::from_secs(5);

/// What is still to be undone, oldest first. An action runs with this lock held, so that a signal
/// cannot end the process halfway through one.
static PENDING: Mutex<BTreeMap<u64, Box<dyn FnOnce() + Send>>> = Mutex::new(BTreeMap::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs its action when it is dropped, unless a signal has run it first.
#[derive(Debug)]
#[must_use]
pub struct Guard(u64);

/// Has `action` run once: when the guard is dropped, or at SIGINT, SIGTERM or SIGHUP, newest first.
///
/// The action must not make or drop a guard itself.
pub fn defer(action: impl FnOnce() + Send + 'static) -> Guard {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    watch_signals();
    let id = NEXT.fetch_add(1, Ordering::Relaxed);
    lock(&PENDING).insert(id, Box::new(action));
    Guard(id)
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut pending = lock(&PENDING);
        if let Some(action) = pending.remove(&self.0) {
            action();
        }
    }
}

fn watch_signals() {
    static WATCHER: Once = Once::new();
    WATCHER.call_once(|| {
        let mut signals = match Signals::new([SIGINT, SIGTERM, SIGHUP]) {
            Ok(signals) => signals,
            Err(error) => return eprintln!("frcache-bench: Ctrl-C will not clean up: {error}"),
        };
        std::thread::spawn(move || {
            let Some(signal) = signals.forever().next() else {
                return;
            };
            // The lock is never released: the other threads stop at their next guard.
            let mut pending = lock(&PENDING);
            while let Some((_, action)) = pending.pop_last() {
                action();
            }
            let _ = signal_hook::low_level::emulate_default_handler(signal);
            process::exit(128 + signal);
        });
    });
}

/// A child process that is ended when this is dropped, or at a signal.
#[derive(Debug)]
pub struct Child {
    /// The child's standard input, if it was piped.
    pub stdin: Option<ChildStdin>,
    /// The child's standard output, if it was piped.
    pub stdout: Option<ChildStdout>,
    pid: Pid,
    process: Arc<Mutex<process::Child>>,
    _guard: Guard,
}

/// Starts `command` in a process group of its own, out of the terminal's reach, so that at Ctrl-C
/// children end in order. Should we be killed outright, the kernel sends the child SIGTERM; it also
/// does when the calling thread ends, so call this from one that outlives the child.
pub fn spawn(command: &mut Command) -> Result<Child> {
    watch_signals();
    // SAFETY: the closure makes one system call and allocates nothing, as is required after fork.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)) };
    let mut child = (command.process_group(0).spawn())
        .with_context(|| format!("cannot start {}", command.get_program().display()))?;
    let (stdin, stdout) = (child.stdin.take(), child.stdout.take());
    let pid = Pid::from_raw(child.id().cast_signed());
    let process = Arc::new(Mutex::new(child));
    let shared = Arc::clone(&process);
    let _guard = defer(move || end(&mut lock(&shared), pid));
    Ok(Child {
        stdin,
        stdout,
        pid,
        process,
        _guard,
    })
}

fn end(child: &mut process::Child, pid: Pid) {
    // A child that has not been reaped keeps its id, so these signals can reach no other process.
    let mut running = || matches!(child.try_wait(), Ok(None));
    if running() {
        let _ = kill(pid, Signal::SIGTERM);
        let _ = kill(pid, Signal::SIGCONT);
    }
    let deadline = Instant::now() + GRACE;
    while running() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    let _ = child.kill();
    let _ = child.wait();
}

impl Child {
    /// The child's process id.
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// How the child ended, if it has.
    pub fn try_wait(&self) -> Result<Option<ExitStatus>> {
        Ok(lock(&self.process).try_wait()?)
    }

    /// Closes the child's standard input and waits for it to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        self.stdin = None;
        // Waiting without reaping leaves the lock free for a signal's clean-up meanwhile.
        let ended = WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        while self.try_wait()?.is_none() && waitid(Id::Pid(self.pid), ended) == Err(Errno::EINTR) {}
        Ok(lock(&self.process).wait()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_child_is_ended_and_reaped() {
        let child = spawn(Command::new("sleep").arg("600")).unwrap();
        let pid = child.pid();
        assert_eq!(kill(pid, None), Ok(()));
        drop(child);
        assert_eq!(kill(pid, None), Err(Errno::ESRCH));
    }

    #[test]
    fn waiting_gives_the_exit_status() {
        let mut child = spawn(Command::new("sh").args(["-c", "exit 3"])).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(3));
    }
}
