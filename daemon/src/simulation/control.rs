//! The daemon's threads beside the workers, which do to the real file states and workers what
//! `crate::control`, `FileTable` and the lease's renewer do.

use std::cell::{Cell, RefCell};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;

use frcache_policy::{Replacement, TenantId, TenantOptions};
use frcache_wire::fingerprint::Sighting;
use frcache_wire::lease::TERM_NS;
use frcache_wire::request::Handle;
use nix::sys::eventfd::EventFd;

use super::plan::TENANTS;
use super::schedule::{MILLISECOND, NEVER};
use super::world::World;
use crate::files::{FileState, Identity, Look, OpenFile};
use crate::lease::RENEWAL;
use crate::worker::{Connection, ConnectionId, Worker};

/// How long after a change a look takes a file to be unsettled.
const SETTLE_NS: u64 = 20 * MILLISECOND;

/// A connection.
pub(super) struct Link {
    pub connection: Arc<Connection>,
    /// Whether either side has shut the socket down.
    pub hung_up: Cell<bool>,
    pub lanes_made: Cell<u32>,
    /// Each slot's next or present handle, and the file that is open there.
    slots: RefCell<Vec<(Handle, Option<usize>)>>,
    /// See [`super::model::File::writers`].
    pub writes: RefCell<Vec<Rc<()>>>,
}

impl Link {
    pub fn has_ended(&self) -> bool {
        self.hung_up.get() || self.connection.fault.lock().is_some()
    }
}

pub(super) struct Control {
    pub links: Vec<Rc<Link>>,
    links_made: u64,
    pub known: Vec<Option<Arc<FileState>>>,
    pub tenants: [bool; TENANTS],
}

impl Control {
    pub fn new(files: usize) -> Self {
        Self {
            links: Vec::new(),
            links_made: 0,
            known: vec![None; files],
            tenants: [false; TENANTS],
        }
    }

    pub fn is_open(&self, file: usize) -> bool {
        let has_it = |link: &Rc<Link>| link.slots.borrow().iter().any(|slot| slot.1 == Some(file));
        self.links.iter().any(has_it)
    }
}

impl World {
    pub fn tell_workers(&self, command: impl FnOnce(&mut Worker) + Clone + Send + 'static) {
        for core in &self.cores {
            core.shard.send(command.clone());
        }
    }

    /// As `Shared::on_each_worker`.
    pub async fn on_each_worker(&self, command: impl FnOnce(&mut Worker) + Clone + Send + 'static) {
        for core in &self.cores {
            let (command, running) = (command.clone(), Arc::new(()));
            let token = Arc::clone(&running);
            core.shard.send(move |worker| {
                command(worker);
                drop(token);
            });
            self.until(NEVER, || Arc::strong_count(&running) == 1).await;
        }
    }

    pub fn set_tenant(&self, tenant: TenantId, active: bool) {
        let options = TenantOptions {
            weight: self.up_to(4) as f64,
            replacement: Replacement::ALL[self.below(Replacement::ALL.len())],
            active,
        };
        self.control.borrow_mut().tenants[tenant.index()] = true;
        self.tell_workers(move |worker| worker.set_tenant(tenant, options));
    }

    pub fn admit(&self, tenant: TenantId) -> Rc<Link> {
        let is_alone = |control: &Control| {
            control
                .links
                .iter()
                .all(|link| link.connection.tenant != tenant)
        };
        if is_alone(&self.control.borrow()) {
            self.set_tenant(tenant, true);
        }
        let control = &mut *self.control.borrow_mut();
        control.links_made += 1;
        let connection = Arc::new(Connection {
            id: ConnectionId(control.links_made),
            tenant,
            label: String::new(),
            socket: Arc::new(UnixStream::pair().unwrap().0),
            bells: self.cores.iter().map(|_| EventFd::new().unwrap()).collect(),
            fault: None.into(),
        });
        for core in &self.cores {
            let connection = Arc::clone(&connection);
            core.shard.queue(move |worker| worker.connect(connection));
        }
        let link = Rc::new(Link {
            connection,
            hung_up: false.into(),
            lanes_made: 0.into(),
            slots: RefCell::default(),
            writes: RefCell::default(),
        });
        control.links.push(Rc::clone(&link));
        link
    }

    /// Clears away the connections that have ended.
    pub async fn close_links(&self) {
        let ended = || {
            self.control
                .borrow()
                .links
                .iter()
                .find(|link| link.has_ended())
                .cloned()
        };
        loop {
            self.until(NEVER, || ended().is_some()).await;
            self.daemon_step().await;
            let link = ended().unwrap();
            if let Some(fault) = &*link.connection.fault.lock() {
                assert!(
                    fault.contains("did not finish"),
                    "a good client was ended: {fault}"
                );
                self.count_fault("overdue announcements");
            }
            let id = link.connection.id;
            self.on_each_worker(move |worker| worker.disconnect(id))
                .await;
            self.say(format_args!("{id:?} is closed"));
            link.writes.take();
            self.control
                .borrow_mut()
                .links
                .retain(|other| !Rc::ptr_eq(other, &link));
        }
    }

    /// `fstat`, whose result may be old by the time that its caller has it.
    pub async fn sight(&self, file: usize) -> (Sighting, u64) {
        let at_ns = self.now_ns();
        self.step().await;
        let (digest, size) = {
            let file = self.file(file);
            (file.digest(), file.size() as u64)
        };
        (Sighting { digest, at_ns }, size)
    }

    pub async fn look(&self, number: usize) -> Look {
        let (sighting, size) = self.sight(number).await;
        let mut look = self.sample.look;
        look.identity = Identity {
            device: number as u64 % 2,
            inode: number as u64,
        };
        look.age_ns = {
            let file = self.file(number);
            file.stamp(self.now_ns()) - file.ctime_ns
        };
        let unsettled = size > 0 && look.age_ns < SETTLE_NS;
        look.settled_at_ns = if unsettled {
            self.now_ns() + SETTLE_NS - look.age_ns
        } else {
            0
        };
        (look.sighting, look.size, look.birth) = (sighting, size, 0);
        self.daemon_step().await;
        look
    }

    pub fn open(&self, link: &Link, number: usize, look: &Look) -> (Handle, OpenFile) {
        let known = &mut self.control.borrow_mut().known[number];
        let state = known.get_or_insert_with(|| FileState::new(&self.registry, look).unwrap());
        state.observe(look);
        let file = OpenFile {
            state: Arc::clone(state),
            origin: Arc::clone(&self.origins[number]),
            rights: self.sample.rights,
            salt: look.identity.salt(),
        };
        let mut slots = link.slots.borrow_mut();
        let free = slots.iter().position(|slot| slot.1.is_none());
        let slot = free.unwrap_or(slots.len());
        if free.is_none() {
            slots.push((Handle(slot as u32), None));
        }
        slots[slot].1 = Some(number);
        let (id, handle) = (link.connection.id, slots[slot].0);
        for core in &self.cores {
            let file = file.clone();
            core.shard
                .queue(move |worker| worker.open_file(id, handle, file));
        }
        (handle, file)
    }

    pub async fn close(&self, link: &Link, handle: Handle) {
        let id = link.connection.id;
        self.on_each_worker(move |worker| worker.close_file(id, handle))
            .await;
        link.slots.borrow_mut()[handle.slot()] = (handle.successor(), None);
    }

    pub fn known(&self, file: usize) -> Option<Arc<FileState>> {
        self.control.borrow().known[file].clone()
    }

    /// As `Renewer::renew`, with a chance to be stopped between any two of its stores.
    pub async fn renew_lease(&self) {
        loop {
            self.daemon_step().await;
            let expiry_ns = self.now_ns() + TERM_NS;
            self.daemon_step().await;
            let old_ns = self.writers_lease_ns.replace(expiry_ns);
            self.daemon_step().await;
            if self.now_ns() >= old_ns {
                if old_ns > 0 {
                    self.count_fault("lapses");
                }
                self.registry.lease.start_epoch();
                for file in 0..self.plan.files {
                    self.daemon_step().await;
                    if let Some(state) = self.known(file) {
                        state.spoil_if_written(self.now_ns());
                    }
                }
            }
            self.daemon_step().await;
            self.registry.lease.extend(expiry_ns);
            self.sleep(RENEWAL.as_nanos() as u64).await;
        }
    }

    pub async fn solve(&self) {
        loop {
            self.until(NEVER, || !self.problems.is_empty()).await;
            self.daemon_step().await;
            let (shard, problem) = self.problems.recv().unwrap();
            let solution = problem.solve();
            self.cores[shard]
                .shard
                .send(move |worker| worker.apply(solution));
            self.count("solutions", 1);
        }
    }
}
