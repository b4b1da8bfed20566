//! The host without io_uring: a thread for each read in flight, kept for the next.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use frcache_wire::clock;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;

use super::{Bells, Event, Host};
use crate::files::Origin;

/// How often a busy worker asks the kernel about its bells.
const BELLS_EVERY_NS: u64 = 5_000;

/// The number of the bell that the threads ring, which is far from any of the worker's.
const FINISHED: u64 = 1 << 63;

struct Job {
    token: usize,
    origin: Arc<Origin>,
    offset: u64,
    parts: *const [libc::iovec],
}

// SAFETY: the caller of `Host::read` leaves the parts to the job until it is reported.
unsafe impl Send for Job {}

pub(super) struct Threads {
    bells: Bells,
    bells_due_ns: u64,
    jobs: (Sender<Job>, Receiver<Job>),
    results: (Sender<Event>, Receiver<Event>),
    finished: Arc<EventFd>,
    /// Where the threads may run, which is not just on the worker's core.
    cores: CpuSet,
    threads: usize,
    in_flight: usize,
}

impl Threads {
    pub fn new(bells: Bells) -> io::Result<Self> {
        let finished = Arc::new(EventFd::from_flags(
            EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
        )?);
        bells.watch(finished.as_fd(), FINISHED)?;
        let mut host = Self {
            bells,
            bells_due_ns: 0,
            jobs: crossbeam_channel::unbounded(),
            results: crossbeam_channel::unbounded(),
            finished,
            cores: sched_getaffinity(Pid::this())?,
            threads: 0,
            in_flight: 0,
        };
        host.add_thread()?;
        Ok(host)
    }

    fn add_thread(&mut self) -> io::Result<()> {
        let (jobs, results) = (self.jobs.1.clone(), self.results.0.clone());
        let (finished, cores) = (Arc::clone(&self.finished), self.cores);
        thread::Builder::new()
            .name("frcache-read".into())
            .stack_size(128 << 10)
            .spawn(move || {
                let _ = sched_setaffinity(Pid::from_raw(0), &cores);
                for Job {
                    token,
                    origin,
                    offset,
                    parts,
                } in jobs
                {
                    // SAFETY: the parts and their memory are this job's until it is reported.
                    let read = unsafe {
                        libc::preadv(
                            origin.as_fd().as_raw_fd(),
                            parts.cast(),
                            parts.len() as i32,
                            offset as i64,
                        )
                    };
                    let result = usize::try_from(read).map_err(|_| io::Error::last_os_error());
                    drop(origin);
                    // Neither fails while there is a worker to tell.
                    let _ = results.send(Event::Read(token, result));
                    let _ = finished.write(1);
                }
            })?;
        self.threads += 1;
        Ok(())
    }
}

impl Host for Threads {
    fn now_ns(&self) -> u64 {
        clock::now_ns()
    }

    unsafe fn read(
        &mut self,
        token: usize,
        origin: &Arc<Origin>,
        offset: u64,
        parts: &[libc::iovec],
    ) {
        self.in_flight += 1;
        if self.in_flight > self.threads {
            // With no new thread to be had, the read waits for an old one.
            let _ = self.add_thread();
        }
        let job = Job {
            token,
            origin: Arc::clone(origin),
            offset,
            parts,
        };
        self.jobs.0.send(job).expect("the host holds a receiver");
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        let now_ns = clock::now_ns();
        if now_ns >= self.bells_due_ns {
            self.bells_due_ns = now_ns + BELLS_EVERY_NS;
            self.bells.collect(events);
            events.retain(|event| !matches!(event, Event::Bell(FINISHED)));
        }
        events.extend(self.results.1.try_iter().inspect(|_| self.in_flight -= 1));
    }

    fn sleep(&mut self, timeout_ns: Option<u64>) {
        let timeout = timeout_ns.map(|span| Duration::from_nanos(span).into());
        // It ends by a bell, the timeout or a signal, and the caller looks round after each.
        let _ = ppoll(
            &mut [PollFd::new(self.bells.as_fd(), PollFlags::POLLIN)],
            timeout,
            None,
        );
        self.bells_due_ns = 0;
    }

    fn watch(&mut self, fd: BorrowedFd<'_>, number: u64) -> io::Result<()> {
        self.bells.watch(fd, number)
    }

    fn unwatch(&mut self, fd: BorrowedFd<'_>) {
        self.bells.unwatch(fd);
    }

    fn name(&self) -> &'static str {
        "threads"
    }
}
