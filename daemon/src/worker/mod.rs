//! A worker: one thread that owns one shard of the blocks.
//!
//! A read goes through these modules in order. [`turns`] picks a lane and [`serve`] takes its
//! request. [`read`] copies the blocks that the tenant holds. For the others it waits, either on the
//! timer wheel for a delay that [`cost`] prices or on a [`fill`] from [`flash`] or the origin.
//! [`ahead`] starts either before the read comes. [`store`] keeps the policy, the frames and the
//! shared index in step.

mod ahead;
#[cfg(test)]
mod audit;
mod clients;
mod cost;
mod counters;
mod devices;
mod fill;
mod flash;
mod frames;
mod inspect;
mod lists;
mod operate;
mod read;
mod serve;
mod store;
mod thread;
mod turns;
mod unread;
mod vacancies;
mod write;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use frcache_policy::{Cache, FileId, Problem};
use frcache_wire::geometry::Geometry;
use frcache_wire::index::Index;
use frcache_wire::mapping::Mapping;
use slab::Slab;

pub(crate) use clients::{Connection, ConnectionId};
pub(crate) use cost::Speed;
pub(crate) use counters::{Tape, TenantCounters};
pub(crate) use inspect::{FileHoldings, Stretch};
pub(crate) use operate::{ShardReport, TenantReport};
pub(crate) use thread::{Running, spawn};

use crate::config::Config;
use crate::host::{Event, Host, MAX_READS};
use crate::shard::Command;
use crate::wheel::Wheel;

/// How often a worker that is awake parks lanes and looks at their logs.
const CHORES_EVERY_NS: u64 = 25_000;

/// How often it does the policy's upkeep.
const UPKEEP_EVERY_NS: u64 = 1_000_000;

/// How many fills are ended in a step. A device often finishes many at once, and would stand idle
/// if all were ended before the reads that follow the first were started.
const FILLS_AT_ONCE: usize = 4;

/// A sleep can end this late, so the last stretch before a timer is polled.
const WAKE_MARGIN_NS: u64 = 300_000;

/// What a worker is made from.
pub(crate) struct Parts {
    pub shard: usize,
    pub geometry: Geometry,
    pub size: ShardSize,
    pub frames: Arc<Mapping>,
    pub index: Arc<Mapping>,
    pub commands: Receiver<Command>,
    /// Takes the policy's problems, with the number of the shard that wants the solution.
    pub solver: Sender<(usize, Problem)>,
}

/// How large each shard is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShardSize {
    /// How many blocks it caches.
    pub capacity: u32,
    /// How many frames it has. Those beyond the capacity take the reads in flight.
    pub frames: u32,
}

impl ShardSize {
    pub fn new(dram_bytes: u64, geometry: Geometry) -> Self {
        let capacity = (dram_bytes / (geometry.block_bytes() * geometry.shards()) as u64) as u32;
        let spare = ((8 << 20) / geometry.block_bytes()).max(32) as u32;
        Self {
            capacity,
            frames: capacity + spare,
        }
    }
}

/// What a worker should do after a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// Step again.
    Poll,
    /// Sleep until something happens, for at most so many nanoseconds.
    Sleep(Option<u64>),
}

/// What a timer on the wheel is for, by its key among the reads or the joins.
#[derive(Clone, Copy)]
enum Timer {
    Read(usize),
    Join(usize),
}

impl Timer {
    fn number(self) -> usize {
        match self {
            Self::Read(key) => 2 * key,
            Self::Join(key) => 2 * key + 1,
        }
    }

    fn numbered(number: usize) -> Self {
        [Self::Read, Self::Join][number % 2](number / 2)
    }
}

/// One shard's state machine.
pub(crate) struct Worker {
    shard: usize,
    geometry: Geometry,
    // The host goes first when the worker is dropped, since its reads point into the fills.
    host: Box<dyn Host>,
    commands: Receiver<Command>,
    solver: Sender<(usize, Problem)>,
    events: Vec<Event>,
    /// The fills that the origins have answered, and that wait for their turn.
    landed: VecDeque<(usize, io::Result<usize>)>,
    /// The time at the start of this step, or when its events came.
    now_ns: u64,
    chores_due_ns: u64,
    upkeep_due_ns: u64,
    /// How long a lane is polled after its last request.
    spin_ns: u64,
    stopping: bool,

    clients: clients::Clients,
    turns: turns::Turns,
    store: store::Store,
    /// The reads that wait.
    reads: Slab<read::Read>,
    joins: ahead::Joins,
    wheel: Wheel,
    fills: fill::Fills,
    devices: devices::Devices,
    announcements: Vec<write::Announcement>,
    counters: counters::Counters,
}

impl Worker {
    pub fn new(parts: Parts, config: &Config, host: Box<dyn Host>) -> Self {
        let Parts {
            shard,
            geometry,
            size,
            frames,
            index,
            commands,
            solver,
        } = parts;
        let cache = Cache::new(
            size.capacity,
            size.frames,
            config.sharing,
            config.knobs.clone(),
        );
        let frames = frames::Frames::new(frames, size.frames, geometry);
        Self {
            shard,
            geometry,
            now_ns: host.now_ns(),
            host,
            commands,
            solver,
            events: Vec::with_capacity(256),
            landed: VecDeque::with_capacity(MAX_READS),
            chores_due_ns: 0,
            upkeep_due_ns: 0,
            spin_ns: config.spin.as_nanos() as u64,
            stopping: false,
            clients: clients::Clients::default(),
            turns: turns::Turns::default(),
            store: store::Store::new(
                shard,
                geometry,
                cache,
                frames,
                Index::new(&index, size.frames),
            ),
            reads: Slab::with_capacity(256),
            joins: ahead::Joins::default(),
            wheel: Wheel::new(),
            fills: fill::Fills::new(size.frames - size.capacity),
            devices: devices::Devices::new(
                size.frames - size.capacity,
                cost::ConfiguredCost::of(config),
            ),
            announcements: Vec::new(),
            counters: counters::Counters::new(shard),
        }
    }

    /// Does a bounded amount of work, and never blocks.
    pub fn step(&mut self) -> Next {
        self.now_ns = self.host.now_ns();
        while let Some(timer) = self.wheel.pop(self.now_ns) {
            match Timer::numbered(timer) {
                Timer::Read(read) => self.end_delay(read),
                Timer::Join(join) => self.end_delay_ahead(join),
            }
        }
        self.run_commands();
        let served = self.take_turns();
        self.poll_flash();
        let woken = self.poll_host();
        let sweeping = self.store.sweep();
        if self.now_ns >= self.chores_due_ns {
            self.do_chores();
        }
        let timer_in_ns = self
            .wheel
            .next_ns()
            .map(|due_ns| due_ns.saturating_sub(self.now_ns));
        let timer_near = timer_in_ns.is_some_and(|span| span <= WAKE_MARGIN_NS);
        let flash_in_ns = self.flash_due_in_ns();
        if served
            || flash_in_ns == Some(0)
            || woken
            || sweeping
            || timer_near
            || !self.turns.is_empty()
            || self.upkeep_due_ns == 0
        {
            return Next::Poll;
        }
        self.store.flush_touches();
        let timer_in_ns = timer_in_ns.map(|span| span - WAKE_MARGIN_NS);
        Next::Sleep(
            timer_in_ns
                .into_iter()
                .chain(self.announcement_expires_in_ns())
                .chain(flash_in_ns)
                .min(),
        )
    }

    /// Starts to sweep out the blocks of an id that no file has any more.
    pub fn retire(&mut self, file: FileId) {
        self.store.retire(file);
    }

    #[inline]
    fn run_commands(&mut self) {
        // Only those that are there now, so that a flood of commands cannot hold up the reads.
        for _ in 0..self.commands.len() {
            if let Ok(command) = self.commands.try_recv() {
                command(self);
            }
        }
    }

    /// Handles what has happened, and says whether there was anything.
    fn poll_host(&mut self) -> bool {
        self.host.poll(&mut self.events);
        if self.events.is_empty() && self.landed.is_empty() {
            return false;
        }
        self.now_ns = self.host.now_ns();
        // A bell may be for a lane that a command is yet to open.
        self.run_commands();
        let mut events = std::mem::take(&mut self.events);
        for event in events.drain(..) {
            match event {
                Event::Read(fill, result) => self.landed.push_back((fill, result)),
                Event::Bell(flash::BELL) => self.hear_flash_bell(),
                Event::Bell(number) => self.hear_bell(ConnectionId(number)),
            }
        }
        self.events = events;
        for _ in 0..self.turn_length().min(FILLS_AT_ONCE) {
            let Some((fill, result)) = self.landed.pop_front() else {
                break;
            };
            self.end_fill(fill, result);
        }
        self.resume_stalled_reads();
        true
    }

    fn do_chores(&mut self) {
        self.chores_due_ns = self.now_ns + CHORES_EVERY_NS;
        self.park_quiet_lanes();
        if self.store.take_pressure() {
            self.look_at_some_logs();
        }
        self.expire_announcements();
        if self.now_ns >= self.upkeep_due_ns {
            let more = self
                .store
                .change(|cache, shelf| cache.maintain(self.now_ns, shelf));
            self.upkeep_due_ns = if more {
                0
            } else {
                self.now_ns + UPKEEP_EVERY_NS
            };
            if let Some(problem) = self.store.change(|cache, _| cache.take_problem()) {
                // The solver goes only when the daemon stops.
                let _ = self.solver.send((self.shard, problem));
            }
        }
    }
}
