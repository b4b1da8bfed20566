//! The frcache daemon.
