//! Measures frcache, and simulates its policies.

pub mod cleanup;
mod cli;
pub mod daemon;
mod databases;
mod demo;
mod flash;
mod latency;
mod load;
pub mod measure;
mod neighbours;
mod papers;
mod peers;
pub mod plot;
pub mod race;
mod replay;
pub mod scratch;
pub mod sim;
mod soak;
pub mod table;
pub mod trace;
pub mod workload;

pub use cli::main;

/// The size of a block in every measurement: the daemon's default.
pub const BLOCK_BYTES: u64 = 4096;
