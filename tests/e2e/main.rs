//! End-to-end tests against the real binaries. They are one program, so that they link once.

mod engines;
mod faults;
mod flash;
mod operating;
mod policies;
mod serving;
mod shims;
