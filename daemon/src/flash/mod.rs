//! The flash tier on the control side: opening it, taking back what it holds, and its status.
//! The workers' side is `worker::flash`.

mod keeper;
mod saved;

use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use foldhash::HashSet;
use frcache_engine::Target;
use frcache_flash::{Claims, Tier, Volume};
use frcache_operator::{FlashStatus, format_size};

pub(crate) use keeper::Keeper;

use crate::config::{Config, TenantConfig};
use crate::daemon::Shared;
use crate::worker::{Speed, Worker};

/// Claims the device, if one is configured, and formats it if need be.
pub(crate) fn open(config: &Config) -> Result<Option<Volume>> {
    let flash = &config.flash;
    let Some(path) = &flash.path else {
        return Ok(None);
    };
    let device = frcache_engine::open(&Target::parse(path, flash.options.clone())?, flash.bytes)?;
    Ok(Some(Volume::open(
        device,
        config.block_bytes,
        config.workers as u32,
        flash.format,
    )?))
}

/// Gives each worker its tier, and brings back the tenants and files that have blocks there.
/// No client may have connected yet.
pub(crate) fn attach(volume: &mut Volume, shared: &Shared) -> Result<()> {
    let catalog = volume.catalog().cloned().unwrap_or_default();
    let mut files = saved::trusted_files(&catalog, &saved::boot_id());
    let mut claims = Claims::default();
    files.iter().for_each(|(file, _)| claims.file(file.id));
    for (was, name) in &catalog.tenants {
        // As if its last client had just left, so that it keeps its share while they reconnect.
        if let Some(tenant) = shared.tenants.join(TenantConfig::named(name)) {
            shared.tenants.leave(tenant.id);
            claims.tenant(*was, tenant.id);
        }
    }

    let write_budget = shared.config.lock().flash.write_budget;
    let tiers = volume.tiers(write_budget, &claims)?;
    let held: HashSet<_> = tiers.iter().flat_map(Tier::files).collect();
    files.retain(|(file, _)| held.contains(&file.id));
    for (shard, tier) in shared.shards.iter().zip(tiers) {
        let attached = shard.call(move |worker| worker.attach_flash(tier));
        attached
            .context("a worker has stopped")?
            .context("cannot watch the flash device")?;
    }
    shared.tenants.announce_all();
    shared.files.restore(files);

    if let Some(FlashStatus {
        path,
        engine,
        bytes,
        restored_bytes,
        ..
    }) = status(shared)
    {
        let (held, room) = (format_size(restored_bytes), format_size(bytes));
        tracing::info!(
            "flash {path} is {}: {held} of {room} in use; {engine}",
            volume.start()
        );
    }
    Ok(())
}

/// The status of all the workers' tiers together.
pub(crate) fn status(shared: &Shared) -> Option<FlashStatus> {
    let reports = shared.on_each_worker(|worker: &mut Worker| worker.flash_report());
    let reports: Vec<_> = reports.into_iter().flatten().collect();
    let statuses = reports.iter().map(|report| report.status.clone());
    let flash = Speed::mean(reports.iter().map(|report| report.flash));
    let origins = reports.iter().flat_map(|report| &report.origins);
    let verdicts = origins.filter_map(|origin| origin.keeps_up_with(flash));
    Some(FlashStatus {
        latency_ns: flash.latency_ns.unwrap_or(0.0) as u64,
        bandwidth: flash.ns_per_byte.map_or(0.0, |ns| 1e9 / ns) as u64,
        origin_no_slower: verdicts.reduce(|one, other| one && other).unwrap_or(false),
        checkpoints: shared.checkpoints.load(Ordering::Relaxed),
        ..statuses.reduce(FlashStatus::merge)?
    })
}
