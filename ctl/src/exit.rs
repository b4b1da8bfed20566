//! From an error to one line and an exit status.

use std::io;
use std::process::ExitCode;

use frcache_operator::{Error, RefusalKind, plain_message};

pub const FAILED: u8 = 1;
pub const NO_DAEMON: u8 = 3;
pub const DENIED: u8 = 4;
pub const DOES_NOT_FIT: u8 = 5;
pub const CANNOT_EXECUTE: u8 = 126;
pub const NO_SUCH_COMMAND: u8 = 127;

/// An error with an exit status of its own.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub struct Failure(pub u8, pub String);

/// What went wrong has been said already.
#[derive(Debug, thiserror::Error)]
#[error("failed")]
pub struct Reported;

/// Says something on standard error, where a name cannot act on the terminal.
pub fn warn(message: impl std::fmt::Display) {
    use io::Write;
    // With standard error gone, there is nobody to tell.
    let _ = writeln!(
        io::stderr(),
        "frcachectl: {}",
        plain_message(&format!("{message:#}"))
    );
}

pub fn report(error: anyhow::Error) -> ExitCode {
    if is_closed_pipe(&error) {
        return ExitCode::SUCCESS;
    }
    if !error.is::<Reported>() {
        warn(&error);
    }
    ExitCode::from(match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Failure(status, _)), _) => *status,
        (_, Some(Error::Unreachable { .. })) => NO_DAEMON,
        (_, Some(Error::Refused(refusal))) if refusal.kind == RefusalKind::Denied => DENIED,
        _ => FAILED,
    })
}

/// Whether the reader of our output went away, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}
