//! The control socket. Each connection has a thread of its own, so that a call that blocks on one
//! client's file holds up nobody else.

mod client;
mod handshake;
mod roster;

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use foldhash::HashMap;
use frcache_wire::control::Channel;
use frcache_wire::message::Answer;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

pub(crate) use self::roster::Roster;
use crate::daemon::Shared;
use crate::quota::{Exhausted, Quota};
use crate::worker::ConnectionId;

/// How many connections a user may have that count against no tenant: those in their handshake,
/// notices and operators'.
const MAX_LOOSE_CONNECTIONS: usize = 256;

/// The same for all users together, but for root and the daemon's own.
const MAX_LOOSE_OF_ALL: usize = 1024;

const STACK_BYTES: usize = 512 << 10;

/// Why a call is not carried out.
#[derive(Debug)]
struct Refusal {
    errno: i32,
    reason: String,
}

impl Refusal {
    fn new(errno: i32, reason: impl ToString) -> Self {
        Self {
            errno,
            reason: reason.to_string(),
        }
    }

    fn answer(self) -> Answer {
        Answer::Refused {
            errno: self.errno,
            reason: self.reason,
        }
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        let fallback = if error.kind() == ErrorKind::Unsupported {
            libc::EOPNOTSUPP
        } else {
            libc::EAGAIN
        };
        Self::new(error.raw_os_error().unwrap_or(fallback), error)
    }
}

impl From<Exhausted> for Refusal {
    fn from(limit: Exhausted) -> Self {
        Self::new(libc::EAGAIN, limit)
    }
}

fn answer(socket: &UnixStream, answer: &Answer, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    Channel(socket).send(&answer.encode(), descriptors)
}

/// Takes connections until the listener is shut down.
pub(crate) fn accept(listener: &UnixListener, shared: &Arc<Shared>) {
    let mut loose = HashMap::default();
    let strangers = Quota::new(
        "connections of all users that are not a client's",
        MAX_LOOSE_OF_ALL,
    );
    for id in (0..).map(ConnectionId) {
        let socket = match listener.accept() {
            Ok((socket, _)) => socket,
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return,
            Err(error) => {
                shared
                    .complaints
                    .log(format_args!("cannot take a connection: {error}"));
                thread::sleep(Duration::from_millis(10));
                continue;
            }
        };
        let Ok(user) = getsockopt(&socket, PeerCredentials).map(|credentials| credentials.uid())
        else {
            continue;
        };
        loose.retain(|_, quota: &mut Arc<Quota>| quota.used() > 0);
        let quota = loose.entry(user).or_insert_with(|| {
            let what = "connections of a user that are not a client's";
            if user == 0 || user == nix::unistd::geteuid().as_raw() {
                Quota::new(what, MAX_LOOSE_CONNECTIONS)
            } else {
                strangers.part(what, MAX_LOOSE_CONNECTIONS)
            }
        });
        match quota.take(1) {
            Ok(ticket) => {
                let own = Arc::clone(shared);
                let builder = thread::Builder::new()
                    .name("frcache-client".into())
                    .stack_size(STACK_BYTES);
                if let Err(error) =
                    builder.spawn(move || handshake::greet(socket, id, ticket, &own))
                {
                    shared.complaints.log(format_args!(
                        "cannot start a thread for a connection: {error}"
                    ));
                }
            }
            Err(limit) => {
                shared
                    .complaints
                    .log(format_args!("refusing user {user}: {limit}"));
                // A new socket has room for this, and its peer may have gone.
                let _ = answer(&socket, &Refusal::from(limit).answer(), &[]);
            }
        }
    }
}
