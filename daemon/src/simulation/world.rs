//! One run: all that its tasks share, and its beginning and end.

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Receiver;
use frcache_engine::memory::Disk;
use frcache_flash::{Claims, Volume};
use frcache_policy::Problem;
use frcache_wire::index::Index;
use frcache_wire::lease::Lease;
use frcache_wire::mapping::{Mapping, View};
use frcache_wire::record::{MAX_RECORDS, Record};

use super::control::Control;
use super::machine::{Machine, Wires};
use super::model::File;
use super::plan::{CALLS, Plan};
use super::schedule::{NEVER, SECOND, Schedule, Task};
use super::tally::Tally;
use crate::files::{Origin, Passed, Registry};
use crate::memory::Segment;
use crate::quota::Quota;
use crate::shard::{Command, Shard};
use crate::worker::{Parts, Worker};

/// How long anything may take once nothing holds it up on purpose.
pub(super) const PATIENCE_NS: u64 = 3 * SECOND;

/// A worker, and what others have of it.
pub(super) struct Core {
    pub worker: RefCell<Worker>,
    pub shard: Arc<Shard>,
    pub commands: Receiver<Command>,
    pub wires: Rc<RefCell<Wires>>,
    pub asleep: Cell<bool>,
    pub index: Index,
    pub frames: Arc<Mapping>,
}

pub(super) struct World {
    schedule: Rc<Schedule>,
    pub plan: Plan,
    pub cores: Vec<Core>,
    pub disk: Option<Disk>,
    pub problems: Receiver<(usize, Problem)>,
    pub registry: Arc<Registry>,
    pub records: View<[Record]>,
    pub control: RefCell<Control>,
    /// The lease that writers read when they cannot reach the daemon.
    pub writers_lease_ns: Cell<u64>,
    /// A real descriptor, which lends the simulated ones the fields that do not matter.
    pub sample: Passed,
    pub origins: Vec<Arc<Origin>>,
    files: Vec<RefCell<File>>,
    /// How many calls the clients have begun, and how many clients are not done.
    pub calls: Cell<u64>,
    pub busy_clients: Cell<usize>,
    /// Until when the whole daemon is stopped.
    pub stopped_until_ns: Cell<u64>,
    excused_until_ns: Cell<u64>,
    tally: RefCell<Tally>,
    verbose: bool,
}

impl Deref for World {
    type Target = Schedule;

    fn deref(&self) -> &Schedule {
        &self.schedule
    }
}

/// Names the seed when a run fails.
struct Culprit(u64);

impl Drop for Culprit {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay this with FRCACHE_SEED={}", self.0);
        }
    }
}

/// Runs one seed, and panics if anything goes wrong.
pub(super) fn run(seed: u64, verbose: bool) -> Tally {
    let _culprit = Culprit(seed);
    let world = &World::new(seed, verbose);
    world.say(format_args!("{:?}", world.plan));
    let mut tasks: Vec<Task<'_>> = vec![
        Box::pin(world.see_it_through()),
        Box::pin(world.renew_lease()),
        Box::pin(world.close_links()),
        Box::pin(world.solve()),
        Box::pin(world.make_mischief()),
    ];
    for shard in 0..world.cores.len() {
        tasks.push(Box::pin(world.work(shard)));
        tasks.push(Box::pin(world.serve_origins(shard)));
    }
    for number in 0..world.plan.clients {
        tasks.push(Box::pin(super::client::lives(world, number)));
    }
    let steps = world.schedule.run(tasks);
    world.count("steps", steps);
    world.count("seeds", 1);
    for core in &world.cores {
        if let Some(tier) = core.worker.borrow_mut().tier() {
            let (counters, mut tally) = (tier.status().counters, world.tally.borrow_mut());
            tally.add("flash hits", counters.hits);
            tally.add_faults("flash errors", counters.read_errors + counters.write_errors);
            tally.add_faults("corrupt flash blocks", counters.bad_blocks);
        }
    }
    world.tally.take()
}

pub(super) fn memory(len: usize) -> Arc<Mapping> {
    Segment::sparse("frcache-simulation", len).unwrap().mapping
}

impl World {
    fn new(seed: u64, verbose: bool) -> Self {
        let mut rng = fastrand::Rng::with_seed(frcache_wire::fingerprint::mix(0, seed));
        let plan = Plan::new(seed, &mut rng);
        let schedule = Rc::new(Schedule::new(rng));
        let (geometry, size) = (plan.geometry, plan.size);
        let (solver, problems) = crossbeam_channel::unbounded();
        let config = plan.config(plan.sharing);
        let core = |number| {
            let (shard, commands) = Shard::new().unwrap();
            let frames = memory(size.frames as usize * geometry.block_bytes());
            let index = memory(Index::size(size.frames));
            let parts = Parts {
                shard: number,
                geometry,
                size,
                frames: Arc::clone(&frames),
                index: Arc::clone(&index),
                commands: commands.clone(),
                solver: solver.clone(),
            };
            let wires = Rc::default();
            let machine = Machine {
                schedule: Rc::clone(&schedule),
                wires: Rc::clone(&wires),
            };
            Core {
                worker: Worker::new(parts, &config, Box::new(machine)).into(),
                shard: Arc::new(shard),
                commands,
                wires,
                asleep: false.into(),
                index: Index::new(&index, size.frames),
                frames,
            }
        };
        let cores: Vec<_> = (0..geometry.shards()).map(core).collect();

        let disk = plan.flash.map(|faults| {
            let disk = Disk::new(cores.len() * (1280 << 10), 512, seed);
            let block_bytes = geometry.block_bytes() as u32;
            let mut volume =
                Volume::open(disk.open(), block_bytes, cores.len() as u32, true).unwrap();
            let tiers = volume.tiers(u64::MAX, &Claims::default()).unwrap();
            for (core, tier) in cores.iter().zip(tiers) {
                core.worker.borrow_mut().attach_flash(tier).unwrap();
            }
            disk.set_faults(faults);
            disk
        });

        let sample = Segment::sparse("frcache-simulation", 1).unwrap();
        let descriptor = || sample.descriptor().as_fd().try_clone_to_owned().unwrap();
        let quota = Quota::new("origins", plan.files);
        let origin = |_| Arc::new(Origin::borrowed(descriptor(), quota.take(1).unwrap()));
        let file = |_| {
            let mut bytes = vec![0; schedule.rng().usize(250 << 10..600 << 10)];
            schedule.rng().fill(&mut bytes);
            File::new(bytes, plan.exact_times).into()
        };
        let records = memory(Registry::RECORDS_BYTES);
        let shards = cores.iter().map(|core| Arc::clone(&core.shard)).collect();
        Self {
            registry: Registry::new(&memory(size_of::<Lease>()), &records, shards),
            records: records.slice(0, MAX_RECORDS),
            control: Control::new(plan.files).into(),
            writers_lease_ns: 0.into(),
            sample: Passed::inspect(descriptor()).unwrap(),
            origins: (0..plan.files).map(origin).collect(),
            files: (0..plan.files).map(file).collect(),
            calls: 0.into(),
            busy_clients: plan.clients.into(),
            stopped_until_ns: 0.into(),
            excused_until_ns: 0.into(),
            tally: RefCell::default(),
            schedule,
            plan,
            cores,
            disk,
            problems,
            verbose,
        }
    }

    /// Ends the run once the clients have gone and the workers have nothing left of them.
    async fn see_it_through(&self) {
        self.until(NEVER, || self.busy_clients.get() == 0).await;
        let is_done = |core: &Core| core.asleep.get() && core.worker.borrow().is_idle();
        let done = || self.control.borrow().links.is_empty() && self.cores.iter().all(is_done);
        let since_ns = self.now_ns();
        while !done() {
            assert!(!self.is_overdue(since_ns), "a worker never comes to rest");
            self.until(self.now_ns() + PATIENCE_NS, done).await;
        }
    }

    pub fn file(&self, number: usize) -> RefMut<'_, File> {
        self.files[number].borrow_mut()
    }

    /// Whether the clients are making their last calls, during which nothing new goes wrong.
    pub fn is_ending(&self) -> bool {
        self.calls.get() >= CALLS
    }

    pub fn is_stopped(&self) -> bool {
        self.now_ns() < self.stopped_until_ns.get()
    }

    /// Tosses for a fault, and counts it if it happens.
    pub fn strikes(&self, fault: &'static str, chance: f64) -> bool {
        let strikes = !self.is_ending() && self.chance(chance);
        if strikes {
            self.count_fault(fault);
        }
        strikes
    }

    pub fn count_fault(&self, fault: &'static str) {
        self.say(format_args!("fault: {fault}"));
        self.tally.borrow_mut().add_faults(fault, 1);
    }

    pub fn count(&self, what: &'static str, count: u64) {
        self.tally.borrow_mut().add(what, count);
    }

    /// Adds a line to the history that a replay prints.
    pub fn say(&self, what: fmt::Arguments<'_>) {
        if self.verbose {
            println!("{} {what}", self.now_ns());
        }
    }

    /// Notes that the daemon is being held up on purpose.
    pub fn excuse_until(&self, time_ns: u64) {
        self.excused_until_ns
            .set(self.excused_until_ns.get().max(time_ns));
    }

    pub fn is_overdue(&self, since_ns: u64) -> bool {
        self.now_ns() >= since_ns.max(self.excused_until_ns.get()) + PATIENCE_NS
    }

    /// Where a client can be preempted, now and then for long.
    pub async fn step(&self) {
        let stalls = !self.is_ending() && self.chance(self.plan.stall);
        self.sleep(if stalls {
            1000 * self.up_to(SECOND / 1000)
        } else {
            0
        })
        .await;
    }

    /// The same for a thread of the daemon.
    pub async fn daemon_step(&self) {
        let stalls = !self.is_ending() && self.chance(self.plan.stall / 8.0);
        let span_ns = if stalls { self.up_to(SECOND / 2) } else { 0 };
        if stalls {
            self.excuse_until(self.now_ns() + span_ns);
        }
        self.sleep(span_ns).await;
        while self.is_stopped() {
            self.until(self.stopped_until_ns.get(), || false).await;
        }
    }
}
