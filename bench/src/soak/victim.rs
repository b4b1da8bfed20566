//! A process that is stopped, killed and started again.

use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::cleanup::{self, Child};

pub struct Victim {
    child: Child,
    stopped_until: Option<Instant>,
}

impl Victim {
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self {
            child: cleanup::spawn(command)?,
            stopped_until: None,
        })
    }

    pub fn pid(&self) -> Pid {
        self.child.pid()
    }

    pub fn ended(&self) -> Result<Option<ExitStatus>> {
        self.child.try_wait()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        // Only this thread reaps, so the id is still the child's.
        if self.ended()?.is_none() {
            kill(self.pid(), signal)?;
        }
        Ok(())
    }

    /// Kills it, and says how it ended: it may have failed by itself just before.
    pub fn kill(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGKILL)?;
        self.child.wait()
    }

    pub fn stop_for(&mut self, time: Duration) -> Result<()> {
        self.stopped_until = Some(Instant::now() + time);
        self.signal(Signal::SIGSTOP)
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped_until.is_some()
    }

    /// Lets it go on, if its stop is over by `time`.
    pub fn resume_by(&mut self, time: Instant) -> Result<()> {
        match self.stopped_until.take_if(|until| *until <= time) {
            Some(_) => self.signal(Signal::SIGCONT),
            None => Ok(()),
        }
    }
}
