//! One thread's submission and completion queues.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{ptr, thread};

use crate::api::Opaque;
use crate::{Controller, Error, bail};

/// A command's age is counted in these, and only while it is polled, so that a process that was
/// stopped does not blame the controller.
const TICK: Duration = Duration::from_millis(100);
/// What SPDK gives the commands on a connection that has broken.
const QUEUE_DELETED: u16 = 0x008;
/// The namespace has been taken away, and its number may come back as another's.
const INVALID_NAMESPACE: u16 = 0x00b;

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It succeeded.
    Done,
    /// The controller's status: the code type in bits 8 to 10, the code below.
    Failed(u16),
    /// The controller has gone or has stopped answering. Every later command ends so too.
    Lost,
}

#[derive(Default)]
struct Slot {
    status: Cell<Option<Status>>,
    ticks: Cell<u32>,
}

/// A queue pair. Nothing happens on it, not even sending over TCP, unless it is polled.
pub struct QueuePair {
    controller: Arc<Controller>,
    raw: Opaque,
    /// One for each tag. SPDK holds pointers to them, so they never move.
    slots: Vec<Slot>,
    in_flight: Vec<usize>,
    last_tick: Instant,
}

// SAFETY: SPDK lets any thread use a queue pair, so long as only one does at a time.
unsafe impl Send for QueuePair {}

unsafe extern "C" fn on_completion(slot: Opaque, completion: *const [u32; 4]) {
    // SAFETY: SPDK hands back the slot that `submit` gave it, with the NVMe completion entry.
    let (slot, completion) = unsafe { (&*slot.cast::<Slot>(), completion.read_unaligned()) };
    slot.status
        .set(Some(match (completion[3] >> 17) as u16 & 0x7ff {
            0 => Status::Done,
            code => Status::Failed(code),
        }));
}

impl QueuePair {
    /// A queue pair for commands with tags below `depth`.
    pub fn new(controller: &Arc<Controller>, depth: usize) -> Result<Self, Error> {
        let link = &controller.link;
        let raw = loop {
            if link.is_lost() {
                bail!("the controller is gone");
            }
            let spare = link.spare_pairs().pop();
            match spare {
                Some(raw) => break raw,
                None => link.allocate_pair(controller.id.timeout)?,
            }
        };
        Ok(Self {
            controller: Arc::clone(controller),
            raw,
            slots: (0..depth).map(|_| Slot::default()).collect(),
            in_flight: Vec::with_capacity(depth),
            last_tick: Instant::now(),
        })
    }

    /// Submits an NVMe command. SPDK fills in its id and its data pointer.
    ///
    /// # Safety
    ///
    /// No command in flight may have the same tag. The controller must be able to reach the buffer,
    /// which is as long as the command says, and is the controller's until `poll` returns the tag.
    pub unsafe fn submit(&mut self, tag: usize, mut command: [u32; 16], buffer: *mut u8, len: u32) {
        let (link, slot) = (&self.controller.link, &self.slots[tag]);
        slot.status.set(None);
        slot.ticks.set(0);
        self.in_flight.push(tag);
        if link.is_lost() {
            return;
        }
        // SAFETY: SPDK copies the command. The slot lives as long as the queue pair is polled, and
        // the caller vouches for the buffer.
        let refused = unsafe {
            let (command, slot) = (command.as_mut_ptr().cast(), ptr::from_ref(slot) as Opaque);
            let submit = link.api.spdk_nvme_ctrlr_cmd_io_raw;
            submit(
                link.raw,
                self.raw,
                command,
                buffer.cast(),
                len,
                on_completion,
                slot,
            ) != 0
        };
        // SPDK has room for 512 commands, so a refusal means that the queue pair has failed.
        if refused {
            link.lose();
        }
    }

    /// Moves the commands along, without reporting any.
    pub fn advance(&mut self) {
        let link = &self.controller.link;
        // SAFETY: the queue pair is live and only this thread has it.
        let poll = || unsafe { (link.api.spdk_nvme_qpair_process_completions)(self.raw, 0) };
        if !link.is_lost() && poll() < 0 {
            link.lose();
        }
    }

    /// Calls `ended` with the tag and status of each command that has ended.
    pub fn poll(&mut self, mut ended: impl FnMut(usize, Status)) {
        if self.in_flight.is_empty() {
            return;
        }
        self.advance();
        self.watch_the_time();
        let link = &self.controller.link;
        self.in_flight.retain(|&tag| {
            let status = match self.slots[tag].status.get() {
                Some(Status::Failed(QUEUE_DELETED | INVALID_NAMESPACE)) => {
                    link.lose();
                    Status::Lost
                }
                Some(status) => status,
                None if link.is_lost() => Status::Lost,
                None => return true,
            };
            ended(tag, status);
            false
        });
    }

    fn watch_the_time(&mut self) {
        let now = Instant::now();
        if now - self.last_tick < TICK {
            return;
        }
        self.last_tick = now;
        for slot in self.in_flight.iter().map(|&tag| &self.slots[tag]) {
            slot.ticks.set(slot.ticks.get() + 1);
            if slot.status.get().is_none() && TICK * slot.ticks.get() > self.controller.id.timeout {
                self.controller.link.lose();
            }
        }
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        while !self.in_flight.is_empty() {
            self.poll(|_, _| {});
            thread::sleep(Duration::from_micros(100));
        }
        self.controller.link.spare_pairs().push(self.raw);
    }
}
