//! The fallback: `pread` and `pwrite` on a few helper threads, so that the worker never blocks.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::tracker::{Driver, Outcome, Piece};
use crate::{DEPTH, Fault, Op, Wake};

const THREADS: usize = 4;

struct Lists {
    waiting: VecDeque<Piece>,
    ended: Vec<Outcome>,
    closing: bool,
}

struct Shared {
    file: Arc<File>,
    lists: Mutex<Lists>,
    work: Condvar,
    /// Set, and `event` readable, exactly while `ended` is not empty. Both change under the lock.
    ready: AtomicBool,
    event: EventFd,
}

pub(crate) struct SyncDriver {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl SyncDriver {
    pub fn new(file: Arc<File>) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            file,
            lists: Mutex::new(Lists {
                waiting: VecDeque::with_capacity(DEPTH),
                ended: Vec::with_capacity(DEPTH),
                closing: false,
            }),
            work: Condvar::new(),
            ready: AtomicBool::new(false),
            event: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        });
        let mut driver = Self {
            shared,
            threads: Vec::new(),
        };
        for _ in 0..THREADS {
            let shared = Arc::clone(&driver.shared);
            let thread = thread::Builder::new().name("flash-sync".into());
            driver.threads.push(thread.spawn(move || shared.serve())?);
        }
        Ok(driver)
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Lists> {
        self.lists.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self) {
        let mut lists = self.lock();
        while !lists.closing {
            let Some(piece) = lists.waiting.pop_front() else {
                lists = self
                    .work
                    .wait(lists)
                    .unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(lists);
            let moved = self.transfer(piece);
            lists = self.lock();
            lists.ended.push((piece.slot, moved));
            if !self.ready.swap(true, Ordering::Relaxed) {
                // The counter is 0, so adding to it cannot fail.
                _ = self.event.write(1);
            }
        }
    }

    fn transfer(
        &self,
        Piece {
            op,
            offset,
            address,
            len,
            ..
        }: Piece,
    ) -> Result<usize, Fault> {
        let (fd, offset) = (self.file.as_raw_fd(), offset as libc::off_t);
        loop {
            // SAFETY: `start` was lent the piece's memory until its outcome is reported.
            let moved = unsafe {
                match op {
                    Op::Read => libc::pread(fd, address as *mut _, len, offset),
                    Op::Write => libc::pwrite(fd, address as *const _, len, offset),
                    Op::Flush => libc::fdatasync(fd) as isize,
                }
            };
            match usize::try_from(moved).map_err(|_| io::Error::last_os_error()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                moved => return Ok(moved?),
            }
        }
    }
}

impl Driver for SyncDriver {
    unsafe fn start(&mut self, piece: Piece) {
        self.shared.lock().waiting.push_back(piece);
        self.shared.work.notify_one();
    }

    fn kick(&mut self) {}

    fn reap(&mut self, outcomes: &mut Vec<Outcome>) {
        if self.shared.ready.load(Ordering::Relaxed) {
            let mut lists = self.shared.lock();
            outcomes.append(&mut lists.ended);
            self.shared.ready.store(false, Ordering::Relaxed);
            // The counter is 1, so taking it cannot fail.
            _ = self.shared.event.read();
        }
    }

    fn wake(&self) -> Wake<'_> {
        Wake::Readable(self.shared.event.as_fd())
    }

    fn description(&self) -> &str {
        "helper threads"
    }
}

impl Drop for SyncDriver {
    fn drop(&mut self) {
        self.shared.lock().closing = true;
        self.shared.work.notify_all();
        for thread in self.threads.drain(..) {
            _ = thread.join();
        }
    }
}
