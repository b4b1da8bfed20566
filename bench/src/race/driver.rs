//! The timed loops. Every contender runs in one of these two, so none is timed more kindly.

use std::hint::{black_box, spin_loop};
use std::io;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use memmap2::MmapMut;

use super::offsets::Cursor;
use crate::measure::{Latencies, median};
use crate::scratch::Content;

/// How many reads pass between two looks at the clock, when reads are not timed singly.
const STRIDE: u64 = 64;

/// What two readings of the clock with nothing between them differ by.
static CLOCK_NS: LazyLock<u64> =
    LazyLock::new(|| median((0..1001).map(|_| Instant::now().elapsed().as_nanos() as f64)) as u64);

/// The time since `start`, less the cost of reading the clock.
#[inline]
pub fn ns_since(start: Instant) -> u64 {
    (start.elapsed().as_nanos() as u64).saturating_sub(*CLOCK_NS)
}

/// What is done around each read. All but `Verify` check its first and last words only.
pub enum Mode<'a> {
    /// Nothing, for throughput.
    Plain,
    /// Every byte is checked.
    Verify,
    /// It is timed.
    Timed(&'a mut Latencies),
    /// It starts on a schedule of one every so often, and is timed from when it was due.
    Paced(Duration, &'a mut Latencies),
}

/// When a lap ends.
#[derive(Clone, Copy)]
pub enum End {
    /// After this long, and at least a few reads.
    After(Duration),
    /// After exactly this many reads.
    Reads(u64),
}

impl End {
    /// How many reads to make before asking again.
    #[inline]
    fn allowance(self, start: Instant, reads: u64) -> u64 {
        match self {
            Self::After(time) if reads > 0 && start.elapsed() >= time => 0,
            Self::After(_) => STRIDE,
            Self::Reads(limit) => limit - reads,
        }
    }
}

/// One thread's way of reading.
pub trait Driver: Send {
    /// Reads from `offsets` until `end`, and says how many reads that was.
    fn lap(&mut self, offsets: &mut Cursor, end: End, mode: Mode) -> Result<u64>;
}

/// A page-aligned buffer, as `O_DIRECT` needs and everyone therefore gets.
pub struct Buffer(MmapMut);

impl Buffer {
    /// A buffer of `bytes`, faulted in.
    pub fn new(bytes: u64) -> Result<Self> {
        let mut map = MmapMut::map_anon(bytes as usize)?;
        map.fill(1);
        Ok(Self(map))
    }

    #[inline]
    fn check(
        &self,
        content: Content,
        offset: u64,
        read: io::Result<usize>,
        whole: bool,
    ) -> Result<()> {
        let read = read.with_context(|| format!("cannot read at offset {offset}"))?;
        ensure!(
            read == self.0.len(),
            "a read at offset {offset} gave {read} bytes of {}",
            self.0.len()
        );
        // The compiler must not learn that most of a copy goes unread.
        let bytes = black_box(&self.0[..]);
        if whole {
            content.check(offset, bytes)
        } else {
            content.check_ends(offset, bytes)
        }
    }
}

impl AsMut<[u8]> for Buffer {
    #[inline]
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// One read at a time, by a function like `pread`.
pub struct Blocking<F> {
    read: F,
    buffer: Buffer,
    content: Content,
}

impl<F: FnMut(&mut [u8], u64) -> io::Result<usize> + Send> Blocking<F> {
    /// Reads of `read_bytes`, which must give `content`.
    pub fn boxed<'a>(read_bytes: u64, content: Content, read: F) -> Result<Box<dyn Driver + 'a>>
    where
        F: 'a,
    {
        Ok(Box::new(Self {
            read,
            buffer: Buffer::new(read_bytes)?,
            content,
        }))
    }

    #[inline]
    fn timed(&mut self, offset: u64, from: Instant, latencies: &mut Latencies) -> Result<()> {
        let read = (self.read)(self.buffer.as_mut(), offset);
        latencies.record(ns_since(from));
        self.buffer.check(self.content, offset, read, false)
    }

    fn paced(
        &mut self,
        offsets: &mut Cursor,
        time: Duration,
        every: Duration,
        latencies: &mut Latencies,
    ) -> Result<u64> {
        let (start, mut reads) = (Instant::now(), 0);
        for number in 1..=(time.div_duration_f64(every) as u32).max(1) {
            let (due, offset) = (start + every * number, offsets.advance());
            let mut now = Instant::now();
            if reads > 0 && now > due + time {
                // Hopelessly behind. The read is not made, but how late it already is still counts.
                latencies.record(ns_since(due));
                continue;
            }
            while now < due {
                spin_loop();
                now = Instant::now();
            }
            self.timed(offset, due, latencies)?;
            reads += 1;
        }
        Ok(reads)
    }
}

impl<F: FnMut(&mut [u8], u64) -> io::Result<usize> + Send> Driver for Blocking<F> {
    fn lap(&mut self, offsets: &mut Cursor, end: End, mut mode: Mode) -> Result<u64> {
        if let Mode::Paced(every, latencies) = mode {
            let End::After(time) = end else {
                bail!("a paced lap must end at a time")
            };
            return self.paced(offsets, time, every, latencies);
        }
        let (start, mut reads, whole) = (Instant::now(), 0, matches!(mode, Mode::Verify));
        while let allowed @ 1.. = end.allowance(start, reads) {
            for _ in 0..allowed {
                let offset = offsets.advance();
                if let Mode::Timed(latencies) = &mut mode {
                    self.timed(offset, Instant::now(), latencies)?;
                } else {
                    let read = (self.read)(self.buffer.as_mut(), offset);
                    self.buffer.check(self.content, offset, read, whole)?;
                }
            }
            reads += allowed;
        }
        Ok(reads)
    }
}

/// A finished read: its slot, its buffer and its result.
pub type Reaped = (usize, Buffer, io::Result<usize>);

/// An interface that takes many reads at once.
pub trait Queue: Send {
    /// Queues a read. No two reads in flight have the same `slot`, which is below the depth.
    fn submit(&mut self, slot: usize, buffer: Buffer, offset: u64) -> Result<()>;

    /// Starts what is queued, and gives a finished read if there is one, or if `wait` is set.
    fn reap(&mut self, wait: bool) -> Result<Option<Reaped>>;
}

/// Keeps a [`Queue`] full.
pub struct Queued<Q> {
    queue: Q,
    idle: Vec<(usize, Buffer)>,
    /// By slot: the offset of the read in flight, and when it was submitted.
    flights: Vec<(u64, Instant)>,
    burst: usize,
    content: Content,
}

impl<Q: Queue> Queued<Q> {
    /// Keeps `depth` reads in flight, and refills the queue after reaping at most `burst`.
    pub fn new(
        queue: Q,
        depth: usize,
        burst: usize,
        read_bytes: u64,
        content: Content,
    ) -> Result<Self> {
        let idle = (0..depth)
            .map(|slot| Ok((slot, Buffer::new(read_bytes)?)))
            .collect::<Result<_>>()?;
        Ok(Self {
            queue,
            idle,
            flights: vec![(0, Instant::now()); depth],
            burst: burst.max(1),
            content,
        })
    }

    /// Submits reads until the queue is full, `most` at most, and says how many.
    #[inline]
    pub fn fill(&mut self, offsets: &mut Cursor, most: u64, mode: &Mode) -> Result<u64> {
        let mut submitted = 0;
        while submitted < most
            && let Some((slot, buffer)) = self.idle.pop()
        {
            let flight = &mut self.flights[slot];
            flight.0 = offsets.advance();
            if let Mode::Timed(_) = mode {
                flight.1 = Instant::now();
            }
            self.queue.submit(slot, buffer, flight.0)?;
            submitted += 1;
        }
        Ok(submitted)
    }

    /// Takes one finished read, if there is one or if `wait` is set, and checks it.
    #[inline]
    pub fn reap(&mut self, wait: bool, mode: &mut Mode) -> Result<bool> {
        let Some((slot, buffer, read)) = self.queue.reap(wait)? else {
            ensure!(!wait, "a read was lost");
            return Ok(false);
        };
        let (offset, submitted) = self.flights[slot];
        if let Mode::Timed(latencies) = mode {
            latencies.record(ns_since(submitted));
        }
        buffer.check(self.content, offset, read, matches!(mode, Mode::Verify))?;
        self.idle.push((slot, buffer));
        Ok(true)
    }

    /// Waits for every read in flight.
    pub fn drain(&mut self, mode: &mut Mode) -> Result<()> {
        while self.idle.len() < self.flights.len() {
            self.reap(true, mode)?;
        }
        Ok(())
    }
}

impl<Q: Queue> Driver for Queued<Q> {
    fn lap(&mut self, offsets: &mut Cursor, end: End, mut mode: Mode) -> Result<u64> {
        ensure!(
            !matches!(mode, Mode::Paced(..)),
            "only blocking reads can be paced"
        );
        let (start, mut reads) = (Instant::now(), 0);
        while let allowed @ 1.. = end.allowance(start, reads) {
            let (goal, exact) = (reads + allowed, matches!(end, End::Reads(_)));
            while reads < goal {
                reads += self.fill(offsets, if exact { goal - reads } else { u64::MAX }, &mode)?;
                let mut reaped = 0;
                while reaped < self.burst && self.reap(reaped == 0, &mut mode)? {
                    reaped += 1;
                }
            }
        }
        self.drain(&mut mode)?;
        Ok(reads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::race::Offsets;

    /// Reads from a source that `spoil` has tampered with.
    fn lap(mode: Mode, end: End, mut spoil: impl FnMut(&mut [u8]) -> usize + Send) -> Result<u64> {
        let content = Content::new(1);
        let read = |buffer: &mut [u8], offset| {
            content.fill(offset, buffer);
            Ok(spoil(buffer))
        };
        Blocking::boxed(4096, content, read)?.lap(
            &mut Offsets::each_once(1 << 20, 4096).cursor(0),
            end,
            mode,
        )
    }

    #[test]
    fn a_wrong_or_short_read_ends_the_lap() {
        let flip = |at: usize| {
            move |buffer: &mut [u8]| {
                buffer[at] ^= 1;
                4096
            }
        };
        assert_eq!(lap(Mode::Verify, End::Reads(10), |_| 4096).unwrap(), 10);
        assert!(lap(Mode::Plain, End::Reads(10), |_| 4095).is_err());
        assert!(lap(Mode::Plain, End::Reads(10), flip(4095)).is_err());
        assert!(
            lap(
                Mode::Timed(&mut Latencies::default()),
                End::Reads(10),
                flip(0)
            )
            .is_err()
        );
        assert!(lap(Mode::Verify, End::Reads(10), flip(2000)).is_err());
    }

    #[test]
    fn one_stall_delays_every_paced_read_that_was_due_meanwhile() {
        let (mut latencies, mut stall) = (Latencies::default(), Duration::from_millis(30));
        let mode = Mode::Paced(Duration::from_millis(1), &mut latencies);
        let stall_once = |_: &mut [u8]| {
            std::thread::sleep(std::mem::take(&mut stall));
            4096
        };
        lap(mode, End::After(Duration::from_millis(20)), stall_once).unwrap();
        assert!(latencies.percentiles().p50_ns >= 15_000_000);
    }
}
