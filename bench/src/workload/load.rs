//! What one tenant of a generated workload reads.

use std::str::FromStr;

use super::Pattern;

/// One tenant's reads. As text: `zipf:0.9,blocks=1000,shared=0.5,rate=2,cheat=4,name=orders`.
#[derive(Clone, Debug, PartialEq)]
pub struct Load {
    /// The tenant's name; `user1`, `user2` and so on if there is none.
    pub name: Option<String>,
    /// How it chooses blocks.
    pub pattern: Pattern,
    /// How many blocks it reads from.
    pub blocks: u64,
    /// The fraction of its blocks that lie in the file common to all tenants, evenly spread.
    pub shared: f64,
    /// How often it reads, relative to the others.
    pub rate: f64,
    /// How many spurious reads of its private blocks follow each real read.
    pub cheat: u32,
}

impl Load {
    const MAX_BLOCKS: u64 = 1 << 32;

    /// An honest tenant that shares nothing.
    pub fn new(pattern: Pattern, blocks: u64) -> Self {
        Self {
            name: None,
            pattern,
            blocks,
            shared: 0.0,
            rate: 1.0,
            cheat: 0,
        }
    }

    /// Whether `block` is in the common file. With half shared, the even blocks are.
    pub(super) fn shares(&self, block: u64) -> bool {
        self.shared > 0.0 && self.shared_below(block + 1) > self.shared_below(block)
    }

    /// The first private block from `block` on, or `block` itself if all are shared.
    pub(super) fn next_private(&self, block: u64) -> u64 {
        if self.shared_below(1000) >= 1000 {
            return block;
        }
        (block..)
            .find(|&block| !self.shares(block))
            .unwrap_or(block)
    }

    fn shared_below(&self, block: u64) -> u64 {
        (block * (self.shared * 1000.0 + 0.5) as u64).div_ceil(1000)
    }
}

fn within<T: FromStr + PartialOrd + std::fmt::Display>(
    key: &str,
    text: &str,
    low: T,
    high: T,
) -> Result<T, String> {
    (text.parse().ok())
        .filter(|value| low <= *value && *value <= high)
        .ok_or_else(|| format!("{key} must be from {low} to {high}, not `{text}`"))
}

impl FromStr for Load {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',');
        let mut load = Self::new(parts.next().unwrap_or("").parse()?, 0);
        for part in parts {
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
            let (key, value) = (key.trim().to_ascii_lowercase(), value.trim());
            match key.as_str() {
                "name" if value.is_empty() => return Err("the name is empty".into()),
                "name" => load.name = Some(value.into()),
                "blocks" => load.blocks = within(&key, value, 1, Self::MAX_BLOCKS)?,
                "shared" => load.shared = (within(&key, value, 0.0, 1.0)? * 1e3f64).round() / 1e3,
                "rate" => load.rate = within(&key, value, 1e-6, 1e6)?,
                "cheat" => load.cheat = within(&key, value, 0, 1000)?,
                _ => {
                    return Err(format!(
                        "`{key}` is not name, blocks, shared, rate or cheat"
                    ));
                }
            }
        }
        match load.blocks {
            0 => Err("say how many blocks it reads from, as in `zipf,blocks=1000`".into()),
            _ => Ok(load),
        }
    }
}
