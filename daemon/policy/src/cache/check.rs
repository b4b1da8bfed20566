//! An audit of the accounts.

use super::Cache;
use crate::tenant::{UNIT, parts};
use crate::{FrameId, TenantId};

macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

impl Cache {
    /// Works out every account afresh, and names the first invariant that does not hold.
    pub fn check(&self) -> Result<(), String> {
        let nodes = &self.blocks.nodes;
        let mut accounts = vec![(0, 0, 0); self.tenants.0.len()];
        let (mut cached, mut orphans) = (0, 0);
        for frame in (0..self.blocks.frames()).map(FrameId) {
            let count = self.blocks.holder_count(frame);
            ensure!(
                self.holders(frame).count() == usize::from(count),
                "{frame:?} miscounts its holders"
            );
            let Some(key) = self.key_of(frame) else {
                ensure!(count == 0, "{frame:?} is empty and held");
                continue;
            };
            ensure!(
                self.find(key) == Some(frame),
                "the index has lost {frame:?}"
            );
            cached += 1;
            orphans += u32::from(count == 0);
            let (mut part, others) = parts(count);
            for id in self.blocks.holdings(frame) {
                let t = TenantId(nodes[id].tenant);
                ensure!(
                    self.has_tenant(t),
                    "{frame:?} is held by {t:?}, who is gone"
                );
                ensure!(
                    self.blocks.holding(t, frame) == Some(id),
                    "{t:?} holds {frame:?} twice, or unseen"
                );
                ensure!(
                    nodes[id].key == key && nodes.is_linked(id),
                    "{t:?} has a broken holding of {frame:?}"
                );
                let (charge, held, shared) = &mut accounts[t.index()];
                *charge += std::mem::replace(&mut part, others);
                *held += 1;
                *shared += u32::from(count > 1);
            }
        }
        ensure!(
            cached == self.len() && cached <= self.capacity,
            "{cached} blocks are cached, not {}",
            self.len()
        );
        ensure!(
            nodes.iter(self.orphans).count() == orphans as usize,
            "the list of {orphans} orphans is wrong"
        );

        let (mut charges, mut shares) = (0, 0);
        for (t, tenant) in self.tenants.iter() {
            let (kept, due) = (
                (tenant.charge, tenant.held, tenant.shared),
                accounts[t.index()],
            );
            ensure!(
                kept == due,
                "{t:?} has the account {kept:?}, and should have {due:?}"
            );
            let mut listed = 0;
            for id in tenant
                .holdings
                .lists()
                .into_iter()
                .flat_map(|list| nodes.iter(list))
            {
                ensure!(
                    nodes[id].tenant == t.0,
                    "{t:?} lists a holding that is not its own"
                );
                listed += 1;
            }
            ensure!(
                listed == tenant.held,
                "{t:?} lists {listed} of its {} holdings",
                tenant.held
            );
            ensure!(
                tenant.holdings.is_sound(nodes),
                "{t:?} has a holding on the wrong list"
            );
            ensure!(
                tenant.is_listed == self.overdrawn.contains(&t),
                "{t:?} is wrong about being listed"
            );
            ensure!(
                tenant.is_listed || !self.rule.is_overdrawn(tenant),
                "{t:?} is overdrawn, and nothing will mend that"
            );
            charges += tenant.charge;
            shares += tenant.share;
        }
        ensure!(
            charges == i64::from(cached - orphans) * UNIT,
            "the charges do not add up to the blocks held"
        );
        ensure!(
            shares <= i64::from(self.capacity) * UNIT,
            "the shares add up to more than the cache"
        );
        Ok(())
    }
}
