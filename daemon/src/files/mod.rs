//! The files that the daemon knows, and the rules that keep their cached blocks right.

mod look;
mod origin;
mod registry;
mod snapshot;
mod state;
mod table;
mod watch;

pub(crate) use look::{Identity, Look, Passed};
pub(crate) use origin::{Origin, close_elsewhere_from_now_on};
pub(crate) use registry::Registry;
pub(crate) use snapshot::Snapshot;
pub(crate) use state::{FileState, MAX_WRITE_NS};
pub(crate) use table::{FileTable, OpenFile};
