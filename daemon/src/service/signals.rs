//! The signals that reload and stop the daemon.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::Receiver;
use nix::sys::signal::{SigSet, Signal};

/// How long a start may go on after a signal to stop. It may be waiting for a silent device.
const START_GRACE: Duration = Duration::from_secs(3);

pub(super) struct Signals {
    received: Receiver<Signal>,
    started: Arc<AtomicBool>,
}

impl Signals {
    /// This must come before any other thread starts, since they inherit its mask.
    pub fn catch() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
        signals.thread_block()?;
        let (sender, received) = crossbeam_channel::unbounded();
        let started = Arc::new(AtomicBool::new(false));
        let has_started = Arc::clone(&started);
        let relay = move || {
            while signals
                .wait()
                .is_ok_and(|signal| sender.send(signal).is_ok() && signal == Signal::SIGHUP)
            {
            }
            thread::sleep(START_GRACE);
            if !has_started.load(Ordering::Relaxed) {
                tracing::error!("stopping in the middle of the start");
                // SAFETY: ending the process is always sound. A start survives a kill at any step.
                unsafe { libc::_exit(1) };
            }
        };
        thread::Builder::new()
            .name("frcache-signals".into())
            .spawn(relay)?;
        Ok(Self { received, started })
    }

    /// Waits for a signal, once the daemon has started. True if it asks for a reload.
    pub fn wait_for_reload(&self) -> bool {
        self.started.store(true, Ordering::Relaxed);
        self.received.recv() == Ok(Signal::SIGHUP)
    }
}
