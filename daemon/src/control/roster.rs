//! Which tenant each client is in, and whether it still would be under new settings.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::cgroup::{self, Peer};
use crate::config::Config;
use crate::worker::ConnectionId;

/// What the settings give a client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub tenant: String,
    /// Whether it may map the cache.
    pub trusted: bool,
}

impl Place {
    /// Only a trusted client, or an operator's, has a say in its tenant.
    pub fn of(peer: &Peer, named: &str, config: &Config) -> Self {
        let placement = cgroup::tenant_of(peer, &config.tenants);
        let direct = placement
            .configured
            .is_some_and(|place| config.tenants[place].direct);
        let trusted = peer.is_trusted() || direct;
        let chooses = !named.is_empty() && (trusted || peer.is_operator(config.operator_group));
        let tenant = if chooses {
            config.spelling_of(named).to_owned()
        } else {
            placement.name
        };
        Self { tenant, trusted }
    }
}

#[derive(Debug)]
pub(super) struct Member {
    pub peer: Peer,
    /// The tenant that it asked for, if any.
    pub named: String,
    pub place: Place,
    pub socket: Arc<UnixStream>,
}

/// The connected clients. They are enrolled and reviewed under the lock on the settings.
#[derive(Debug, Default)]
pub(crate) struct Roster(Mutex<HashMap<ConnectionId, Member>>);

/// Takes a client off the roster when dropped.
pub(super) struct Enrolment<'a>(&'a Roster, ConnectionId);

impl Roster {
    pub(super) fn enrol(&self, id: ConnectionId, member: Member) -> Enrolment<'_> {
        self.0.lock().insert(id, member);
        Enrolment(self, id)
    }

    /// Ends the connections of the clients that `config` places otherwise, so that they come back to
    /// their new place. Returns the tenants in which none stays.
    pub fn hang_up_on_the_misplaced(&self, config: &Config) -> Vec<String> {
        let (mut left, mut kept) = (Vec::new(), HashSet::default());
        for member in self.0.lock().values() {
            let place = Place::of(&member.peer, &member.named, config);
            if place != member.place {
                // The client may have gone already.
                let _ = member.socket.shutdown(Shutdown::Both);
            }
            if place.tenant != member.place.tenant {
                left.push(member.place.tenant.clone());
            } else {
                kept.insert(place.tenant);
            }
        }
        left.retain(|tenant| !kept.contains(tenant));
        left
    }
}

impl Drop for Enrolment<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
