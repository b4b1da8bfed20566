//! The daemon's side of operator requests.

use std::sync::Arc;

use frcache_wire::control::Channel;

use crate::cgroup::Peer;
use crate::daemon::Shared;

pub(crate) fn serve(_: Channel, _: &Peer, _: &Arc<Shared>) {}
