//! The host with io_uring, on which polling costs no system call.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use frcache_wire::clock;
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode};

use super::{Bells, Event, Host, MAX_READS};
use crate::files::Origin;

/// The token of the poll on the bells.
const BELLS: u64 = u64::MAX;

pub(super) struct Uring {
    ring: IoUring,
    bells: Bells,
    polling_bells: bool,
}

impl Uring {
    pub fn new(bells: Bells) -> io::Result<Self> {
        // There is room for every read and the poll, so neither queue can overflow.
        let entries = 2 * MAX_READS as u32;
        // Deferred completions (Linux 6.1) do not interrupt a worker that is serving hits.
        let ring = (IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(entries))
        .or_else(|_| IoUring::new(entries))?;
        if !ring.params().is_feature_ext_arg() {
            return Err(io::Error::other("the kernel is older than Linux 5.11"));
        }
        // Reads that block each take a kernel thread, and a hung origin must not get them all.
        let _ = ring
            .submitter()
            .register_iowq_max_workers(&mut [MAX_READS as u32, 0]);
        Ok(Self {
            ring,
            bells,
            polling_bells: false,
        })
    }

    /// # Safety
    ///
    /// What the entry points to must outlive its completion.
    unsafe fn push(&mut self, entry: &io_uring::squeue::Entry) {
        // SAFETY: the caller's promise.
        unsafe { self.ring.submission().push(entry) }
            .expect("the queue has room for all that can be in flight");
    }

    fn poll_bells(&mut self) {
        if !std::mem::replace(&mut self.polling_bells, true) {
            let poll =
                opcode::PollAdd::new(Fd(self.bells.as_fd().as_raw_fd()), libc::POLLIN as u32);
            // SAFETY: a poll points to nothing.
            unsafe { self.push(&poll.build().user_data(BELLS)) };
        }
    }
}

impl Host for Uring {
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
        let fd = Fd(origin.as_fd().as_raw_fd());
        let entry = match parts {
            [part] => opcode::Read::new(fd, part.iov_base.cast(), part.iov_len as u32)
                .offset(offset)
                .build(),
            _ => opcode::Readv::new(fd, parts.as_ptr(), parts.len() as u32)
                .offset(offset)
                .build(),
        };
        let entry = if origin.may_block() {
            entry.flags(io_uring::squeue::Flags::ASYNC)
        } else {
            entry
        };
        // SAFETY: the caller keeps the parts and their memory until the completion.
        unsafe { self.push(&entry.user_data(token as u64)) };
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        self.poll_bells();
        let queue = self.ring.submission();
        let (queued, finished) = (queue.len(), queue.taskrun());
        drop(queue);
        if queued > 0 || finished {
            // SAFETY: no argument is passed. Whatever a failure leaves queued goes with the next call.
            let _ = unsafe {
                self.ring.submitter().enter::<()>(
                    queued as u32,
                    0,
                    EnterFlags::GETEVENTS.bits(),
                    None,
                )
            };
        }
        for completion in self.ring.completion() {
            if completion.user_data() == BELLS {
                self.polling_bells = false;
                self.bells.collect(events);
            } else {
                let result = usize::try_from(completion.result())
                    .map_err(|_| io::Error::from_raw_os_error(-completion.result()));
                events.push(Event::Read(completion.user_data() as usize, result));
            }
        }
    }

    fn sleep(&mut self, timeout_ns: Option<u64>) {
        self.poll_bells();
        let timeout = timeout_ns.map(|span| Timespec::from(Duration::from_nanos(span)));
        let arguments = timeout
            .iter()
            .fold(SubmitArgs::new(), |arguments, timeout| {
                arguments.timespec(timeout)
            });
        // It ends by a completion, the timeout or a signal, and the caller looks round after each.
        let _ = self.ring.submitter().submit_with_args(1, &arguments);
    }

    fn watch(&mut self, fd: BorrowedFd<'_>, number: u64) -> io::Result<()> {
        self.bells.watch(fd, number)
    }

    fn unwatch(&mut self, fd: BorrowedFd<'_>) {
        self.bells.unwatch(fd);
    }

    fn name(&self) -> &'static str {
        "io_uring"
    }
}
