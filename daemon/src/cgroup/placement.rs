//! From a cgroup path to a tenant.
//!
//! A name made here starts with `/` or holds a `:`. A configured name does neither, so they never collide.

use super::hierarchy::Delegation;
use super::peer::{Peer, trusted_user};
use crate::config::{Config, TenantConfig};

/// The tenant that a client belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The tenant's name.
    pub name: String,
    /// Its index among the configured tenants, if it is one.
    pub configured: Option<usize>,
}

/// Places a client: in the configured tenant with the longest matching cgroup path, or else in the
/// tenant of its pod, container, delegated subtree, cgroup or user.
pub fn tenant_of(peer: &Peer, tenants: &[TenantConfig]) -> Placement {
    let cgroup = peer.cgroup.as_deref();
    let configured = cgroup.and_then(|cgroup| Config::covering(tenants, cgroup));
    let name = match configured {
        Some(index) => tenants[index].name.clone(),
        None => cgroup_name(peer).unwrap_or_else(|| format!("user:{}", peer.uid)),
    };
    Placement { name, configured }
}

/// The topmost boundary wins, because whoever is inside it may name what lies below.
fn cgroup_name(peer: &Peer) -> Option<String> {
    let components = components(peer.cgroup.as_deref()?);
    let prefix = |depth: usize| (depth > 0).then(|| format!("/{}", components[..depth].join("/")));
    for depth in 0..=components.len() {
        if let Some(name) = boundary(&components[..depth]) {
            return Some(name);
        }
        if peer.delegation == Delegation::Below(depth) {
            return prefix(depth);
        }
    }
    // Out of sight, the cgroup may be one that this user made.
    let believed = peer.delegation != Delegation::Unknown || trusted_user(peer.uid);
    prefix(components.len()).filter(|_| believed)
}

/// The outermost pod or container on a cgroup path.
pub(super) fn container_of(cgroup: &str) -> Option<String> {
    let components = components(cgroup);
    (1..=components.len()).find_map(|depth| container(&components[..depth]))
}

fn components(cgroup: &str) -> Vec<&str> {
    cgroup.split('/').filter(|part| !part.is_empty()).collect()
}

fn boundary(path: &[&str]) -> Option<String> {
    container(path).or_else(|| login_user(path))
}

/// systemd lets a user add sessions and units to their slice at will.
fn login_user(path: &[&str]) -> Option<String> {
    let slice = path.last()?.strip_prefix("user-")?.strip_suffix(".slice")?;
    let uid = slice.parse().ok().filter(|&uid| !trusted_user(uid))?;
    Some(format!("user:{uid}"))
}

/// Names the pod or container that `path` ends at, under the systemd and cgroupfs drivers.
fn container(path: &[&str]) -> Option<String> {
    let (last, parents) = path.split_last()?;
    if let Some(uid) = pod_uid(last) {
        return Some(format!("pod:{uid}"));
    }
    let nspawn = || {
        last.strip_prefix("systemd-nspawn@")?
            .strip_suffix(".service")
    };
    if let Some(name) = last.strip_prefix("lxc.payload.").or_else(nspawn) {
        return Some(format!("container:{name}"));
    }
    let unit = last.strip_suffix(".scope").unwrap_or(last);
    let (runtime, id) = unit
        .rsplit_once('-')
        .unwrap_or((parents.last().copied().unwrap_or_default(), unit));
    let kind = match runtime {
        "docker" => "docker",
        "libpod" => "podman",
        _ => "container",
    };
    is_hex(id, 64).then(|| format!("{kind}:{}", &id[..12]))
}

fn pod_uid(component: &str) -> Option<String> {
    let uid = match component.strip_suffix(".slice") {
        Some(slice) => slice.rsplit_once("-pod")?.1.replace('_', "-"),
        None => component.strip_prefix("pod")?.to_owned(),
    };
    is_hex(&uid.replace('-', ""), 32).then_some(uid)
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|b| b.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use super::*;

    const STRANGER: u32 = 54321;

    fn place(cgroup: &str, delegation: Delegation, tenants: &[TenantConfig]) -> Placement {
        let cgroup = cgroup
            .replace("ID", &"0123456789abcdef".repeat(4))
            .replace("U_", "11111111_2222_3333_4444_555555555555")
            .replace("U-", "11111111-2222-3333-4444-555555555555");
        let peer = Peer {
            pid: 1,
            uid: STRANGER,
            gid: STRANGER,
            groups: Vec::new(),
            cgroup: Some(cgroup).filter(|path| !path.is_empty()),
            delegation,
            contained: false,
        };
        tenant_of(&peer, tenants)
    }

    fn name(cgroup: &str, delegation: Delegation) -> String {
        place(cgroup, delegation, &[]).name
    }

    #[test]
    fn the_longest_configured_path_wins_on_component_boundaries() {
        let tenants = [("deep", "/a/b"), ("top", "/a")].map(|(name, cgroup)| TenantConfig {
            cgroup: Some(cgroup.into()),
            ..TenantConfig::named(name)
        });
        for (cgroup, name, configured) in [
            ("/a/b/c", "deep", Some(0)),
            ("/a/b", "deep", Some(0)),
            ("/a/bc", "top", Some(1)),
            ("/ab", "/ab", None),
        ] {
            let name = name.to_owned();
            let placed = place(cgroup, Delegation::None, &tenants);
            assert_eq!(placed, Placement { name, configured });
        }
    }

    #[test]
    fn a_pod_or_a_container_is_one_tenant_with_a_readable_name() {
        let pod = "pod:11111111-2222-3333-4444-555555555555";
        for (cgroup, tenant) in [
            ("/system.slice/docker-ID.scope", "docker:0123456789ab"),
            ("/docker/ID/init.scope", "docker:0123456789ab"),
            ("/machine.slice/libpod-ID.scope/c", "podman:0123456789ab"),
            ("/../ID", "container:0123456789ab"),
            ("/lxc.payload.web/system.slice/db.service", "container:web"),
            (
                "/machine.slice/systemd-nspawn@web.service/payload",
                "container:web",
            ),
            ("/kubepods/burstable/podU-/ID", pod),
            ("/kubepods.slice/kubepods-podU_.slice/crio-ID.scope", pod),
            (
                "/../../kubepods-burstable-podU_.slice/cri-containerd-ID.scope",
                pod,
            ),
            ("/docker/ID/kubepods/podU-", "docker:0123456789ab"),
        ] {
            assert_eq!(name(cgroup, Delegation::None), tenant, "{cgroup}");
            assert_eq!(name(cgroup, Delegation::Unknown), tenant, "{cgroup}");
        }
    }

    #[test]
    fn making_child_cgroups_gains_no_tenant() {
        assert_eq!(name("/a/b/c", Delegation::Below(2)), "/a/b");
        assert_eq!(name("/a/b/docker-ID.scope", Delegation::Below(2)), "/a/b");
        assert_eq!(name("/a/b/c", Delegation::Unknown), "user:54321");
        let session = "/user.slice/user-54321.slice/session-3.scope";
        assert_eq!(name(session, Delegation::None), "user:54321");
    }

    #[test]
    fn without_cgroups_each_user_is_a_tenant() {
        assert_eq!(name("", Delegation::Unknown), "user:54321");
        assert_eq!(name("/", Delegation::None), "user:54321");
    }
}
