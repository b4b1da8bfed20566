//! The frcache daemon. docs/architecture.md describes how its parts fit together.

#![allow(dead_code, reason = "operator requests are not served yet")]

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
mod shard;
mod socket;
mod tenants;
mod wheel;
mod worker;

pub use daemon::Daemon;
