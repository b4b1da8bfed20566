//! What every engine's queue shares: checking requests, splitting them, finishing short transfers.
//!
//! A request has one piece at the device at a time. So a driver never holds more than [`DEPTH`]
//! pieces, and a long write leaves gaps for the reads behind it.

use crate::{Completion, DEPTH, Device, Fault, Full, MAX_REQUEST_BYTES, Op, Queue, Request, Wake};

/// What remains of a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    /// Below [`DEPTH`], and no other piece in flight has it.
    pub slot: usize,
    pub op: Op,
    pub offset: u64,
    pub address: usize,
    pub len: usize,
}

/// A piece's slot, and how many bytes it moved.
pub(crate) type Outcome = (usize, Result<usize, Fault>);

/// An engine's part of a queue. Dropping it waits until the device has let go of every buffer.
pub(crate) trait Driver: Send {
    /// Starts on a piece. It may move only the first sectors, if the device takes no more at once.
    ///
    /// # Safety
    ///
    /// The piece's memory is the driver's until it reports the outcome or is dropped.
    unsafe fn start(&mut self, piece: Piece);

    fn kick(&mut self);

    /// Appends the outcomes that are ready.
    fn reap(&mut self, outcomes: &mut Vec<Outcome>);

    fn wake(&self) -> Wake<'_>;

    fn description(&self) -> &str;
}

pub(crate) struct Tracker {
    driver: Box<dyn Driver>,
    /// What remains of the request in each slot.
    slots: [Request; DEPTH],
    free: Vec<usize>,
    outcomes: Vec<Outcome>,
    /// After `driver`, so that the claim on the device outlasts the last transfer.
    device: Device,
}

impl Tracker {
    pub fn new(driver: Box<dyn Driver>, device: Device) -> Self {
        Self {
            driver,
            slots: [Request::flush(0); DEPTH],
            free: (0..DEPTH).rev().collect(),
            outcomes: Vec::with_capacity(DEPTH),
            device,
        }
    }

    fn sector_mask(&self) -> usize {
        self.device.info().sector_bytes as usize - 1
    }

    fn is_valid(&self, request: &Request) -> bool {
        let Request {
            op,
            offset,
            address,
            len,
            ..
        } = *request;
        let end = offset.checked_add(len as u64);
        op == Op::Flush
            || (1..=MAX_REQUEST_BYTES).contains(&len)
                && (offset as usize | address | len) & self.sector_mask() == 0
                && end.is_some_and(|end| end <= self.device.info().bytes)
    }

    fn start_next_piece(&mut self, slot: usize) {
        let Request {
            op,
            offset,
            address,
            len,
            ..
        } = self.slots[slot];
        // SAFETY: the piece lies in a buffer that the caller of `submit` lent until the request
        // completes, which is not before the driver reports this piece.
        unsafe {
            self.driver.start(Piece {
                slot,
                op,
                offset,
                address,
                len,
            })
        }
    }

    /// Notes that `moved` more bytes are done, and tells whether that was all.
    fn advance(&mut self, slot: usize, moved: usize) -> Result<bool, Fault> {
        let mask = self.sector_mask();
        let request = &mut self.slots[slot];
        if moved >= request.len {
            return Ok(true);
        }
        // Direct I/O cannot resume inside a sector, so a partial one is done again.
        let moved = moved & !mask;
        if moved == 0 {
            return Err(Fault::Short);
        }
        request.offset += moved as u64;
        request.address += moved;
        request.len -= moved;
        Ok(false)
    }
}

impl Queue for Tracker {
    unsafe fn submit(&mut self, request: Request) -> Result<(), Full> {
        let slot = self.free.pop().ok_or(Full)?;
        self.slots[slot] = request;
        if self.is_valid(&request) {
            self.start_next_piece(slot);
        } else {
            self.outcomes.push((slot, Err(Fault::Invalid)));
        }
        Ok(())
    }

    fn kick(&mut self) {
        self.driver.kick();
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        // Until no piece was started, so that none waits for a kick when the worker goes to sleep.
        let mut again = self.in_flight() > 0;
        while std::mem::take(&mut again) {
            self.driver.kick();
            self.driver.reap(&mut self.outcomes);
            for index in 0..self.outcomes.len() {
                let (slot, moved) = self.outcomes[index];
                match moved.and_then(|moved| self.advance(slot, moved)) {
                    Ok(false) => {
                        self.start_next_piece(slot);
                        again = true;
                    }
                    ended => {
                        let token = self.slots[slot].token;
                        done.push(Completion {
                            token,
                            result: ended.map(drop),
                        });
                        self.free.push(slot);
                    }
                }
            }
            self.outcomes.clear();
        }
    }

    fn in_flight(&self) -> usize {
        DEPTH - self.free.len()
    }

    fn wake(&self) -> Wake<'_> {
        self.driver.wake()
    }

    fn description(&self) -> &str {
        self.driver.description()
    }
}
