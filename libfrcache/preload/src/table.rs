//! What is known of each descriptor.
//!
//! A slot's generation rises whenever its number may have come to mean another file, and whatever
//! was learned under an older generation is void. Forgetting is thus one atomic addition.

use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crate::inode::{Inode, Marks};
use crate::inside::{Inside, keeping_errno};
use crate::process;
use crate::tracked::Tracked;

/// Descriptors from this one up are left to the kernel. Untouched slots take no memory.
const LIMIT: usize = 1 << 16;

/// How long to wait for a call that another thread is making on a descriptor being closed.
const PATIENCE: Duration = Duration::from_secs(2);

static SLOTS: [Slot; LIMIT] = [const { Slot::new() }; LIMIT];

/// No slot above this one has anything in it.
static HIGHEST: AtomicI32 = AtomicI32::new(0);

/// Stands for a stream on something other than a regular file.
static NO_FILE: Marks = Marks::new();

#[repr(align(64))]
struct Slot {
    generation: AtomicU32,
    /// One more than the generation in which the descriptor was found to be none of our business.
    foreign: AtomicU32,
    /// A reader-writer lock on `tracked` that, unlike a real one, can be reset after `fork`.
    users: AtomicU32,
    tracked: AtomicPtr<Entry>,
    /// The file's marks, if a stdio stream may write through this descriptor.
    stream: AtomicPtr<Marks>,
}

struct Entry {
    generation: u32,
    file: Tracked,
}

/// What came of looking for a descriptor's file.
pub enum Found<T> {
    /// It is cached, and this came of the work.
    Cached(T),
    /// It is not cached.
    Foreign,
    /// There is no telling at present.
    Unknown,
}

fn slot(fd: RawFd) -> Option<&'static Slot> {
    SLOTS.get(usize::try_from(fd).ok()?)
}

/// Does `work` on the file that `fd` is open on, if it is cached.
#[inline]
pub fn with<T>(fd: RawFd, work: impl FnOnce(&Tracked) -> T) -> Found<T> {
    let Some(slot) = slot(fd) else {
        return Found::Unknown;
    };
    if slot.is_foreign() {
        return Found::Foreign;
    }
    let found = Inside::run(|inside| {
        loop {
            if let Some(user) = slot.share(inside)
                && let Some(file) = user.file()
            {
                return Found::Cached(work(file));
            }
            if !slot.learn(fd, inside) {
                return Found::Unknown;
            }
            if slot.is_foreign() {
                return Found::Foreign;
            }
        }
    });
    found.unwrap_or(Found::Unknown)
}

/// Voids what is known of `fd`.
pub fn forget(fd: RawFd) {
    if let Some(slot) = slot(fd) {
        slot.generation.fetch_add(1, SeqCst);
    }
}

/// Called before `fd` is closed. It waits for calls in progress, whose bytes would otherwise go to
/// the next file that gets the number, and into the cache under this one's name.
pub fn retire(fd: RawFd) {
    forget(fd);
    if let Some(slot) = slot(fd)
        && !slot.tracked.load(SeqCst).is_null()
        && process::own().is_some()
    {
        Inside::run(|inside| slot.lock(inside).clear());
    }
}

/// Makes a `call` that puts another file in the place of `fd`, while other threads' calls on it
/// wait. `None` if they cannot be made to, and then there was no call.
pub fn replace<T>(fd: RawFd, call: impl FnOnce() -> T) -> Option<T> {
    let slot = process::own().and(slot(fd))?;
    HIGHEST.fetch_max(fd, SeqCst);
    Inside::run(|inside| {
        let locked = slot.lock(inside);
        forget(fd);
        locked.clear();
        call()
    })
}

/// Called after `fd` has been opened, closed or replaced.
pub fn renew(fd: RawFd) {
    forget(fd);
    let standard = fd == libc::STDOUT_FILENO || fd == libc::STDERR_FILENO;
    if standard || slot(fd).is_some_and(|slot| !slot.stream.load(SeqCst).is_null()) {
        open_stream(fd);
    }
}

/// Notes that a stdio stream may write through `fd`, which libc does without calling us.
pub fn open_stream(fd: RawFd) {
    if process::own().is_some() || !process::has_started() {
        let marks = keeping_errno(|| Inode::of(fd)).map_or(&NO_FILE, |(inode, _)| inode.marks());
        marks.open_stream();
        if let Some(previous) = swap_stream(fd, Some(marks)) {
            previous.close_stream();
        }
    }
}

/// Forgets the stream on `fd`, and returns the marks that it must be closed on.
pub fn take_stream(fd: RawFd) -> Option<&'static Marks> {
    swap_stream(fd, None)
}

fn swap_stream(fd: RawFd, marks: Option<&'static Marks>) -> Option<&'static Marks> {
    let slot = slot(fd)?;
    HIGHEST.fetch_max(fd, SeqCst);
    let marks = marks.map_or(null_mut(), |marks| std::ptr::from_ref(marks).cast_mut());
    // SAFETY: it is null, or was made from a static reference just as above.
    unsafe { slot.stream.swap(marks, SeqCst).as_ref() }
}

/// The descriptors from `first` to `last` of which something may be known.
pub fn known(first: RawFd, last: RawFd) -> RangeInclusive<RawFd> {
    first..=last.min(HIGHEST.load(SeqCst))
}

/// Releases the locks of the threads that a `fork` left behind.
pub fn unlock_after_fork() {
    for slot in known(0, RawFd::MAX).filter_map(slot) {
        // A store would copy every page of the table.
        if slot.users.load(SeqCst) != 0 {
            slot.users.store(0, SeqCst);
        }
    }
}

impl Slot {
    const LOCKED: u32 = 1 << 31;

    const fn new() -> Self {
        Self {
            generation: AtomicU32::new(0),
            foreign: AtomicU32::new(0),
            users: AtomicU32::new(0),
            tracked: AtomicPtr::new(null_mut()),
            stream: AtomicPtr::new(null_mut()),
        }
    }

    #[inline]
    fn is_foreign(&self) -> bool {
        self.foreign.load(SeqCst) == self.generation.load(SeqCst).wrapping_add(1)
    }

    #[inline]
    fn share(&self, _: &Inside) -> Option<User<'_>> {
        if self.tracked.load(SeqCst).is_null() {
            return None;
        }
        let before = self.users.fetch_add(1, SeqCst);
        let user = User(self);
        (before & Self::LOCKED == 0).then_some(user)
    }

    fn lock(&self, _: &Inside) -> Locked<'_> {
        while self.users.fetch_or(Self::LOCKED, SeqCst) & Self::LOCKED != 0 {
            pause();
        }
        Locked(self)
    }

    /// Asks the kernel what `fd` is. Returns false if that cannot be recorded.
    #[cold]
    fn learn(&self, fd: RawFd, inside: &Inside) -> bool {
        let Some(process) = process::own() else {
            return false;
        };
        HIGHEST.fetch_max(fd, SeqCst);
        let locked = self.lock(inside);
        let generation = self.generation.load(SeqCst);
        // SAFETY: only the holder of the lock frees an entry.
        let entry = unsafe { self.tracked.load(SeqCst).as_ref() };
        if entry.is_some_and(|entry| entry.generation == generation) {
            return true;
        }
        locked.clear();
        match Tracked::new(process, fd) {
            Some(file) => {
                let entry = Box::new(Entry { generation, file });
                self.tracked.store(Box::into_raw(entry), SeqCst);
            }
            None => self.foreign.store(generation.wrapping_add(1), SeqCst),
        }
        true
    }
}

/// Keeps a slot's entry from being freed.
struct User<'a>(&'a Slot);

impl User<'_> {
    #[inline]
    fn file(&self) -> Option<&Tracked> {
        // SAFETY: an entry is freed only after it has left its slot and the users have gone.
        let entry = unsafe { self.0.tracked.load(SeqCst).as_ref() }?;
        (entry.generation == self.0.generation.load(SeqCst)).then_some(&entry.file)
    }
}

impl Drop for User<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.users.fetch_sub(1, SeqCst);
    }
}

/// Keeps new users from a slot.
struct Locked<'a>(&'a Slot);

impl Locked<'_> {
    fn clear(&self) {
        let entry = self.0.tracked.swap(null_mut(), SeqCst);
        if entry.is_null() {
            return;
        }
        let start = Instant::now();
        while self.0.users.load(SeqCst) != Slot::LOCKED {
            // A signal handler may have jumped out of a call. Its entry is leaked.
            if start.elapsed() > PATIENCE {
                return;
            }
            pause();
        }
        // SAFETY: it came from a box, and nobody has it or can find it now.
        drop(unsafe { Box::from_raw(entry) });
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.0.users.fetch_and(!Slot::LOCKED, SeqCst);
    }
}

fn pause() {
    thread::sleep(Duration::from_micros(20));
}
