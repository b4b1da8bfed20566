//! What an operator chooses: policies by name, and each tenant's options.

use std::fmt;
use std::str::FromStr;

/// A name that no policy has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown {kind} policy {name:?}: choose one of {choices}")]
pub struct UnknownPolicy {
    kind: &'static str,
    name: String,
    choices: String,
}

/// Compares names without regard to letter case or separators.
pub(crate) fn same_name(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let kept = name.trim().chars().filter(|c| !matches!(c, '-' | '_'));
        kept.map(|c| c.to_ascii_lowercase())
    }
    letters(a).eq(letters(b))
}

macro_rules! named {
    ($type:ident, $kind:literal, $($variant:ident => $name:literal),+) => {
        impl $type {
            /// Every policy of this kind.
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$variant),+];

            /// The name that flags, configuration and reports use.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }

        impl FromStr for $type {
            type Err = UnknownPolicy;

            fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
                let known = Self::ALL.into_iter().find(|p| same_name(p.name(), name));
                known.ok_or_else(|| UnknownPolicy {
                    kind: $kind,
                    name: name.to_owned(),
                    choices: [$($name),+].join(", "),
                })
            }
        }
    };
}

/// How tenants divide the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Sharing {
    /// Max-min fairness, and a non-holder waits 1/(n+1) of a miss for a block with n holders.
    #[default]
    FairRide,
    /// The tenant furthest above its share makes room. Nobody waits.
    MaxMin,
    /// Each tenant is alone in its share.
    Isolated,
    /// No shares: the block that has gone longest unread makes room.
    Global,
    /// A proportionally fair allocation, with a tax paid as a delay.
    Opus,
    /// Hard allocations with split charges, and a non-holder waits a whole miss.
    ObjectSharing,
    /// DRAM and flash as one resource, of which a fraction is guaranteed.
    Elastic,
}

named!(Sharing, "sharing",
    FairRide => "fairride", MaxMin => "max-min", Isolated => "isolated", Global => "global",
    Opus => "opus", ObjectSharing => "object-sharing", Elastic => "elastic");

/// Which of its blocks a tenant gives up first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Replacement {
    /// The least recently used.
    #[default]
    Lru,
    /// The least frequently used, with ageing and a bounded history.
    Lfu,
    /// Segmented LRU: blocks that were read only once go first.
    Slru,
    /// Three FIFO queues, which drop blocks that are read only once early.
    S3Fifo,
    /// Whole files: the largest incomplete file goes first.
    Life,
    /// Whole files: the least read incomplete file goes first.
    LfuF,
}

named!(Replacement, "replacement", Lru => "lru", Lfu => "lfu", Slru => "slru", S3Fifo => "s3-fifo",
    Life => "life", LfuF => "lfu-f");

/// What is chosen for one tenant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TenantOptions {
    /// Its claim beside the others', counted in millionths, from a millionth to a million.
    pub weight: f64,
    /// Which of its blocks it gives up first.
    pub replacement: Replacement,
    /// An inactive tenant keeps its blocks, but has no claim to a share.
    pub active: bool,
}

impl Default for TenantOptions {
    fn default() -> Self {
        Self {
            weight: 1.0,
            replacement: Replacement::default(),
            active: true,
        }
    }
}
