//! An `LD_PRELOAD` library that puts any program on frcache.
//!
//! It serves reads of the regular files under `FRCACHE_PATHS` from the cache, and announces the
//! program's writes to them. Three rules keep that safe inside a program that knows nothing of it:
//!
//! - The kernel keeps the truth. Every change is made by the program's own call on its own
//!   descriptor, and file offsets stay in the kernel, so `dup`, `fork` and `exec` share them.
//! - What is known of a descriptor may be forgotten at any time, even in a signal handler or the
//!   child of a `vfork`. It is learned again from the kernel at the next read or write.
//! - In doubt, the kernel serves the read.
//!
//! `calls` has the functions that replace libc's. They find a descriptor in `table`, which holds
//! a `tracked::Tracked` for each one that is cached.

#[cfg(not(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("variadic functions are replaced by fixed ones, which suits x86-64 and AArch64");

mod buffers;
mod calls;
mod inode;
mod inside;
mod next;
mod process;
mod table;
mod tracked;

/// A signal handler may call `write` while it interrupts `malloc`, and `malloc` may call `read`.
#[global_allocator]
static ALLOCATOR: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;
