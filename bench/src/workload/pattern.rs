//! The order in which one reader goes through its blocks.

use std::fmt;
use std::str::FromStr;

use fastrand::Rng;

use super::Zipf;

/// YCSB's exponent, which `zipf` and `latest` have unless they name another.
const DEFAULT_EXPONENT: f64 = 0.99;

/// `latest` appends a block after this many reads, as YCSB's workload D does.
const READS_PER_NEW_BLOCK: u64 = 20;

/// How a reader chooses its next block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    /// Any block, with equal chances.
    Uniform,
    /// Block `r` in proportion to `(r + 1)^-exponent`.
    Zipf(f64),
    /// By Zipf's law, back from the end of data that grows.
    Latest(f64),
    /// Each block in order, over and over.
    Scan,
}

impl Pattern {
    /// Starts a reader of `blocks` blocks, at least one.
    pub fn over(self, blocks: u64) -> Reader {
        let exponent = match self {
            Self::Zipf(exponent) | Self::Latest(exponent) => exponent,
            Self::Uniform | Self::Scan => 0.0,
        };
        Reader {
            pattern: self,
            blocks,
            zipf: Zipf::new(blocks, exponent),
            reads: 0,
        }
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let (name, exponent) = text
            .split_once(':')
            .map_or((&*text, None), |(name, rest)| (name, Some(rest)));
        let exponent_or_default = || match exponent.map(str::parse) {
            None => Ok(DEFAULT_EXPONENT),
            Some(Ok(value)) if (0.0..=10.0).contains(&value) => Ok(value),
            Some(_) => Err(format!("the exponent in `{text}` must be from 0 to 10")),
        };
        match (name, exponent) {
            ("uniform", None) => Ok(Self::Uniform),
            ("scan" | "sequential", None) => Ok(Self::Scan),
            ("zipf", _) => exponent_or_default().map(Self::Zipf),
            ("latest", _) => exponent_or_default().map(Self::Latest),
            _ => Err(format!(
                "`{text}` is not uniform, zipf[:EXPONENT], latest[:EXPONENT] or scan"
            )),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uniform => f.write_str("uniform"),
            Self::Zipf(exponent) => write!(f, "zipf:{exponent}"),
            Self::Latest(exponent) => write!(f, "latest:{exponent}"),
            Self::Scan => f.write_str("scan"),
        }
    }
}

/// A reader's place in its [`Pattern`].
#[derive(Clone, Debug)]
pub struct Reader {
    pattern: Pattern,
    blocks: u64,
    zipf: Zipf,
    reads: u64,
}

impl Reader {
    /// The next block. Only `latest` goes past the blocks that the reader began with.
    pub fn next_block(&mut self, rng: &mut Rng) -> u64 {
        let read = self.reads;
        self.reads += 1;
        match self.pattern {
            Pattern::Uniform => rng.u64(..self.blocks),
            Pattern::Zipf(_) => self.zipf.sample(rng),
            Pattern::Latest(_) => {
                self.blocks - 1 + read / READS_PER_NEW_BLOCK - self.zipf.sample(rng)
            }
            Pattern::Scan => read % self.blocks,
        }
    }
}
