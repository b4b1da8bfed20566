//! What the simulation asks of a worker between its steps.

use std::mem::take;

use anyhow::{Result, anyhow, ensure};
use frcache_policy::{FrameId, TenantId};
use frcache_wire::index::Holding;

use super::Worker;
use super::store::holding;

impl Worker {
    /// Checks the accounts, the frames and the index against each other. `listed` carries the
    /// holdings from one audit to the next, so that one which outstays its end is found.
    pub fn audit(&self, tenants: usize, listed: &mut Vec<(Holding, FrameId)>) -> Result<()> {
        let (cache, shelf) = (self.store.cache(), &self.store.shelf);
        cache.check().map_err(|fault| anyhow!(fault))?;
        ensure!(self.counters.early == 0, "a delay ended early");

        let mut uses = vec![0; shelf.frames.count()];
        for frame in shelf.frames.vacant().chain(self.fills.frames()) {
            uses[frame.index()] += 1;
        }
        let find = |holding| shelf.index.table().find(holding).map(|found| found.place);
        let before = take(listed);
        let mut files = Vec::new();
        for (frame, uses) in (0..).map(FrameId).zip(uses) {
            let key = cache.key_of(frame);
            let uses = uses + u32::from(key.is_some());
            ensure!(uses == 1, "{frame:?} has {uses} uses");
            let Some(key) = key else { continue };
            if !files.contains(&key.file()) {
                files.push(key.file());
            }
            let short = shelf.index.length(frame.0) < self.geometry.block_bytes();
            for tenant in cache.holders(frame) {
                // So small an index is never crowded, and loses nothing.
                let place = find(holding(tenant, key));
                ensure!(
                    place
                        .is_some_and(|place| place.frame() == frame.0 && place.is_short() == short),
                    "{tenant:?} holds {key:?} in {frame:?}, and the index has {place:?}"
                );
                listed.push((holding(tenant, key), frame));
            }
        }
        if before != *listed {
            for (holding, frame) in before {
                let stays = listed.iter().any(|other| other.0 == holding);
                ensure!(
                    stays || find(holding).is_none(),
                    "the index keeps {holding:?} of {frame:?}"
                );
            }
        }
        let on_lists = files.iter().flat_map(|&file| {
            let is_its =
                move |&frame: &FrameId| cache.key_of(frame).is_some_and(|key| key.file() == file);
            shelf.lists.frames(file).take_while(is_its)
        });
        ensure!(
            on_lists.count() == cache.len() as usize,
            "the files' lists are wrong"
        );
        for tenant in (0..tenants as u16).map(TenantId) {
            let open = shelf.index.is_open(tenant.0);
            ensure!(
                open != cache.taxed(tenant),
                "the gate of {tenant:?} does not go with its tax"
            );
        }
        Ok(())
    }

    /// How many of the tenant's blocks were delayed since the last call, and by how many misses.
    pub fn take_delays(&mut self, tenant: TenantId) -> (u64, f64) {
        let counters = self.counters.tenant(tenant);
        (
            take(&mut counters.delayed),
            take(&mut counters.delayed_misses),
        )
    }

    /// Whether the tenant has served a delay, or begun to, for a block that it has yet to read.
    pub fn is_delayed_ahead(&self, tenant: TenantId) -> bool {
        self.joins.count(tenant) > 0 || self.store.shelf.unread.has_joined(tenant)
    }

    pub fn keeps_waiting(&self, tenant: TenantId) -> bool {
        self.reads.iter().any(|(_, read)| read.tenant == tenant)
    }

    /// Whether nothing is left of any client or request.
    pub fn is_idle(&self) -> bool {
        self.reads.is_empty()
            && self.joins.is_empty()
            && self.fills.is_idle()
            && self.announcements.is_empty()
            && self.clients.lanes.is_empty()
            && self.clients.clients.is_empty()
    }
}
