//! The operator's end of a connection.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use frcache_wire::control::{Channel, connect_operator};
use serde::de::DeserializeOwned;

use crate::{Refusal, Reply, Request, Status};

const MAX_REPLY_BYTES: usize = 1 << 30;

/// Longer than a pass over the largest cache takes.
const PATIENCE: Duration = Duration::from_secs(60);

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// There is no daemon, or it stopped answering.
    #[error("cannot reach frcached at {}: {}", socket.display(), explain(cause))]
    Unreachable {
        /// Where it was looked for.
        socket: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The daemon said no.
    #[error(transparent)]
    Refused(Refusal),
    /// The reply is not of the type that was expected.
    #[error("cannot read the daemon's reply; is it of another version? {0}")]
    Garbled(serde_json::Error),
}

fn explain(cause: &io::Error) -> String {
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            "it is not running there; start it, or give --socket or FRCACHE_SOCKET".into()
        }
        ErrorKind::WouldBlock => "the daemon does not answer".into(),
        _ => cause.to_string(),
    }
}

/// A connection to the daemon, for any number of requests.
#[derive(Debug)]
pub struct Operator {
    socket: PathBuf,
    channel: Channel,
}

impl Operator {
    /// Connects to the daemon at `socket`.
    pub fn connect(socket: &Path) -> Result<Self, Error> {
        let connected = connect_operator(socket).and_then(|channel| {
            channel.0.set_read_timeout(Some(PATIENCE))?;
            Ok(channel)
        });
        let socket = socket.to_owned();
        match connected {
            Ok(channel) => Ok(Self { socket, channel }),
            Err(cause) => Err(Error::Unreachable { socket, cause }),
        }
    }

    /// The status, without the files.
    pub fn status(&self) -> Result<Status, Error> {
        self.call(&Request::Status { files: false })
    }

    /// Makes a request. Each [`Request`] says what `T` is.
    pub fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        self.call_with(request, &[])
    }

    /// Makes a request that comes with descriptors.
    pub fn call_with<T: DeserializeOwned>(
        &self,
        request: &Request,
        descriptors: &[BorrowedFd<'_>],
    ) -> Result<T, Error> {
        let body = serde_json::to_vec(request).map_err(Error::Garbled)?;
        let (reply, _) = (self.channel.send(&body, descriptors))
            .and_then(|()| self.channel.receive(MAX_REPLY_BYTES))
            .map_err(|cause| Error::Unreachable {
                socket: self.socket.clone(),
                cause,
            })?;
        match serde_json::from_slice(&reply).map_err(Error::Garbled)? {
            Reply::Done(value) => Ok(value),
            Reply::Refused(refusal) => Err(Error::Refused(refusal)),
        }
    }
}
