//! The io_uring machinery of the two engines that use it.

use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;
use std::{fs, io, thread};

use io_uring::types::Fixed;
use io_uring::{IoUring, cqueue, squeue};

use crate::tracker::{Driver, Outcome, Piece};
use crate::{Buffer, DEPTH, Fault, Op, Region, Wake};

/// The longest buffer that the kernel registers.
const MAX_REGISTERED_BYTES: usize = 1 << 30;
/// How often a submission is tried, a millisecond apart, before the ring is given up.
const SUBMIT_ATTEMPTS: u32 = 100;

/// The running kernel's major and minor numbers.
pub(crate) fn kernel_release() -> (u32, u32) {
    let text = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = text
        .split(|c: char| !c.is_ascii_digit())
        .map(|part| part.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

/// How an engine words a piece for the kernel, and reads the answer.
pub(crate) trait Commands: Send {
    type Submission: squeue::EntryMarker + Send;
    type Completion: cqueue::EntryMarker + Send;

    /// The most that one entry moves, in whole sectors.
    fn max_bytes(&self) -> usize;

    /// The entry, with the piece's slot as its user data.
    fn entry(&self, file: Fixed, piece: Piece, registered: Option<u16>) -> Self::Submission;

    /// What a result other than an `errno` means, for an entry of `len` bytes.
    fn moved(&self, result: u32, len: usize) -> Result<usize, Fault>;
}

struct Ring<C: Commands> {
    ring: IoUring<C::Submission, C::Completion>,
    /// The registered buffers, by index.
    buffers: Vec<Range<usize>>,
    /// The slots that the kernel has yet to take, in order.
    unsent: VecDeque<usize>,
    in_kernel: usize,
    /// The kernel refuses to take entries. Those in the ring must never reach it now.
    broken: bool,
}

impl<C: Commands> Ring<C> {
    fn new(file: &File, polled: bool) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        if polled {
            builder.setup_iopoll();
        }
        let ring = builder.build(DEPTH as u32)?;
        ring.submitter().register_files(&[file.as_raw_fd()])?;
        Ok(Self {
            ring,
            buffers: Vec::new(),
            unsent: VecDeque::with_capacity(DEPTH),
            in_kernel: 0,
            broken: false,
        })
    }

    fn register(&mut self, regions: &[Region]) -> io::Result<()> {
        let parts = regions.iter().flat_map(|region| {
            let end = region.address + region.len;
            let starts = (region.address..end).step_by(MAX_REGISTERED_BYTES);
            starts.map(move |start| start..end.min(start + MAX_REGISTERED_BYTES))
        });
        let buffers: Vec<_> = parts.collect();
        let vector = |part: &Range<usize>| libc::iovec {
            iov_base: part.start as _,
            iov_len: part.len(),
        };
        let vectors: Vec<_> = buffers.iter().map(vector).collect();
        // SAFETY: a region stays in place for as long as the queue lives.
        unsafe { self.ring.submitter().register_buffers(&vectors)? };
        self.buffers = buffers;
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`Driver::start`].
    unsafe fn start(&mut self, commands: &C, piece: Piece) {
        self.unsent.push_back(piece.slot);
        if self.broken {
            return;
        }
        let holds = |part: &Range<usize>| {
            part.start <= piece.address && piece.address + piece.len <= part.end
        };
        let registered = self
            .buffers
            .iter()
            .position(holds)
            .map(|index| index as u16);
        let entry = commands.entry(Fixed(0), piece, registered);
        // SAFETY: the caller lends the memory until the completion, which `drop` waits for too.
        unsafe { self.ring.submission().push(&entry) }
            .expect("the ring has an entry for each slot");
    }

    fn kick(&mut self) {
        let mut failures = 0;
        while !self.unsent.is_empty() && !self.broken {
            match self.ring.submit() {
                Ok(taken @ 1..) => {
                    self.unsent.drain(..taken);
                    self.in_kernel += taken;
                }
                _ => {
                    failures += 1;
                    self.broken = failures == SUBMIT_ATTEMPTS;
                    thread::sleep(Duration::from_millis(1));
                }
            }
        }
    }

    /// Calls `ended` with each slot and the kernel's result.
    fn reap(&mut self, mut ended: impl FnMut(usize, i32)) {
        if self.in_kernel > 0 && self.ring.params().is_setup_iopoll() {
            self.enter(0);
        }
        for entry in self.ring.completion() {
            let entry: cqueue::Entry = entry.into();
            self.in_kernel -= 1;
            ended(entry.user_data() as usize, entry.result());
        }
        if self.broken {
            self.unsent
                .drain(..)
                .for_each(|slot| ended(slot, -libc::ENODEV));
        }
    }

    /// Has the kernel look for completions, submitting nothing. Tells whether it did.
    fn enter(&self, wait_for: u32) -> bool {
        let flags = io_uring::EnterFlags::GETEVENTS.bits();
        // SAFETY: no entry is submitted and no argument passed.
        unsafe {
            self.ring
                .submitter()
                .enter::<libc::sigset_t>(0, wait_for, flags, None)
        }
        .is_ok()
    }

    /// Whether a read works on this ring. Nothing else tells if a file can be polled.
    fn can_read(&mut self, commands: &C, len: usize) -> bool {
        let Ok(mut buffer) = Buffer::new(len) else {
            return false;
        };
        let address = buffer.as_mut_ptr() as usize;
        // SAFETY: the buffer outlives the wait below.
        unsafe {
            self.start(
                commands,
                Piece {
                    slot: 0,
                    op: Op::Read,
                    offset: 0,
                    address,
                    len,
                },
            )
        };
        self.kick();
        let mut works = false;
        self.drain(|_, result| works = result >= 0);
        works
    }

    fn drain(&mut self, mut ended: impl FnMut(usize, i32)) {
        while self.in_kernel > 0 {
            if !self.enter(1) {
                thread::sleep(Duration::from_millis(1));
            }
            self.reap(&mut ended);
        }
    }
}

impl<C: Commands> Drop for Ring<C> {
    fn drop(&mut self) {
        self.drain(|_, _| {});
        // The kernel takes a ring apart in the background, and the file's lock would linger.
        _ = self.ring.submitter().unregister_files();
    }
}

pub(crate) struct RingDriver<C: Commands> {
    commands: C,
    main: Ring<C>,
    /// For reads, if the device can be polled. Nobody waits on a write, and a flush cannot be polled.
    polled: Option<Ring<C>>,
    lens: [usize; DEPTH],
    description: String,
}

impl<C: Commands> RingDriver<C> {
    /// `polled_sector_bytes` is the sector size if the device has polled queues.
    pub fn new(
        commands: C,
        file: &File,
        regions: &[Region],
        polled_sector_bytes: Option<u32>,
    ) -> Result<Self, String> {
        let mut main =
            Ring::new(file, false).map_err(|error| format!("cannot make an io_uring: {error}"))?;
        // Linux 6.1 retries for ever a polled read that it has to split, and can crash if a polled
        // device is unplugged.
        let polled_sector_bytes = polled_sector_bytes.filter(|_| kernel_release() >= (6, 12));
        let mut polled = polled_sector_bytes.and_then(|sector_bytes| {
            let mut ring = Ring::new(file, true).ok()?;
            ring.can_read(&commands, sector_bytes as usize)
                .then_some(ring)
        });
        let waiting = if polled.is_some() {
            "polled reads"
        } else {
            "interrupts"
        };
        // The ring for reads has first call on the memlock limit.
        let buffers = match polled.as_mut().unwrap_or(&mut main).register(regions) {
            Ok(()) => "registered buffers".into(),
            Err(_) if regions.is_empty() => "unregistered buffers".into(),
            Err(error) => format!("unregistered buffers ({error}; see RLIMIT_MEMLOCK)"),
        };
        if polled.is_some() {
            _ = main.register(regions);
        }
        Ok(Self {
            commands,
            main,
            polled,
            lens: [0; DEPTH],
            description: format!("{waiting}, {buffers}"),
        })
    }
}

impl<C: Commands> Driver for RingDriver<C> {
    unsafe fn start(&mut self, mut piece: Piece) {
        piece.len = piece.len.min(self.commands.max_bytes());
        self.lens[piece.slot] = piece.len;
        let polled = self.polled.as_mut().filter(|_| piece.op == Op::Read);
        // SAFETY: the caller's promise is passed on.
        unsafe {
            polled
                .unwrap_or(&mut self.main)
                .start(&self.commands, piece)
        }
    }

    fn kick(&mut self) {
        self.polled
            .iter_mut()
            .chain([&mut self.main])
            .for_each(Ring::kick);
    }

    fn reap(&mut self, outcomes: &mut Vec<Outcome>) {
        for ring in self.polled.iter_mut().chain([&mut self.main]) {
            ring.reap(|slot, result| {
                let moved = match u32::try_from(result) {
                    Ok(result) => self.commands.moved(result, self.lens[slot]),
                    Err(_) => Err(Fault::from_errno(-result)),
                };
                outcomes.push((slot, moved));
            });
        }
    }

    fn wake(&self) -> Wake<'_> {
        match self.polled {
            Some(_) => Wake::Poll,
            // SAFETY: the ring's descriptor is open for as long as `self` is borrowed.
            None => Wake::Readable(unsafe { BorrowedFd::borrow_raw(self.main.ring.as_raw_fd()) }),
        }
    }

    fn description(&self) -> &str {
        &self.description
    }
}
