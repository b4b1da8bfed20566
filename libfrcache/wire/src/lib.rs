//! All that the frcache daemon and its clients share: memory layouts, rings and control messages.
//!
//! This crate is internal. What stays stable is the protocol that it describes, which
//! [`message::VERSION`] numbers.
//!
//! Whatever lies in shared memory is made of atomics, for which any bytes are a valid value, so
//! the other side can mislead a reader but never make it unsound.

pub mod clock;
pub mod control;
pub mod copy;
pub mod doorbell;
pub mod fingerprint;
pub mod futex;
pub mod geometry;
pub mod index;
pub mod lane;
pub mod lease;
pub mod log;
pub mod mapping;
pub mod message;
pub mod patience;
pub mod record;
pub mod request;
pub mod ring;
pub mod socket;

mod atomic {
    #[cfg(loom)]
    pub(crate) use loom::sync::atomic::*;
    #[cfg(not(loom))]
    pub(crate) use std::sync::atomic::*;
}
