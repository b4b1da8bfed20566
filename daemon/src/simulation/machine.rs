//! A worker on its simulated machine: its thread, its origins, and the audit after each step.

use std::cell::RefCell;
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::Arc;

use frcache_policy::TenantId;

use super::plan::{MISS_NS, TENANTS};
use super::schedule::{MICROSECOND, MILLISECOND, NEVER, Schedule};
use super::world::World;
use crate::files::Origin;
use crate::host::{Event, Host};
use crate::worker::Next;

/// A read at the origin. Its bytes move at one moment, and the worker hears of it at a later one.
struct Transfer {
    token: usize,
    origin: Arc<Origin>,
    offset: usize,
    parts: Vec<libc::iovec>,
    due_ns: u64,
    result: Option<io::Result<usize>>,
}

impl Transfer {
    fn each_part(&self, mut fill: impl FnMut(&mut [u8])) {
        for part in &self.parts {
            // SAFETY: the worker has lent these parts until it hears of the read's end.
            fill(unsafe { std::slice::from_raw_parts_mut(part.iov_base.cast(), part.iov_len) });
        }
    }
}

/// What lies between a worker and the world.
#[derive(Default)]
pub(super) struct Wires {
    submitted: Vec<Transfer>,
    pub events: Vec<Event>,
}

pub(super) struct Machine {
    pub schedule: Rc<Schedule>,
    pub wires: Rc<RefCell<Wires>>,
}

impl Host for Machine {
    fn now_ns(&self) -> u64 {
        self.schedule.now_ns()
    }

    unsafe fn read(
        &mut self,
        token: usize,
        origin: &Arc<Origin>,
        offset: u64,
        parts: &[libc::iovec],
    ) {
        let transfer = Transfer {
            token,
            origin: Arc::clone(origin),
            offset: offset as usize,
            parts: parts.to_vec(),
            due_ns: 0,
            result: None,
        };
        // Whoever still reads these frames, or takes more than arrives, gets noise.
        transfer.each_part(|part| part.fill(0xA5));
        self.wires.borrow_mut().submitted.push(transfer);
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        events.append(&mut self.wires.borrow_mut().events);
    }

    fn sleep(&mut self, _: Option<u64>) {
        unreachable!("`World::work` sleeps in the worker's place");
    }

    fn watch(&mut self, _: BorrowedFd<'_>, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn unwatch(&mut self, _: BorrowedFd<'_>) {}

    fn name(&self) -> &'static str {
        "simulated"
    }
}

impl World {
    /// A worker's thread. Once asleep it wakes only for what would wake a real one.
    pub async fn work(&self, shard: usize) {
        let core = &self.cores[shard];
        let mut holdings = Vec::new();
        let mut delays = [(0, false); TENANTS];
        loop {
            self.daemon_step().await;
            let next = core.worker.borrow_mut().step();
            if let Err(fault) = core.worker.borrow().audit(TENANTS, &mut holdings) {
                panic!("shard {shard}: {fault}");
            }
            self.time_delays(shard, &mut delays);
            if let Next::Sleep(timeout_ns) = next {
                let deadline_ns = timeout_ns.map_or(NEVER, |span| self.now_ns() + span);
                let woken = || {
                    !core.wires.borrow().events.is_empty()
                        || !core.commands.is_empty()
                            && nix::unistd::read(core.shard.bell(), &mut [0; 8]).is_ok()
                };
                core.asleep.set(true);
                self.until(deadline_ns, woken).await;
                core.asleep.set(false);
            }
        }
    }

    /// A tenant that was charged a delay must have a read waiting for at least that long, unless
    /// it may have served it ahead. `delays` has, for each, until when and whether it may have.
    fn time_delays(&self, shard: usize, delays: &mut [(u64, bool)]) {
        let mut worker = self.cores[shard].worker.borrow_mut();
        for (tenant, (until_ns, ahead)) in (0..).map(TenantId).zip(delays) {
            let was_ahead = std::mem::replace(ahead, worker.is_delayed_ahead(tenant));
            if *ahead && !was_ahead {
                self.count("delays served ahead", 1);
            }
            let (blocks, misses) = worker.take_delays(tenant);
            if blocks > 0 {
                self.count("delayed blocks", blocks);
            }
            // A block that flash has too is priced by flash's measured speed.
            if blocks > 0 && self.plan.flash.is_none() && !was_ahead && !*ahead {
                let owed_ns = (misses / blocks as f64 * MISS_NS as f64) as u64;
                *until_ns = (self.now_ns() + owed_ns).max(*until_ns);
                self.count("delays timed", 1);
            }
            assert!(
                self.now_ns() >= *until_ns || worker.keeps_waiting(tenant),
                "a delay of {tenant:?} ended {} ns early",
                *until_ns - self.now_ns()
            );
        }
    }

    /// The device that serves a shard's reads of origins, in any order.
    pub async fn serve_origins(&self, shard: usize) {
        let wires = &self.cores[shard].wires;
        let mut transfers: Vec<Transfer> = Vec::new();
        loop {
            let next_ns = transfers.iter().map(|transfer| transfer.due_ns).min();
            let submitted = || !wires.borrow().submitted.is_empty();
            self.until(next_ns.unwrap_or(NEVER), submitted).await;
            let (wires, now_ns) = (&mut *wires.borrow_mut(), self.now_ns());
            let due: Vec<_> = transfers
                .extract_if(.., |transfer| transfer.due_ns <= now_ns)
                .collect();
            for mut transfer in due {
                match transfer.result {
                    Some(result) => wires.events.push(Event::Read(transfer.token, result)),
                    None => {
                        transfer.result = Some(self.carry_out(&transfer));
                        transfers.push(self.hold_up(transfer));
                    }
                }
            }
            transfers.extend(wires.submitted.drain(..).map(|new| self.hold_up(new)));
        }
    }

    fn hold_up(&self, mut transfer: Transfer) -> Transfer {
        transfer.due_ns = self.now_ns() + self.up_to(200 * MICROSECOND);
        if self.strikes("late origin reads", self.plan.origin_late / 2.0) {
            transfer.due_ns += MILLISECOND * self.up_to(100);
            self.excuse_until(transfer.due_ns);
        }
        transfer
    }

    fn carry_out(&self, transfer: &Transfer) -> io::Result<usize> {
        if self.strikes("origin errors", self.plan.origin_error) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let is_it = |origin| Arc::ptr_eq(origin, &transfer.origin);
        let file = self.file(self.origins.iter().position(is_it).unwrap());
        let len = transfer.parts.iter().map(|part| part.iov_len).sum();
        let mut bytes = file.pread(transfer.offset, len);
        if !bytes.is_empty() && self.strikes("short origin reads", self.plan.origin_short) {
            bytes = &bytes[..self.below(bytes.len())];
        }
        let count = bytes.len();
        transfer.each_part(|part| {
            let piece = bytes.split_off(..part.len().min(bytes.len())).unwrap();
            part[..piece.len()].copy_from_slice(piece);
        });
        Ok(count)
    }
}
