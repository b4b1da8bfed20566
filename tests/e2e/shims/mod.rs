//! The C interface, the SQLite extension and the preload library, under real programs.

mod benchmarks;
mod linking;
mod postgres;
mod preload;
mod programs;
mod sqlite;
mod stage;
