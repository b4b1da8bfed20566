//! One policy's pass over the reads.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, ensure};
use frcache_policy::{Replacement, Sharing, TenantId};

use super::counts::{Counts, Tally};
use super::input::Chunk;
use super::{Args, Blocking, Cluster, Enforcement, vcg};

/// How many reads are looked up together.
const LOOK_AHEAD: usize = 32;

/// From so many blocks on, a cache's accounts outgrow the processor's own caches.
const LARGE_CACHE: u32 = 16_384;

/// A sharing policy of the daemon, or one of the two that only the simulator has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Daemon(Sharing),
    Blocking,
    Vcg,
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name.trim().to_ascii_lowercase().as_str() {
            "blocking" => Ok(Self::Blocking),
            "vcg" => Ok(Self::Vcg),
            _ => name
                .parse()
                .map(Self::Daemon)
                .map_err(|error| format!("{error}, blocking, vcg")),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Daemon(sharing) => sharing.fmt(f),
            Self::Blocking => f.pad("blocking"),
            Self::Vcg => f.pad("vcg"),
        }
    }
}

enum Model {
    Cluster(Cluster),
    Blocking(Cluster, Blocking),
    Vcg(Box<vcg::Running>),
}

pub struct Run<'a> {
    args: &'a Args,
    policy: Policy,
    replacement: Replacement,
    model: Model,
    tallies: Vec<Tally>,
    warm_up_left: u64,
}

/// The result of a [`Run`].
#[derive(serde::Serialize)]
pub struct Report {
    pub sharing: String,
    pub replacement: &'static str,
    pub blocks: u32,
    pub tenants: Vec<Counts>,
}

impl<'a> Run<'a> {
    pub fn new(args: &'a Args, policy: Policy, replacement: Replacement) -> Result<Self> {
        let (blocks, knobs) = (args.cache.blocks, args.cache.knobs()?);
        let by_charge = matches!(
            policy,
            Policy::Daemon(Sharing::FairRide | Sharing::MaxMin) | Policy::Blocking
        );
        ensure!(
            by_charge || args.enforcement != Enforcement::Naive,
            "naive enforcement is for fairride, max-min and blocking, not {policy}"
        );
        let cluster = |sharing| Cluster::new(blocks, args.nodes, args.enforcement, sharing, &knobs);
        let model = match policy {
            Policy::Daemon(sharing) => Model::Cluster(cluster(sharing)),
            Policy::Blocking => Model::Blocking(
                cluster(Sharing::FairRide),
                Blocking::new(args.input.generated.seed),
            ),
            Policy::Vcg => {
                ensure!(
                    args.nodes == 1 && !args.cache.has_weights(),
                    "vcg takes neither --nodes nor weights"
                );
                Model::Vcg(Box::new(vcg::Running::new(blocks, &knobs)))
            }
        };
        Ok(Self {
            args,
            policy,
            replacement,
            model,
            tallies: Vec::new(),
            warm_up_left: args.warm_up,
        })
    }

    pub fn play(&mut self, chunk: &Chunk) {
        self.add_tenants(&chunk.tenants[..chunk.founding_tenants]);
        for (place, access) in chunk.reads.iter().enumerate() {
            if place % LOOK_AHEAD == 0
                && self.args.cache.blocks >= LARGE_CACHE
                && let Model::Cluster(cluster) = &self.model
            {
                let coming = chunk.reads[place..].iter().take(LOOK_AHEAD);
                cluster.look_ahead(coming.map(|access| access.key));
            }
            let (tenant, key) = (access.tenant, access.key);
            if tenant.index() >= self.tallies.len() {
                self.add_tenants(&chunk.tenants[..=tenant.index()]);
            }
            let tally = &mut self.tallies[tenant.index()];
            let served = match &mut self.model {
                Model::Cluster(cluster) => cluster.read(tenant, key).into(),
                Model::Vcg(cache) => cache.read(tenant, key),
                Model::Blocking(cluster, coin) => {
                    let attempts = if tally.spurious > 0 {
                        self.args.attempts
                    } else {
                        1
                    };
                    coin.toss(cluster.read(tenant, key).into(), attempts)
                }
            };
            if self.warm_up_left > 0 {
                self.warm_up_left -= u64::from(!access.spurious);
            } else if access.spurious {
                tally.spurious += 1;
            } else {
                tally.add(served);
            }
        }
    }

    /// Adds those of `names` that are new.
    fn add_tenants(&mut self, names: &[String]) {
        for (index, name) in names.iter().enumerate().skip(self.tallies.len()) {
            let (id, options) = (
                TenantId(index as u16),
                self.args.cache.options(name, self.replacement),
            );
            match &mut self.model {
                Model::Cluster(cluster) | Model::Blocking(cluster, _) => {
                    cluster.add_tenant(id, options)
                }
                Model::Vcg(cache) => cache.set_tenant(id, options),
            }
            self.tallies.push(Tally::default());
        }
    }

    pub fn report(&self, names: &[String]) -> Report {
        Report {
            sharing: self.policy.to_string(),
            replacement: self.replacement.name(),
            blocks: self.args.cache.blocks,
            tenants: self
                .tallies
                .iter()
                .zip(names)
                .map(|(tally, name)| tally.counts(name))
                .collect(),
        }
    }
}
