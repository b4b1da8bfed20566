//! Buffers that are either ours or the device's, and the queue that lends them out.
//!
//! The device never sees a frame. So a block is checked before any client can see it, and a request
//! that hangs holds nothing that the daemon needs.

use std::mem::ManuallyDrop;
use std::slice;

use frcache_engine::{Buffer, Completion, DEPTH, Device, Queue, Region, Request, Wake};

use crate::Error;

/// A request has stalled once it has been in flight for this many ticks. Counting ticks, not time,
/// keeps a daemon that was itself stopped from blaming the device.
const STALL_TICKS: u8 = 40;
const TICK_NS: u64 = 250_000_000;

struct Lane {
    address: usize,
    len: usize,
    /// For how many ticks the device has had it.
    lent: Option<u8>,
}

pub(crate) struct Lanes {
    /// The queue comes first, so that it is dropped before the buffer that it uses.
    parts: ManuallyDrop<(Box<dyn Queue + Send>, Buffer)>,
    lanes: Box<[Lane]>,
    next_tick_ns: u64,
    stalled: bool,
}

impl Lanes {
    /// One lane of each length, numbered from zero.
    pub fn new(device: &Device, lengths: &[usize]) -> Result<Self, Error> {
        assert!(lengths.len() <= DEPTH);
        let total = lengths.iter().sum();
        let mut buffer = Buffer::new(total).map_err(Error::Memory)?;
        let start = buffer.as_mut_ptr();
        // SAFETY: the buffer stays mapped until after the queue is dropped.
        let queue = device.queue(&[unsafe { Region::new(start, total) }])?;
        let lanes = lengths.iter().scan(start as usize, |next, &len| {
            let address = std::mem::replace(next, *next + len);
            Some(Lane {
                address,
                len,
                lent: None,
            })
        });
        let lanes = lanes.collect();
        Ok(Self {
            parts: ManuallyDrop::new((queue, buffer)),
            lanes,
            next_tick_ns: 0,
            stalled: false,
        })
    }

    pub fn memory_bytes(&self) -> usize {
        self.lanes.iter().map(|lane| lane.len).sum()
    }

    pub fn queue(&self) -> &dyn Queue {
        &*self.parts.0
    }

    pub fn bytes(&mut self, lane: usize) -> &mut [u8] {
        let Lane { address, len, lent } = self.lanes[lane];
        assert!(lent.is_none(), "the device has this buffer");
        // SAFETY: the lane lies in the buffer, the device does not have it, and `self` is borrowed.
        unsafe { slice::from_raw_parts_mut(address as *mut u8, len) }
    }

    /// Starts to load the first page of a lane into the processor's cache.
    pub fn prefetch(&self, lane: usize) {
        let start = self.lanes[lane].address;
        for line in (start..start + 4096).step_by(64) {
            frcache_wire::copy::prefetch(line as *const u8);
        }
    }

    pub fn read(&mut self, lane: usize, offset: u64, len: usize) {
        let buffer = self.bytes(lane)[..len].as_mut_ptr();
        self.lend(lane, Request::read(lane as u64, offset, buffer, len));
    }

    pub fn write(&mut self, lane: usize, offset: u64, len: usize) {
        let buffer = self.bytes(lane)[..len].as_ptr();
        self.lend(lane, Request::write(lane as u64, offset, buffer, len));
    }

    pub fn kick(&mut self) {
        self.parts.0.kick();
    }

    /// Appends the requests that have ended, with their lanes as tokens.
    pub fn poll(&mut self, done: &mut Vec<Completion>, now_ns: u64) {
        self.parts.0.poll(done);
        for completion in done {
            self.lanes[completion.token as usize].lent = None;
        }
        if now_ns >= self.next_tick_ns {
            self.next_tick_ns = now_ns + TICK_NS;
            for ticks in self.lanes.iter_mut().filter_map(|lane| lane.lent.as_mut()) {
                *ticks = ticks.saturating_add(1);
                self.stalled |= *ticks > STALL_TICKS;
            }
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    /// When to poll again, if the queue's descriptor has not become readable by then.
    pub fn deadline_ns(&self) -> Option<u64> {
        (self.queue().in_flight() > 0).then(|| match self.queue().wake() {
            Wake::Poll if !self.stalled => 0,
            _ => self.next_tick_ns,
        })
    }

    fn lend(&mut self, lane: usize, request: Request) {
        self.lanes[lane].lent = Some(0);
        // SAFETY: `bytes` refuses the lane until its completion, and the buffer outlives the queue.
        unsafe { self.parts.0.submit(request) }.expect("the queue has room for every lane");
    }
}

impl Drop for Lanes {
    fn drop(&mut self) {
        // Dropping the queue waits for the device, which a stalled one would make for ever.
        if !self.stalled || self.queue().in_flight() == 0 {
            // SAFETY: nothing uses the parts after this.
            unsafe { ManuallyDrop::drop(&mut self.parts) }
        }
    }
}
