//! The table of tenants: who they are, whether they have clients, and what they may take.

use std::sync::Arc;
use std::time::{Duration, Instant};

use frcache_policy::{Replacement, TenantId, TenantOptions};
use parking_lot::Mutex;

use crate::config::{Config, TenantConfig};
use crate::quota::Quota;
use crate::shard::Shard;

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
    fn new(descriptor_limit: usize) -> Self {
        Self {
            connections: Quota::new("connections for a tenant", 4096),
            lanes: Quota::new("lanes for a tenant", 8192),
            handles: Quota::new("open files for a tenant", 1 << 20),
            descriptors: Quota::new(
                "of the daemon's descriptors for a tenant",
                descriptor_limit / 4 * 3,
            ),
        }
    }
}

/// A tenant.
#[derive(Clone, Debug)]
pub(crate) struct Tenant {
    pub id: TenantId,
    pub settings: TenantConfig,
    pub configured: bool,
    /// The policy that its clients asked for, which goes before the configured one.
    pub chosen: Option<Replacement>,
    /// Whether it has a claim to a share.
    pub active: bool,
    pub clients: usize,
    /// When a client last left.
    left: Instant,
    pub quotas: Quotas,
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
            .find(|tenant| tenant.settings.name == settings.name)
            .map(|tenant| tenant.id);
        let id = known.or_else(|| self.add(table, settings, false))?;
        let tenant = &mut table.tenants[id.index()];
        tenant.clients += 1;
        if !std::mem::replace(&mut tenant.active, true) {
            self.announce(table, id);
        }
        Some(table.tenants[id.index()].clone())
    }

    pub fn leave(&self, id: TenantId) {
        let tenant = &mut self.table.lock().tenants[id.index()];
        tenant.clients -= 1;
        tenant.left = Instant::now();
    }

    pub fn choose_replacement(&self, id: TenantId, replacement: Replacement) {
        let table = &mut *self.table.lock();
        table.tenants[id.index()].chosen = Some(replacement);
        self.announce(table, id);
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
        let table = self.table.lock();
        table
            .tenants
            .iter()
            .for_each(|tenant| self.announce(&table, tenant.id));
    }

    pub fn list(&self) -> Vec<Tenant> {
        self.table.lock().tenants.clone()
    }

    /// In a full table the new tenant takes the place of the unconfigured one that left first.
    fn add(&self, table: &mut Table, settings: TenantConfig, configured: bool) -> Option<TenantId> {
        let mut id = TenantId(table.tenants.len() as u16);
        if table.tenants.len() == TenantId::LIMIT {
            let idle = table
                .tenants
                .iter()
                .filter(|tenant| tenant.clients == 0 && !tenant.configured);
            id = idle.min_by_key(|tenant| tenant.left)?.id;
            self.shards
                .iter()
                .for_each(|shard| shard.send(move |worker| worker.remove_tenant(id)));
        }
        let quotas = Quotas::new(self.descriptor_limit);
        let tenant = Tenant {
            id,
            settings,
            configured,
            chosen: None,
            active: false,
            clients: 0,
            left: Instant::now(),
            quotas,
        };
        match table.tenants.get_mut(id.index()) {
            Some(place) => *place = tenant,
            None => table.tenants.push(tenant),
        }
        self.announce(table, id);
        Some(id)
    }

    fn announce(&self, table: &Table, id: TenantId) {
        let tenant = &table.tenants[id.index()];
        let options = TenantOptions {
            weight: tenant.settings.weight,
            replacement: tenant
                .chosen
                .or(tenant.settings.replacement)
                .unwrap_or(table.replacement),
            active: tenant.active,
        };
        self.shards
            .iter()
            .for_each(|shard| shard.send(move |worker| worker.set_tenant(id, options)));
    }
}
