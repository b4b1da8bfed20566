//! Changes of settings, while the daemon runs. Each is checked whole before any of it takes effect.

use std::time::Duration;

use frcache_operator::{Changed, Configuration, Setting};

use super::Outcome;
use crate::cgroup::Peer;
use crate::config::{Config, TenantConfig};
use crate::daemon::Shared;

/// How long a reply waits for a removed tenant's blocks to go, which they do regardless.
const REMOVE_WITHIN: Duration = Duration::from_secs(10);

pub(super) fn configuration(shared: &Shared) -> Configuration {
    let config = shared.config.lock();
    let file = config.flags.config.as_ref();
    Configuration {
        file: file.map(|file| file.to_string_lossy().into_owned()),
        settings: config.to_json(),
        toml: config.to_toml(),
    }
}

/// Loads the file and the flags again, which undoes every change made since.
pub(crate) fn reload(shared: &Shared, who: &str) -> Outcome<Changed> {
    // The file is read outside the lock, since a read can block.
    let flags = shared.config.lock().flags.clone();
    let loaded = match flags.config {
        Some(_) => flags.load().map_err(|error| error.to_string()),
        None => {
            Err("there is no file to reread, since frcached was started without --config".into())
        }
    };
    let wanted = loaded.map_err(|why| format!("{why} (the old settings stay in force)"));
    let wanted = wanted.inspect_err(|why| tracing::error!("cannot reload for {who}: {why}"))?;
    let mut config = shared.config.lock();
    let (updated, need_restart) = config.updated(&wanted);
    let changes = put_in_force(shared, &mut config, updated);
    drop(config);
    tracing::info!("reloaded for {who}: {}", listed(&changes));
    if !need_restart.is_empty() {
        tracing::warn!("a restart is needed to change {}", need_restart.join(", "));
    }
    Ok(Changed {
        changes,
        need_restart,
    })
}

pub(super) fn set(shared: &Shared, who: &Peer, settings: &[Setting]) -> Outcome<Changed> {
    edit(shared, who, |config| {
        settings
            .iter()
            .try_for_each(|(key, text)| config.set(key, text))
    })
}

pub(super) fn add_tenant(
    shared: &Shared,
    who: &Peer,
    name: &str,
    settings: &[Setting],
) -> Outcome<Changed> {
    let mut tenant = TenantConfig::named("");
    tenant.set("name", name)?;
    set_keys(&mut tenant, settings)?;
    edit(shared, who, |config| {
        config.tenants.push(tenant);
        Ok(())
    })
}

pub(super) fn set_tenant(
    shared: &Shared,
    who: &Peer,
    name: &str,
    settings: &[Setting],
) -> Outcome<Changed> {
    edit(shared, who, |config| {
        let place = config.find_tenant(name)?;
        set_keys(&mut config.tenants[place], settings)
    })
}

pub(super) fn remove_tenant(shared: &Shared, who: &Peer, name: &str) -> Outcome<Changed> {
    edit(shared, who, |config| {
        config.tenants.remove(config.find_tenant(name)?);
        Ok(())
    })
    .inspect(|_| shared.tenants.clear_away_the_removed(REMOVE_WITHIN))
}

fn set_keys(tenant: &mut TenantConfig, settings: &[Setting]) -> Outcome<()> {
    settings
        .iter()
        .try_for_each(|(key, text)| tenant.set(key, text))
}

fn edit(
    shared: &Shared,
    who: &Peer,
    edit: impl FnOnce(&mut Config) -> Outcome<()>,
) -> Outcome<Changed> {
    let mut config = shared.config.lock();
    let mut wanted = config.clone();
    edit(&mut wanted)?;
    let (updated, need_restart) = config.updated(&wanted);
    if let Some(key) = need_restart.first() {
        return Err(format!(
            "{key} cannot change while the daemon runs; put it in the configuration file and restart"
        ));
    }
    updated.check()?;
    if let Some(cgroup) = config.newly_direct(&updated).filter(|_| !who.is_trusted()) {
        return Err(format!(
            "that would give {cgroup:?} direct hits, and so every cached byte: only root and the daemon's user may"
        ));
    }
    let changes = put_in_force(shared, &mut config, updated);
    drop(config);
    tracing::info!("changed by {who}: {}", listed(&changes));
    Ok(Changed {
        changes,
        need_restart,
    })
}

/// The caller's lock on `config` keeps changes in order, and keeps new clients from seeing half of one.
fn put_in_force(shared: &Shared, config: &mut Config, updated: Config) -> Vec<String> {
    let changes = config.changes(&updated);
    let new_policy = (config.sharing, &config.knobs) != (updated.sharing, &updated.knobs);
    *config = updated;
    for shard in &shared.shards {
        let config = config.clone();
        shard.send(move |worker| worker.reconfigure(&config, new_policy));
    }
    let deserted = shared.roster.hang_up_on_the_misplaced(config);
    shared.tenants.reconfigure(config, &deserted);
    changes
}

fn listed(changes: &[String]) -> String {
    match changes {
        [] => "nothing changed".into(),
        _ => changes.join("; "),
    }
}
