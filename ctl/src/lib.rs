//! Watches and steers the frcache daemon.
