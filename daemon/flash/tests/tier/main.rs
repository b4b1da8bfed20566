//! The tier on a simulated disk and a simulated clock.

mod faults;
mod format;
mod model;
mod replacement;
mod restart;
mod rig;
mod serving;
