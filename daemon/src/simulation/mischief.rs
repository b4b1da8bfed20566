//! What happens to the daemon from outside: other programs, operators, signals and a bad device.

use std::rc::Rc;

use frcache_engine::memory::Faults;
use frcache_flash::Tier;
use frcache_policy::{Sharing, TenantId};
use frcache_wire::lease::RECHECK_NS;

use super::plan::TENANTS;
use super::schedule::{MILLISECOND, NEVER};
use super::world::World;
use crate::worker::Stretch;

impl World {
    /// Tosses for each kind of trouble once for each of the clients' calls.
    pub async fn make_mischief(&self) {
        for call in 0.. {
            self.until(NEVER, || self.calls.get() > call && !self.is_ending())
                .await;
            let file = self.below(self.plan.files);
            // One that overlaps a write through frcache is taken for part of that write.
            let unwritten = Rc::strong_count(&self.file(file).writers) == 1;
            if unwritten && self.strikes("changes around frcache", self.plan.around) {
                let (edit, now_ns) = (self.pick_edit(file), self.now_ns());
                let change = self.file(file).edit(&edit, now_ns, true);
                self.file(file).bind(change, now_ns + RECHECK_NS);
                self.say(format_args!(
                    "change {change} of file {file}, around frcache"
                ));
            }
            if !self.is_stopped() && self.strikes("stops", self.plan.stop) {
                let until_ns = self.now_ns() + (100 + self.up_to(1500)) * MILLISECOND;
                self.stopped_until_ns.set(until_ns);
                self.excuse_until(until_ns);
            }
            let links = self.control.borrow().links.clone();
            if !links.is_empty() && self.strikes("hang-ups", self.plan.hang_up) {
                links[self.below(links.len())].hung_up.set(true);
            }
            if self.chance(0.01) {
                // A quiet moment, in which files settle.
                self.skip(self.up_to(100) * MILLISECOND);
                self.excuse_until(self.now_ns());
            }
            if self.chance(0.2) {
                self.tidy(file);
            }
            if self.chance(self.plan.operate) {
                self.operate(file);
            }
            self.damage_flash();
        }
    }

    /// Forgets a file that nobody has open, and lets go of a tenant that has no client.
    fn tidy(&self, file: usize) {
        let tenant = TenantId(self.below(TENANTS) as u16);
        let mut control = self.control.borrow_mut();
        if !control.is_open(file)
            && let Some(state) = control.known[file].take()
        {
            state.drop_blocks();
            self.say(format_args!("file {file} is forgotten"));
            self.count("files forgotten", 1);
        }
        if control.tenants[tenant.index()]
            && control
                .links
                .iter()
                .all(|link| link.connection.tenant != tenant)
        {
            control.tenants[tenant.index()] = false;
            drop(control);
            self.set_tenant(tenant, false);
            if self.chance(0.5) {
                self.control.borrow_mut().tenants[tenant.index()] = false;
                self.tell_workers(move |worker| worker.remove_tenant(tenant));
            }
        }
    }

    fn operate(&self, file: usize) {
        let tenant = TenantId(self.below(TENANTS) as u16);
        if !self.control.borrow().tenants[tenant.index()] {
            return;
        }
        match (self.below(10), self.known(file)) {
            (0, _) => {
                let config = self
                    .plan
                    .config(Sharing::ALL[self.below(Sharing::ALL.len())]);
                self.tell_workers(move |worker| worker.reconfigure(&config, true));
            }
            (1, _) => {
                let all = Stretch::Frames(0..self.plan.size.frames);
                self.tell_workers(move |worker| _ = worker.release(tenant, &all, None));
            }
            (2, _) => {
                self.tell_workers(|worker| worker.save_to_flash(crossbeam_channel::bounded(0).0))
            }
            (3..=5, Some(state)) => {
                let (id, pinned) = (state.id(), self.chance(0.5));
                self.tell_workers(move |worker| _ = worker.pin(tenant, id, pinned));
            }
            _ => self.set_tenant(tenant, true),
        }
    }

    fn damage_flash(&self) {
        let Some((disk, faults)) = self.disk.as_ref().zip(self.plan.flash) else {
            return;
        };
        if self.chance(0.1) {
            // Blocks that are still staged would be served without the device.
            self.tell_workers(|worker| worker.tier().into_iter().for_each(Tier::drain));
        }
        if self.chance(faults.corrupt_read) {
            // A write that went to the wrong place.
            disk.with_bytes(|bytes| {
                let [from, to] = [(); 2].map(|()| self.below(bytes.len() / 4096) * 4096);
                bytes.copy_within(from..from + 4096, to);
            });
        }
        if self.strikes("flash devices lost", faults.read_error / 500.0) {
            disk.set_faults(Faults {
                gone: true,
                ..faults
            });
        }
    }
}
