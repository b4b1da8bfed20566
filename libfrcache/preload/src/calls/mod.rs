//! The functions that replace libc's, by family.
//!
//! The seek and sync families need no replacing: offsets and durability are the kernel's.

mod change;
mod close;
mod open;
mod read;
mod stream;
mod unseen;
mod write;
