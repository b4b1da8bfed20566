//! A queue driven as a worker drives it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs::File;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use frcache_engine::{
    Completion, DEPTH, Device, Engine, Fault, Options, Queue, Region, Request, Target, Wake, open,
};
use memmap2::MmapMut;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};

pub const MIB: usize = 1 << 20;
pub const BLOCK: usize = 4096;
pub const FRAME_BYTES: usize = 4 * MIB;
const PATIENCE: Duration = Duration::from_secs(60);

pub fn target(path: impl AsRef<Path>, engine: Engine) -> Target {
    Target::parse(
        path.as_ref().to_str().unwrap(),
        Options {
            engine,
            ..Options::default()
        },
    )
    .unwrap()
}

#[track_caller]
pub fn assert_refused(target: &Target, size: Option<u64>, cause: &str) {
    let error = open(target, size).unwrap_err().to_string();
    assert!(
        error.starts_with(&format!("flash {target}: ")) && error.contains(cause),
        "{error}"
    );
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A queue, and frames in a shared memfd that are registered with it.
pub struct Worker {
    pub queue: Box<dyn Queue + Send>,
    pub memory: Frames,
    done: Vec<Completion>,
}

/// A whole huge page, and parts of two more.
pub struct Frames(MmapMut);

impl Frames {
    pub fn frames(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().align_offset(2 * MIB) + BLOCK;
        &mut self.0[start..][..FRAME_BYTES]
    }
}

impl Worker {
    pub fn new(device: &Device) -> Self {
        let memfd = File::from(memfd_create("frames", MFdFlags::MFD_CLOEXEC).unwrap());
        memfd.set_len((FRAME_BYTES + 2 * MIB) as u64).unwrap();
        // SAFETY: nothing else has the memfd.
        let mut memory = Frames(unsafe { MmapMut::map_mut(&memfd) }.unwrap());
        memory.frames().fill(0);
        // The kernel registers huge pages otherwise than small ones. Either will do, if it must.
        // SAFETY: the range is ours, and keeps its contents.
        unsafe {
            libc::madvise(
                memory.frames().as_mut_ptr().cast(),
                FRAME_BYTES,
                libc::MADV_COLLAPSE,
            )
        };
        // SAFETY: the queue is dropped before the memory.
        let region = unsafe { Region::new(memory.frames().as_mut_ptr(), FRAME_BYTES) };
        Self {
            queue: device.queue(&[region]).unwrap(),
            memory,
            done: Vec::with_capacity(DEPTH),
        }
    }

    pub fn frames(&mut self) -> &mut [u8] {
        self.memory.frames()
    }

    pub fn read(&mut self, token: u64, offset: u64, frame: usize, len: usize) {
        let buffer = self.frames()[frame..][..len].as_mut_ptr();
        self.submit(Request::read(token, offset, buffer, len));
    }

    pub fn write(&mut self, token: u64, offset: u64, frame: usize, len: usize) {
        let buffer = self.frames()[frame..][..len].as_ptr();
        self.submit(Request::write(token, offset, buffer, len));
    }

    pub fn submit(&mut self, request: Request) {
        // SAFETY: the tests use the frames, and leave those in flight alone.
        unsafe { self.queue.submit(request) }.unwrap();
    }

    /// Waits for at least one completion, asleep if the queue says that it will wake us.
    pub fn wait(&mut self) -> &[Completion] {
        let start = Instant::now();
        self.done.clear();
        loop {
            self.queue.poll(&mut self.done);
            assert!(
                start.elapsed() < PATIENCE,
                "a completion or its wake-up was lost"
            );
            if !self.done.is_empty() {
                return &self.done;
            }
            match self.queue.wake() {
                Wake::Readable(fd) => {
                    _ = poll(
                        &mut [PollFd::new(fd, PollFlags::POLLIN)],
                        PATIENCE.as_millis() as u16,
                    )
                }
                Wake::Poll => thread::sleep(Duration::from_micros(20)),
            }
        }
    }

    /// The result of everything in flight, in the order of the tokens.
    pub fn results(&mut self) -> Vec<Result<(), Fault>> {
        let mut all = Vec::new();
        while self.queue.in_flight() > 0 {
            all.extend_from_slice(self.wait());
        }
        all.sort_by_key(|completion| completion.token);
        all.into_iter()
            .map(|completion| completion.result)
            .collect()
    }

    /// Waits for everything in flight to succeed.
    pub fn settle(&mut self) {
        while self.queue.in_flight() > 0 {
            self.wait()
                .iter()
                .for_each(|completion| assert_eq!(completion.result, Ok(())));
        }
    }
}

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

/// How often this thread has allocated.
pub fn allocations() -> u64 {
    ALLOCATIONS.get()
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it is the system's allocator, with a counter that allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}
