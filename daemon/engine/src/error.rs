//! Why a device could not be opened, and why a request failed.

use std::io;

/// A device cannot be used. The message names it, the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("flash {device}: {problem}")]
pub struct Error {
    device: String,
    problem: String,
}

impl Error {
    pub(crate) fn new(device: impl ToString, problem: impl ToString) -> Self {
        Self {
            device: device.to_string(),
            problem: problem.to_string(),
        }
    }

    pub(crate) fn into_problem(self) -> String {
        self.problem
    }
}

/// Why one request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The kernel's `errno`.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Os(i32),
    /// The controller's status: the code type in bits 8 to 10, the code below.
    #[error("NVMe status {0:#05x}")]
    Nvme(u16),
    /// The device ended before the request did, as a truncated cache file does.
    #[error("the device is shorter than it was")]
    Short,
    /// The device has vanished or stopped answering, and will not come back.
    #[error("the device is gone")]
    Gone,
    /// The request was empty, too long, misaligned or out of range.
    #[error("the request is misaligned or out of range")]
    Invalid,
}

impl Fault {
    pub(crate) fn from_errno(errno: i32) -> Self {
        match errno {
            libc::ENODEV | libc::ENXIO => Self::Gone,
            _ => Self::Os(errno),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::from_errno(error.raw_os_error().unwrap_or(libc::EIO))
    }
}
