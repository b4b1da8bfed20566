//! The frcache daemon.

pub mod cgroup;
pub mod config;
