//! Measures frcache, and simulates its policies.

mod cli;
pub mod plot;
pub mod table;
pub mod workload;

pub use cli::main;
