//! Several nodes, with shares enforced on each or across all (FairRide, section 7.6).

use frcache_policy::{BlockKey, Knobs, Outcome, Sharing, Simulator, TenantId, TenantOptions};

/// Where shares are enforced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Enforcement {
    /// Each node on its own, as frcached does
    #[default]
    PerNode,
    /// The tenant furthest above its share of the cluster releases a block on the node that is full
    Naive,
    /// That tenant releases its least valued block anywhere, so the nodes act as one cache
    #[value(alias = "optimized")]
    Optimised,
}

/// Caches that each run the daemon's policy code, and that each have their own blocks.
pub struct Cluster {
    nodes: Vec<Simulator>,
    naive: bool,
    tenants: Vec<Tenant>,
}

struct Tenant {
    id: TenantId,
    options: TenantOptions,
    /// Its charge on all nodes together. Only naive enforcement keeps this.
    charge: f64,
}

impl Cluster {
    /// Divides `capacity` blocks between `nodes` nodes, which must be from 1 to `capacity`.
    pub fn new(
        capacity: u32,
        nodes: u32,
        enforcement: Enforcement,
        sharing: Sharing,
        knobs: &Knobs,
    ) -> Self {
        let nodes = if enforcement == Enforcement::Optimised {
            1
        } else {
            nodes
        };
        let capacity_of = |node| capacity / nodes + u32::from(node < capacity % nodes);
        Self {
            nodes: (0..nodes)
                .map(|node| Simulator::new(capacity_of(node), sharing, knobs.clone()))
                .collect(),
            naive: enforcement == Enforcement::Naive && nodes > 1,
            tenants: Vec::new(),
        }
    }

    /// Adds a tenant, before its first read.
    pub fn add_tenant(&mut self, id: TenantId, options: TenantOptions) {
        self.nodes
            .iter_mut()
            .for_each(|node| node.set_tenant(id, options));
        self.tenants.push(Tenant {
            id,
            options,
            charge: 0.0,
        });
    }

    /// Looks up blocks that are about to be read, so that their cache misses overlap.
    #[inline]
    pub fn look_ahead(&self, keys: impl Iterator<Item = BlockKey>) {
        if let [node] = &self.nodes[..] {
            keys.for_each(|key| _ = std::hint::black_box(node.cache().find(key)));
        }
    }

    /// Reads a block, on a node that its key picks at random.
    #[inline]
    pub fn read(&mut self, tenant: TenantId, key: BlockKey) -> Outcome {
        let node = match self.nodes.len() {
            1 => 0,
            nodes => fastrand::Rng::with_seed(key.0).usize(..nodes),
        };
        self.read_on(node, tenant, key)
    }

    /// Reads a block on a node of the caller's choice.
    #[inline]
    pub fn read_on(&mut self, node: usize, tenant: TenantId, key: BlockKey) -> Outcome {
        let nodes = self.nodes.len();
        let node = if node < nodes { node } else { node % nodes };
        let cache = self.nodes[node].cache();
        if !self.naive
            || cache
                .find(key)
                .is_some_and(|frame| cache.holds(tenant, frame))
        {
            return self.nodes[node].read(tenant, key);
        }
        self.add_charges(node, -1.0);
        self.follow_global_charges(node);
        let outcome = self.nodes[node].read(tenant, key);
        self.add_charges(node, 1.0);
        outcome
    }

    fn add_charges(&mut self, node: usize, sign: f64) {
        for tenant in &mut self.tenants {
            tenant.charge += sign * self.nodes[node].cache().charge(tenant.id);
        }
    }

    /// Gives each tenant, as its share of `node`, what is left of its share of the cluster after its
    /// charges elsewhere. The tenant furthest above its share here is then the furthest overall.
    fn follow_global_charges(&mut self, node: usize) {
        let here = f64::from(self.nodes[node].cache().capacity());
        let in_play = here + self.tenants.iter().map(|tenant| tenant.charge).sum::<f64>();
        let weights: f64 = self
            .tenants
            .iter()
            .map(|tenant| tenant.options.weight)
            .sum();
        for tenant in &self.tenants {
            let left = in_play * tenant.options.weight / weights - tenant.charge;
            let weight = (left / here).clamp(1e-6, 1e6);
            self.nodes[node].set_tenant(
                tenant.id,
                TenantOptions {
                    weight,
                    ..tenant.options
                },
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use frcache_policy::FileId;

    use super::*;

    /// Two nodes of 40 blocks. Tenant `t` loops over `wanted[t][node]` blocks on each node, the
    /// second tenant starting late. Gives each tenant's hits in the last round.
    fn hits(enforcement: Enforcement, wanted: [[u64; 2]; 2]) -> [usize; 2] {
        let mut cluster = Cluster::new(80, 2, enforcement, Sharing::FairRide, &Knobs::default());
        let options = TenantOptions {
            replacement: frcache_policy::Replacement::Lru,
            ..Default::default()
        };
        (0..2).for_each(|tenant| cluster.add_tenant(TenantId(tenant), options));
        let mut round = |tenant: usize| {
            let blocks =
                (0..2).flat_map(|node| (0..wanted[tenant][node]).map(move |block| (node, block)));
            let outcomes = blocks.map(|(node, block)| {
                let key = BlockKey::new(FileId((2 * tenant + node) as u32), block);
                cluster.read_on(node, TenantId(tenant as u16), key)
            });
            outcomes.filter(|&outcome| outcome == Outcome::Hit).count()
        };
        (0..20)
            .map(|_| [round(0), round(1)])
            .fold([0; 2], |_, last| last)
    }

    #[test]
    fn a_tenant_keeps_more_than_half_a_node_only_under_global_enforcement() {
        // The first tenant's 30 blocks fit its share of the cluster, but not its share of node 0.
        let wanted = [[30, 0], [60, 40]];
        assert_eq!(hits(Enforcement::PerNode, wanted)[0], 0);
        assert_eq!(hits(Enforcement::Naive, wanted)[0], 30);
        assert_eq!(hits(Enforcement::Optimised, wanted)[0], 30);
    }

    #[test]
    fn naive_enforcement_shuts_a_tenant_out_of_a_node_for_what_it_holds_elsewhere() {
        // The first tenant's useless scan of node 0 spends the share that its 10 blocks on node 1 need.
        let wanted = [[100, 10], [0, 100]];
        assert_eq!(hits(Enforcement::PerNode, wanted)[0], 10);
        assert_eq!(hits(Enforcement::Naive, wanted)[0], 0);
    }
}
