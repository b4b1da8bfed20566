//! Running part of a test in a process of its own.

use std::io::{PipeReader, Read, Write};
use std::os::fd::AsRawFd;
use std::panic::{self, AssertUnwindSafe};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Gid, Pid, Uid};

/// The user `nobody`.
pub const NOBODY: u32 = 65_534;

/// Makes a [`Forked`] child of root's another user, for good.
pub fn become_user(user: u32) {
    unistd::setgroups(&[]).unwrap();
    unistd::setgid(Gid::from_raw(user)).unwrap();
    unistd::setuid(Uid::from_raw(user)).unwrap();
}

/// A forked child, killed when dropped.
#[derive(Debug)]
pub struct Forked {
    pid: Option<Pid>,
    report: PipeReader,
}

impl Forked {
    /// Runs `body` in a child that has no descriptor of the parent's but the standard ones, so
    /// that it keeps no other test's files open.
    pub fn run(body: impl FnOnce()) -> Self {
        Self::fork(false, body)
    }

    /// Runs `body` in a child that has all the parent's descriptors.
    pub fn inheriting(body: impl FnOnce()) -> Self {
        Self::fork(true, body)
    }

    fn fork(inherit: bool, body: impl FnOnce()) -> Self {
        let (report, mut reporter) = std::io::pipe().unwrap();
        // SAFETY: the C library's allocator works in a child, and the tests take no other lock
        // that another thread could hold.
        if let ForkResult::Parent { child } = unsafe { unistd::fork() }.unwrap() {
            return Self {
                pid: Some(child),
                report,
            };
        }
        let own = reporter.as_raw_fd() as u32;
        if !inherit {
            // SAFETY: the child never drops what owns these descriptors, and `body` does not use it.
            unsafe {
                [
                    libc::close_range(3, own - 1, 0),
                    libc::close_range(own + 1, u32::MAX, 0),
                ]
            };
        }
        let failure = panic::catch_unwind(AssertUnwindSafe(body))
            .err()
            .map(|panic| {
                let text = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref().copied());
                reporter.write_all(
                    &text
                        .unwrap_or("a panic")
                        .bytes()
                        .take(2000)
                        .collect::<Vec<_>>(),
                )
            });
        // SAFETY: it ends the child without running the parent's destructors.
        unsafe { libc::_exit(failure.is_some().into()) }
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill(self.pid.unwrap(), signal).unwrap();
    }

    /// Waits until it has stopped itself with SIGSTOP, and fails if it ends instead.
    #[track_caller]
    pub fn wait_until_stopped(&self) {
        use nix::sys::wait::{Id, WaitPidFlag, waitid};
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        let status = waitid(Id::Pid(self.pid.unwrap()), flags).unwrap();
        if !matches!(status, WaitStatus::Stopped(..)) {
            self.fail(status);
        }
    }

    /// Waits for it, and fails if it did.
    #[track_caller]
    pub fn join(mut self) {
        let status = waitpid(self.pid.take().unwrap(), None).unwrap();
        if !matches!(status, WaitStatus::Exited(_, 0)) {
            self.fail(status);
        }
    }

    #[track_caller]
    fn fail(&self, status: WaitStatus) -> ! {
        // Another test's child may hold the pipe open, so do not wait for its end.
        nix::fcntl::fcntl(
            &self.report,
            nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK),
        )
        .unwrap();
        let mut report = Vec::new();
        let _ = (&self.report).read_to_end(&mut report);
        panic!(
            "a child ended with {status:?}: {}",
            String::from_utf8_lossy(&report)
        );
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        if let Some(pid) = self.pid {
            let _ = kill(pid, Signal::SIGKILL);
            let _ = waitpid(pid, None);
        }
    }
}
