//! The frcache daemon. docs/architecture.md describes how its parts fit together.

pub mod cgroup;
mod complaints;
pub mod config;
mod control;
mod daemon;
mod files;
mod flash;
mod host;
mod lease;
mod memory;
mod operator;
mod quota;
mod service;
mod shard;
#[cfg(test)]
mod simulation;
mod socket;
mod tenants;
mod wheel;
mod worker;

pub use daemon::Daemon;
pub use service::main;
