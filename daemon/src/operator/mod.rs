//! The daemon's side of operator requests. They run on their connection's thread, and give the
//! workers only short pieces of work.

mod blocks;
mod change;
mod estimate;
mod files;
pub(crate) mod http;
mod status;
mod trace;

use std::os::fd::OwnedFd;
use std::sync::Arc;

use frcache_operator::{Refusal, RefusalKind, Reply, Request};
use frcache_wire::control::Channel;
use serde::Serialize;

pub(crate) use self::change::reload;
pub(crate) use self::files::pinned_files;
pub(crate) use self::status::Clock;
use self::status::Scope;
use self::trace::Recording;
use crate::cgroup::{self, Peer};
use crate::config;
use crate::daemon::Shared;
use crate::tenants::Tenant;

const MAX_REQUEST_BYTES: usize = 1 << 20;

/// The same from a peer that is no operator, and so may ask only for its status.
const MAX_STRANGER_BYTES: usize = 16 << 10;

/// A result, or why there is none.
type Outcome<T> = Result<T, String>;

struct Caller<'a> {
    peer: &'a Peer,
    shared: &'a Shared,
    recording: Option<Recording<'a>>,
}

/// Answers requests until the connection ends.
pub(crate) fn serve(channel: Channel, peer: &Peer, shared: &Arc<Shared>) {
    let mut caller = Caller {
        peer,
        shared,
        recording: None,
    };
    let receive = || {
        let group = shared.config.lock().operator_group;
        if peer.is_operator(group) {
            channel.receive(MAX_REQUEST_BYTES)
        } else {
            channel.receive_warily(MAX_STRANGER_BYTES, 0, None)
        }
    };
    while let Ok((body, descriptors)) = receive() {
        let reply = match serde_json::from_slice(&body) {
            Ok(request) => caller.answer(request, descriptors),
            Err(error) => refuse(
                RefusalKind::Failed,
                format!("this daemon does not know that request: {error}"),
            ),
        };
        if channel.send(&reply, &[]).is_err() {
            return;
        }
    }
}

impl Caller<'_> {
    fn answer(&mut self, request: Request, descriptors: Vec<OwnedFd>) -> Vec<u8> {
        let shared = self.shared;
        let (operator, own) = {
            let config = shared.config.lock();
            let own = cgroup::tenant_of(self.peer, &config.tenants).name;
            (self.peer.is_operator(config.operator_group), own)
        };
        let who = self.peer;
        let status = |scope| reply(Ok(status::gather(shared, &scope)));
        match request {
            Request::Status { files: false } if !operator => status(Scope {
                only: Some(own),
                ..Scope::default()
            }),
            _ if !operator => refuse(
                RefusalKind::Denied,
                "not permitted: that is for root, the daemon's user and the operator_group".into(),
            ),
            Request::Status { files } => status(Scope {
                files,
                ..Scope::default()
            }),
            Request::Reset { files } => status(Scope {
                files,
                reset: true,
                only: None,
            }),
            Request::Config => reply(Ok(change::configuration(shared))),
            Request::Reload => reply(reload(shared, &who.to_string())),
            Request::Set { settings } => reply(change::set(shared, who, &settings)),
            Request::AddTenant { name, settings } => {
                reply(change::add_tenant(shared, who, &name, &settings))
            }
            Request::SetTenant { name, settings } => {
                reply(change::set_tenant(shared, who, &name, &settings))
            }
            Request::RemoveTenant { name } => reply(change::remove_tenant(shared, who, &name)),
            Request::Files { action, tenant } => {
                reply(blocks::of_files(shared, action, tenant, &own, descriptors))
            }
            Request::Holdings { action, tenant } => {
                reply(blocks::of_tenant(shared, action, &tenant))
            }
            Request::Estimate { questions } => reply(estimate::hit_ratios(shared, &questions)),
            Request::Needs => reply(Ok(estimate::needs(shared))),
            Request::StartTrace => reply(Recording::start(shared).map(|recording| {
                self.recording = Some(recording);
                frcache_operator::TraceBatch::default()
            })),
            Request::TakeTrace => {
                let batch = self.recording.as_mut().map(Recording::take);
                reply(batch.ok_or_else(|| "no trace was started".into()))
            }
        }
    }
}

fn reply<T: Serialize>(outcome: Outcome<T>) -> Vec<u8> {
    match outcome {
        Ok(value) => encode(&Reply::Done(value)),
        Err(reason) => refuse(RefusalKind::Failed, reason),
    }
}

fn refuse(kind: RefusalKind, reason: String) -> Vec<u8> {
    encode(&Reply::<()>::Refused(Refusal { kind, reason }))
}

fn encode<T: Serialize>(reply: &Reply<T>) -> Vec<u8> {
    serde_json::to_vec(reply).expect("a reply's maps have strings for keys")
}

fn find_tenant(shared: &Shared, name: &str) -> Outcome<Tenant> {
    let name = shared.config.lock().spelling_of(name).to_owned();
    let (name, mut tenants) = (name.as_str(), shared.tenants.list());
    let names: Vec<&str> = tenants
        .iter()
        .map(|tenant| &*tenant.settings.name)
        .collect();
    match names.iter().position(|&known| known == name) {
        Some(place) => Ok(tenants.swap_remove(place)),
        None if names.is_empty() => Err(format!("unknown tenant {name:?}; there is none yet")),
        None => Err(config::unknown("tenant", name, &names)),
    }
}
