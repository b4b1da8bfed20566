//! A shard as other threads see it: the way to its worker.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::worker::Worker;

/// Work for a worker's thread. Commands from one thread run in the order sent.
pub(crate) type Command = Box<dyn FnOnce(&mut Worker) + Send>;

/// A worker that is awake and shows no sign of life for this long is stuck.
const STUCK_NS: u64 = 2_000_000_000;

/// The sending end of a worker's commands.
#[derive(Debug)]
pub(crate) struct Shard {
    commands: Sender<Command>,
    bell: EventFd,
    /// When the worker last made a round, or `u64::MAX` while it sleeps.
    pulse_ns: AtomicU64,
}

impl Shard {
    pub fn new() -> io::Result<(Self, Receiver<Command>)> {
        let (commands, receiver) = crossbeam_channel::unbounded();
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok((
            Self {
                commands,
                bell,
                pulse_ns: AtomicU64::new(u64::MAX),
            },
            receiver,
        ))
    }

    /// Queues a command without waking the worker, which runs it before any request that is made later.
    pub fn queue(&self, command: impl FnOnce(&mut Worker) + Send + 'static) {
        // A worker that has stopped needs no more commands.
        let _ = self.commands.send(Box::new(command));
    }

    /// Has the worker run a command soon.
    pub fn send(&self, command: impl FnOnce(&mut Worker) + Send + 'static) {
        self.queue(command);
        // The count cannot overflow in any lifetime.
        let _ = self.bell.write(1);
    }

    /// Has the worker run a command, and waits for its result. `None` if the worker has stopped.
    pub fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.send(move |worker| drop(sender.send(command(worker))));
        receiver.recv().ok()
    }

    /// Becomes readable anew with each command.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub fn set_pulse(&self, awake_at_ns: Option<u64>) {
        self.pulse_ns
            .store(awake_at_ns.unwrap_or(u64::MAX), Ordering::Relaxed);
    }

    pub fn is_stuck(&self, now_ns: u64) -> bool {
        now_ns.saturating_sub(self.pulse_ns.load(Ordering::Relaxed)) > STUCK_NS
    }
}
