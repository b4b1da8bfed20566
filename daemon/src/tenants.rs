//! The table of tenants: who they are, whether they have clients, and what they may take.

use std::sync::Arc;
use std::time::{Duration, Instant};

use frcache_policy::{Replacement, TenantId, TenantOptions};
use frcache_wire::record::MAX_RECORDS;
use parking_lot::Mutex;

use crate::config::{Config, TenantConfig};
use crate::quota::Quota;
use crate::shard::Shard;

/// The pause after a tenant's change of replacement policy is nine times what the change took,
/// within these bounds.
const MIN_REORDER_PAUSE: Duration = Duration::from_millis(10);
const MAX_REORDER_PAUSE: Duration = Duration::from_secs(1);

/// What one tenant may have at once.
#[derive(Clone, Debug)]
pub(crate) struct Quotas {
    pub connections: Arc<Quota>,
    pub lanes: Arc<Quota>,
    pub handles: Arc<Quota>,
    /// The daemon's descriptors that are open for its sake.
    pub descriptors: Arc<Quota>,
}

impl Quotas {
    /// Those of all tenants together. A connection's thread takes four mappings and a lane one,
    /// which stays below the kernel's usual `vm.max_map_count`, past which an allocation would abort.
    fn of_all(descriptor_limit: usize) -> Self {
        Self {
            connections: Quota::new("connections for all tenants", 8192),
            lanes: Quota::new("lanes for all tenants", 16_384),
            handles: Quota::new("open files for all tenants", 1 << 22),
            descriptors: Quota::new(
                "of the daemon's descriptors for all tenants",
                descriptor_limit / 8 * 7,
            ),
        }
    }

    fn of_one(all: &Self, descriptor_limit: usize) -> Self {
        Self {
            connections: all.connections.part("connections for a tenant", 4096),
            lanes: all.lanes.part("lanes for a tenant", 8192),
            handles: all.handles.part("open files for a tenant", 1 << 20),
            // Each open file has a descriptor and a record, and dormant files may have half the records.
            descriptors: all.descriptors.part(
                "of the daemon's descriptors for a tenant",
                descriptor_limit.min(MAX_RECORDS / 2) / 4 * 3,
            ),
        }
    }
}

/// What becomes of a tenant when its last client leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// It keeps its claim for the grace period.
    Ordinary,
    /// Its clients now belong to another, so its claim ends at once.
    Deserted,
    /// It was removed, so it goes.
    Removed,
    /// It has gone, and its id is free.
    Vacant,
}

/// A tenant.
#[derive(Clone, Debug)]
pub(crate) struct Tenant {
    pub id: TenantId,
    pub settings: TenantConfig,
    pub configured: bool,
    /// The policy that its clients asked for, which goes before the configured one.
    chosen: Option<Replacement>,
    /// The policy in force.
    pub replacement: Replacement,
    standing: Standing,
    /// Whether it has a claim to a share.
    pub active: bool,
    pub clients: usize,
    /// When a client last left.
    left: Instant,
    pub quotas: Quotas,
    /// When its clients may next change its replacement policy.
    reorder_at: Arc<Mutex<Instant>>,
}

impl Tenant {
    fn is_named(&self, name: &str) -> bool {
        self.standing != Standing::Vacant && self.settings.name == name
    }
}

#[derive(Debug)]
struct Table {
    /// By id.
    tenants: Vec<Tenant>,
    replacement: Replacement,
}

/// The tenants. Workers hear of each change under the table's lock, and so in the right order.
#[derive(Debug)]
pub(crate) struct Tenants {
    table: Mutex<Table>,
    shards: Vec<Arc<Shard>>,
    descriptor_limit: usize,
    all: Quotas,
}

impl Tenants {
    pub fn new(config: &Config, shards: Vec<Arc<Shard>>, descriptor_limit: usize) -> Self {
        let table = Mutex::new(Table {
            tenants: Vec::new(),
            replacement: config.replacement,
        });
        let tenants = Self {
            table,
            shards,
            descriptor_limit,
            all: Quotas::of_all(descriptor_limit),
        };
        for settings in &config.tenants {
            tenants.add(&mut tenants.table.lock(), settings.clone(), true);
        }
        tenants
    }

    /// Counts a client into the tenant with these settings, which is made if it is new.
    /// `None` if there is no room for another tenant.
    pub fn join(&self, settings: TenantConfig) -> Option<Tenant> {
        let table = &mut *self.table.lock();
        let known = table
            .tenants
            .iter()
            .find(|tenant| tenant.is_named(&settings.name))
            .map(|tenant| tenant.id);
        let id = known.or_else(|| self.add(table, settings, false))?;
        let tenant = &mut table.tenants[id.index()];
        tenant.clients += 1;
        tenant.standing = Standing::Ordinary;
        if !std::mem::replace(&mut tenant.active, true) {
            self.announce(table, id);
        }
        Some(table.tenants[id.index()].clone())
    }

    pub fn leave(&self, id: TenantId) {
        let table = &mut *self.table.lock();
        let tenant = &mut table.tenants[id.index()];
        tenant.clients -= 1;
        tenant.left = Instant::now();
        self.settle(table, id);
    }

    /// Follows a change of settings, which takes the clients of the `deserted` tenants elsewhere.
    pub fn reconfigure(&self, config: &Config, deserted: &[String]) {
        let table = &mut *self.table.lock();
        let new_default =
            std::mem::replace(&mut table.replacement, config.replacement) != config.replacement;
        for id in (0..table.tenants.len() as u16).map(TenantId) {
            let tenant = &mut table.tenants[id.index()];
            if tenant.standing == Standing::Vacant {
                continue;
            }
            let name = &tenant.settings.name;
            let configured = config.tenant(name);
            tenant.standing = match (configured, tenant.standing) {
                (None, _) if tenant.configured => Standing::Removed,
                (None, Standing::Removed) => Standing::Removed,
                _ if deserted.contains(name) => Standing::Deserted,
                _ => Standing::Ordinary,
            };
            tenant.configured = configured.is_some();
            let settings = configured
                .cloned()
                .unwrap_or_else(|| TenantConfig::named(name));
            if settings.replacement != tenant.settings.replacement {
                tenant.chosen = None;
            }
            if new_default || settings != tenant.settings {
                tenant.settings = settings;
                self.announce(table, id);
            }
            self.settle(table, id);
        }
        for settings in &config.tenants {
            if !table
                .tenants
                .iter()
                .any(|tenant| tenant.is_named(&settings.name))
            {
                // In a table full of tenants with clients, it must wait for its own first client.
                self.add(table, settings.clone(), true);
            }
        }
    }

    /// Acts on a tenant's standing, once it has no client.
    fn settle(&self, table: &mut Table, id: TenantId) {
        let tenant = &mut table.tenants[id.index()];
        if tenant.clients == 0
            && matches!(tenant.standing, Standing::Deserted | Standing::Removed)
            && std::mem::take(&mut tenant.active)
        {
            self.announce(table, id);
        }
    }

    /// Frees the ids of the removed tenants that have no client. Their blocks go a few at a time,
    /// and no lock is held meanwhile, so that nobody's reads wait. What is not done `within` that
    /// time is left for the next call.
    pub fn clear_away_the_removed(&self, within: Duration) {
        let start = Instant::now();
        let is_due = |tenant: &Tenant| tenant.clients == 0 && tenant.standing == Standing::Removed;
        for id in self.ids_of(is_due) {
            for shard in &self.shards {
                let still_due = || is_due(&self.table.lock().tenants[id.index()]);
                while still_due() && shard.call(move |worker| worker.release_some(id)) == Some(true)
                {
                    if start.elapsed() > within {
                        return;
                    }
                }
            }
            let tenant = &mut self.table.lock().tenants[id.index()];
            if is_due(tenant) {
                tenant.standing = Standing::Vacant;
                self.clear_away(id);
            }
        }
    }

    /// Removes the tenants that nobody configured, that have been `idle` and that have nothing
    /// left, such as those of finished containers.
    pub fn remove_the_spent(&self, idle: Duration) {
        let is_idle = |tenant: &Tenant| {
            let unwanted =
                !tenant.configured && !tenant.active && tenant.standing != Standing::Vacant;
            unwanted && tenant.left.elapsed() >= idle
        };
        let mut ids = self.ids_of(is_idle);
        for shard in &self.shards {
            if !ids.is_empty() {
                let spent = shard.call(move |worker| {
                    ids.retain(|&id| worker.has_nothing(id));
                    ids
                });
                ids = spent.unwrap_or_default();
            }
        }
        let table = &mut *self.table.lock();
        for id in ids {
            if is_idle(&table.tenants[id.index()]) {
                table.tenants[id.index()].standing = Standing::Removed;
            }
        }
    }

    fn ids_of(&self, wanted: impl Fn(&Tenant) -> bool) -> Vec<TenantId> {
        let table = self.table.lock();
        let tenants = table.tenants.iter().filter(|tenant| wanted(tenant));
        tenants.map(|tenant| tenant.id).collect()
    }

    fn clear_away(&self, id: TenantId) {
        for shard in &self.shards {
            shard.send(move |worker| worker.remove_tenant(id));
        }
    }

    /// A change has the workers reorder all that the tenant holds, so its clients must take turns
    /// and pause between changes.
    pub fn choose_replacement(&self, id: TenantId, replacement: Replacement) {
        let turn = Arc::clone(&self.table.lock().tenants[id.index()].reorder_at);
        let mut reorder_at = turn.lock();
        if self.table.lock().tenants[id.index()].chosen == Some(replacement) {
            return;
        }
        std::thread::sleep(reorder_at.saturating_duration_since(Instant::now()));
        let (start, mut table) = (Instant::now(), self.table.lock());
        table.tenants[id.index()].chosen = Some(replacement);
        self.announce(&mut table, id);
        drop(table);
        for shard in &self.shards {
            shard.call(|_| ());
        }
        let pause = (9 * start.elapsed()).clamp(MIN_REORDER_PAUSE, MAX_REORDER_PAUSE);
        *reorder_at = Instant::now() + pause;
    }

    /// Ends the claims of the tenants that have had no client for `grace`.
    pub fn expire(&self, grace: Duration) {
        let table = &mut *self.table.lock();
        for place in 0..table.tenants.len() {
            let tenant = &mut table.tenants[place];
            if tenant.active && tenant.clients == 0 && tenant.left.elapsed() >= grace {
                tenant.active = false;
                self.announce(table, TenantId(place as u16));
            }
        }
    }

    /// Tells the workers of every tenant again, for a flash tier that they have just been given.
    pub fn announce_all(&self) {
        let table = &mut *self.table.lock();
        for id in (0..table.tenants.len() as u16).map(TenantId) {
            self.announce(table, id);
        }
    }

    pub fn list(&self) -> Vec<Tenant> {
        let mut tenants = self.table.lock().tenants.clone();
        tenants.retain(|tenant| tenant.standing != Standing::Vacant);
        tenants
    }

    /// In a full table the new tenant takes the place of the unconfigured one that left first.
    fn add(&self, table: &mut Table, settings: TenantConfig, configured: bool) -> Option<TenantId> {
        let mut id = TenantId(table.tenants.len() as u16);
        if let Some(vacant) = table
            .tenants
            .iter()
            .find(|tenant| tenant.standing == Standing::Vacant)
        {
            id = vacant.id;
        } else if table.tenants.len() == TenantId::LIMIT {
            let idle = table
                .tenants
                .iter()
                .filter(|tenant| tenant.clients == 0 && !tenant.configured);
            id = idle.min_by_key(|tenant| tenant.left)?.id;
            self.clear_away(id);
        }
        let quotas = Quotas::of_one(&self.all, self.descriptor_limit);
        let tenant = Tenant {
            id,
            settings,
            configured,
            chosen: None,
            replacement: table.replacement,
            standing: Standing::Ordinary,
            active: false,
            clients: 0,
            left: Instant::now(),
            quotas,
            reorder_at: Arc::new(Mutex::new(Instant::now())),
        };
        match table.tenants.get_mut(id.index()) {
            Some(place) => *place = tenant,
            None => table.tenants.push(tenant),
        }
        self.announce(table, id);
        Some(id)
    }

    fn announce(&self, table: &mut Table, id: TenantId) {
        let tenant = &mut table.tenants[id.index()];
        let own = tenant.chosen.or(tenant.settings.replacement);
        tenant.replacement = own.unwrap_or(table.replacement);
        let options = TenantOptions {
            weight: tenant.settings.weight,
            replacement: tenant.replacement,
            active: tenant.active,
        };
        self.shards
            .iter()
            .for_each(|shard| shard.send(move |worker| worker.set_tenant(id, options)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_idle_tenant_that_nobody_configured_and_that_has_nothing_is_forgotten() {
        let home = tempfile::tempdir().unwrap();
        let config = Config {
            socket: home.path().join("socket"),
            dram_bytes: 1 << 20,
            tenants: vec![TenantConfig::named("configured")],
            ..Config::default()
        };
        let daemon = crate::Daemon::start(config).unwrap();
        let tenants = &daemon.shared.tenants;
        let [_, pinning, spent] = ["connected", "pinning", "spent"]
            .map(|name| tenants.join(TenantConfig::named(name)).unwrap().id);
        let pin = daemon.shared.shards[0]
            .call(move |worker| worker.pin(pinning, frcache_policy::FileId(1), true));
        assert_eq!(pin, Some(Ok(())));
        tenants.leave(pinning);
        tenants.leave(spent);
        tenants.expire(Duration::ZERO);
        let left_after = |idle| {
            tenants.remove_the_spent(idle);
            tenants.clear_away_the_removed(Duration::MAX);
            let names = tenants
                .list()
                .into_iter()
                .map(|tenant| tenant.settings.name);
            names.collect::<Vec<_>>().join(" ")
        };
        assert_eq!(
            left_after(Duration::MAX),
            "configured connected pinning spent"
        );
        assert_eq!(left_after(Duration::ZERO), "configured connected pinning");
    }
}
