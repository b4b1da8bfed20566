//! The start of a connection: who it is, and what it gets.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use frcache_wire::clock;
use frcache_wire::control::Channel;
use frcache_wire::message::{Answer, Hello, MAX_MESSAGE, Role, VERSION};

use super::client::Client;
use super::roster::{Member, Place};
use super::{Refusal, answer};
use crate::cgroup;
use crate::config::TenantConfig;
use crate::daemon::Shared;
use crate::files::Passed;
use crate::operator;
use crate::quota::Ticket;
use crate::worker::ConnectionId;

/// How long a peer may take to say hello, or to make room for an answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// The longest name that a client may give its tenant.
const MAX_NAME: usize = 255;

/// Serves a connection until it ends.
pub(super) fn greet(socket: UnixStream, id: ConnectionId, ticket: Ticket, shared: &Arc<Shared>) {
    let socket = Arc::new(socket);
    if let Err(refusal) = introduce(&socket, id, ticket, shared) {
        shared
            .complaints
            .log(format_args!("refusing a connection: {}", refusal.reason));
        // The peer may have gone.
        let _ = answer(&socket, &refusal.answer(), &[]);
    }
}

fn introduce(
    socket: &Arc<UnixStream>,
    id: ConnectionId,
    ticket: Ticket,
    shared: &Arc<Shared>,
) -> Result<(), Refusal> {
    socket.set_write_timeout(Some(PATIENCE))?;
    let deadline = Some(Instant::now() + PATIENCE);
    let (hello, mut descriptors) = match Channel(&**socket).receive_warily(MAX_MESSAGE, 1, deadline)
    {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
            ) =>
        {
            return Ok(());
        }
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            return Err(Refusal::new(
                libc::ETIMEDOUT,
                "it did not finish its greeting in 5 s",
            ));
        }
        received => received?,
    };
    let hello = Hello::decode(&hello).map_err(|error| Refusal::new(libc::EPROTO, error))?;
    if hello.version != VERSION {
        let reason = format!(
            "the client speaks version {} of the protocol and the daemon version {VERSION}",
            hello.version
        );
        return Err(Refusal::new(libc::EPROTONOSUPPORT, reason));
    }
    let changed = descriptors.pop().filter(|_| hello.role == Role::Notice);
    drop(descriptors);
    match hello.role {
        Role::Notice => {
            take_notice(changed, shared)?;
            // The writer may have stopped waiting.
            let _ = answer(socket, &Answer::Done, &[]);
        }
        Role::Operator => {
            let peer = cgroup::of_peer(socket)?;
            answer(socket, &Answer::Done, &[])?;
            operator::serve(Channel(socket.try_clone()?), &peer, shared);
        }
        Role::Client => {
            let peer = cgroup::of_peer(socket)?;
            if hello.tenant.len() > MAX_NAME {
                let reason = format!("a tenant's name has at most {MAX_NAME} bytes");
                return Err(Refusal::new(libc::ENAMETOOLONG, reason));
            }
            let config = shared.config.lock();
            let place = Place::of(&peer, &hello.tenant, &config);
            let settings = config.tenant(&place.tenant).cloned();
            let settings = settings.unwrap_or_else(|| TenantConfig::named(&place.tenant));
            let client = Client::admit(Arc::clone(socket), id, &peer, settings, shared)?;
            let (trusted, named, socket) = (place.trusted, hello.tenant, Arc::clone(socket));
            let _enrolment = shared.roster.enrol(
                id,
                Member {
                    peer,
                    named,
                    place,
                    socket,
                },
            );
            drop(config);
            drop(ticket);
            client.serve(trusted);
        }
    }
    Ok(())
}

/// Drops the blocks of a file that a writer changed without an announcement.
fn take_notice(changed: Option<OwnedFd>, shared: &Shared) -> Result<(), Refusal> {
    let changed =
        changed.ok_or_else(|| Refusal::new(libc::EBADF, "a notice came without its descriptor"))?;
    let passed = match Passed::inspect(changed) {
        Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(()),
        inspected => inspected?,
    };
    match shared.files.find(&passed.look) {
        Some(file) if passed.rights.write => file.spoil(clock::now_ns()),
        Some(file) => file.observe(&passed.look),
        None => {}
    }
    Ok(())
}
