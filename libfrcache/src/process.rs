//! What a client has in one process: its session, and the lanes that its threads share.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use frcache_wire::clock;

use crate::client::{Settings, Stats};
use crate::lane::Lane;
use crate::session::Session;
use crate::slots::{Guard, Slots};
use crate::sys::lock;

/// How soon a client looks again for a daemon that is not there.
const LOOK_AGAIN_NS: u64 = 20_000_000;

/// How soon it asks again for something that the daemon refused.
pub(crate) const ASK_AGAIN_NS: u64 = 1_000_000_000;

/// How a read was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Direct,
    Ring,
    Kernel,
}

/// A slot's lane, if it has one.
pub(crate) type LaneSlot<'a> = Guard<'a, Option<Box<Lane>>>;

pub(crate) struct Process {
    slots: Slots<Option<Box<Lane>>>,
    /// The session, or why there is none.
    link: Mutex<Result<Arc<Session>, String>>,
    /// No connection or lane is asked for before this time.
    retry_at_ns: AtomicU64,
    /// Reads that had no slot, by [`Way`].
    counts: [AtomicU64; 3],
}

impl Process {
    fn new() -> Self {
        Self {
            slots: Slots::new(),
            link: Mutex::new(Err("not connected yet".into())),
            retry_at_ns: AtomicU64::new(0),
            counts: Default::default(),
        }
    }

    /// Takes a slot for this thread, with a lane in it if there is a daemon.
    #[inline]
    pub fn slot(&self, settings: &Settings) -> Option<LaneSlot<'_>> {
        let mut slot = self.slots.take()?;
        if slot.as_ref().is_none_or(|lane| lane.session.is_abandoned()) {
            *slot = None;
            *slot = self.new_lane(settings, false).map(Box::new);
        }
        Some(slot)
    }

    #[cold]
    pub fn new_lane(&self, settings: &Settings, notify: bool) -> Option<Lane> {
        if clock::coarse_ns() < self.retry_at_ns.load(Ordering::Relaxed) {
            return None;
        }
        let session = self.session(settings)?;
        let lane = Lane::open(Arc::clone(&session), notify).ok();
        if lane.is_none() && !session.is_abandoned() {
            self.retry_at_ns
                .store(clock::coarse_ns() + ASK_AGAIN_NS, Ordering::Relaxed);
        }
        lane
    }

    /// The session, which is made if there is none and it is time to try.
    pub fn session(&self, settings: &Settings) -> Option<Arc<Session>> {
        let mut link = lock(&self.link);
        if link.as_ref().is_ok_and(|session| session.is_abandoned()) {
            *link = Err("the daemon died, stopped answering or hung up".into());
            // The lanes keep a dead daemon's memory mapped.
            self.slots.each_free().for_each(|mut slot| *slot = None);
        }
        if link.is_err() && clock::coarse_ns() >= self.retry_at_ns.load(Ordering::Relaxed) {
            let socket = settings.socket();
            *link = Session::connect(socket, settings)
                .map(Arc::new)
                .map_err(|error| {
                    let refused = matches!(
                        error.kind(),
                        io::ErrorKind::WouldBlock
                            | io::ErrorKind::PermissionDenied
                            | io::ErrorKind::InvalidData
                    );
                    self.retry_at_ns.store(
                        clock::coarse_ns() + if refused { ASK_AGAIN_NS } else { LOOK_AGAIN_NS },
                        Ordering::Relaxed,
                    );
                    format!("cannot use the daemon at {}: {error}", socket.display())
                });
        }
        link.as_ref().ok().cloned()
    }

    /// The session, or why there is none, with no attempt to connect.
    pub fn link(&self) -> Result<Arc<Session>, String> {
        lock(&self.link).clone()
    }

    pub fn count(&self, way: Way, reads: u64) {
        self.counts[way as usize].fetch_add(reads, Ordering::Relaxed);
    }

    pub fn stats(&self) -> Stats {
        let total = |way: Way| {
            self.counts[way as usize].load(Ordering::Relaxed) + self.slots.total(way as usize)
        };
        Stats {
            direct: total(Way::Direct),
            ring: total(Way::Ring),
            kernel: total(Way::Kernel),
        }
    }
}

/// A [`Process`] that a forked child does not inherit.
///
/// The pointer to it lies on a page that the kernel wipes in the child, which so starts afresh. The
/// parent's is leaked there: its mappings are gone, and its locks may be held by threads that are too.
pub(crate) struct PerProcess(NonNull<AtomicPtr<Process>>);

// SAFETY: it is a box of an atomic pointer to a `Process`, which is `Send` and `Sync`.
unsafe impl Send for PerProcess {}
// SAFETY: as for `Send`.
unsafe impl Sync for PerProcess {}

const _: fn(Process) = |process| drop(Box::new(process) as Box<dyn Send + Sync>);

impl PerProcess {
    pub fn new() -> Self {
        let layout = std::alloc::Layout::new::<AtomicPtr<Process>>();
        let (protection, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: a new page, whose zeros are a null pointer. The advice needs Linux 4.14, and
        // no daemon runs on anything older, so there is then no session to inherit.
        unsafe {
            let page = libc::mmap(ptr::null_mut(), layout.size(), protection, flags, -1, 0);
            if page == libc::MAP_FAILED {
                std::alloc::handle_alloc_error(layout);
            }
            libc::madvise(page, layout.size(), libc::MADV_WIPEONFORK);
            Self(NonNull::new_unchecked(page.cast()))
        }
    }

    #[inline]
    fn pointer(&self) -> &AtomicPtr<Process> {
        // SAFETY: the page lives as long as `self`.
        unsafe { self.0.as_ref() }
    }

    /// This process's, if it has used the client.
    #[inline]
    pub fn peek(&self) -> Option<&Process> {
        // SAFETY: a pointer on the page is from a box that only `drop` frees.
        unsafe { self.pointer().load(Ordering::Acquire).as_ref() }
    }

    #[inline]
    pub fn get(&self) -> &Process {
        self.peek().unwrap_or_else(|| self.create())
    }

    #[cold]
    fn create(&self) -> &Process {
        let fresh = Box::into_raw(Box::new(Process::new()));
        let raced = self.pointer().compare_exchange(
            ptr::null_mut(),
            fresh,
            Ordering::AcqRel,
            Ordering::Acquire,
        );
        // SAFETY: the winner is as in `peek`, and a loser was never shared.
        unsafe { &*raced.map_or_else(|winner| (drop(Box::from_raw(fresh)), winner).1, |_| fresh) }
    }
}

impl Drop for PerProcess {
    fn drop(&mut self) {
        let process = self.pointer().load(Ordering::Acquire);
        // SAFETY: nothing borrows `self` any more, and it owns both the box and the page.
        unsafe {
            if !process.is_null() {
                drop(Box::from_raw(process));
            }
            libc::munmap(self.0.as_ptr().cast(), size_of::<AtomicPtr<Process>>());
        }
    }
}
