//! Sharing the origins' devices, the flash tier and the spare frames, among tenants.
//!
//! No device and no tenant ever gets more than a part of what is still free, so one that hangs or
//! floods leaves room for the others.

use std::collections::VecDeque;

use foldhash::HashMap;
use frcache_policy::TenantId;
use frcache_wire::geometry::Geometry;

use super::cost::{ConfiguredCost, Cost, Speed};

/// The number of the flash tier among the devices, which no origin has.
pub(super) const FLASH: u64 = u64::MAX;

/// The most fills that a tenant has at one device.
const MAX_DEPTH: u32 = 128;

/// While tenants contend for a device, each may have this many fills there plus twice as many as
/// the others have, or else a [short queue](Cost::is_short_queue). A quiet tenant so waits little,
/// and busy ones still fill the device.
const CONTENDED_DEPTH: u32 = 2;

/// How long after another tenant's fill a device counts as contended.
const CONTENDED_NS: u64 = 100_000_000;

/// How many of a tenant's reads may wait at one worker. It reads further ones from the file itself.
const MAX_WAITING: u32 = 16_384;

/// A fill at its device.
pub(super) struct Flight {
    pub device: u64,
    pub tenant: TenantId,
    pub blocks: u32,
    started_ns: u64,
    /// Nothing was ahead of it.
    alone: bool,
}

#[derive(Clone, Copy, Default)]
struct Load {
    fills: u32,
    blocks: u32,
}

/// One tenant at one device.
#[derive(Default)]
struct Flow {
    load: Load,
    stalled: VecDeque<usize>,
    /// Until when its delays have used up the device.
    delayed_until_ns: u64,
}

pub(super) struct Device {
    cost: Cost,
    load: Load,
    flows: HashMap<TenantId, Flow>,
    /// The last two tenants to start a fill, the latest first, and when.
    users: [Option<(TenantId, u64)>; 2],
    /// Since when it has been working on its next completion.
    busy_since_ns: u64,
}

impl Device {
    /// When a read of `blocks` that owes `fraction` of a miss may be served.
    ///
    /// It waits that fraction of the latency, and also uses up that fraction of the device's time
    /// for its tenant, so that a deep queue does not hide it.
    pub fn delay(
        &mut self,
        tenant: TenantId,
        now_ns: u64,
        fraction: f64,
        blocks: u32,
        geometry: Geometry,
    ) -> u64 {
        let price = self.cost.price(blocks, geometry.block_bytes());
        let part = |span_ns: f64| (fraction * span_ns).ceil() as u64;
        let flow = self.flows.entry(tenant).or_default();
        let turn_ns = flow.delayed_until_ns.max(now_ns);
        let sharers = self.cost.sharers(geometry.shards());
        flow.delayed_until_ns = turn_ns + part(price.device_ns * sharers);
        (turn_ns + part(price.device_ns)).max(now_ns + part(price.latency_ns))
    }

    /// How many blocks the tenant's next fill may have.
    fn room(&self, tenant: TenantId, free: Load, now_ns: u64) -> u32 {
        let own = self
            .flows
            .get(&tenant)
            .map_or_else(Load::default, |flow| flow.load);
        let others = self.load.fills - own.fills;
        let contended = others > 0
            || self
                .users
                .iter()
                .flatten()
                .any(|&(user, at_ns)| user != tenant && now_ns - at_ns < CONTENDED_NS);
        let due = !contended
            || own.fills < CONTENDED_DEPTH + 2 * others
            || self.cost.is_short_queue(own.blocks);
        let within = |own: u32, device: u32, free: u32| own < 2 * free && device < 3 * free;
        let admitted = due
            && own.fills < MAX_DEPTH
            && within(own.fills, self.load.fills, free.fills)
            && within(own.blocks, self.load.blocks, free.blocks);
        if admitted { free.blocks.div_ceil(2) } else { 0 }
    }
}

pub(super) struct Devices {
    devices: HashMap<u64, Device>,
    configured: ConfiguredCost,
    free_frames: u32,
    /// The flows with stalled reads, in the order of their turns.
    stalled: VecDeque<(u64, TenantId)>,
    /// How many reads of each tenant wait, for whatever reason.
    waiting: Vec<u32>,
}

impl Devices {
    pub fn new(spare_frames: u32, configured: ConfiguredCost) -> Self {
        Self {
            devices: HashMap::default(),
            configured,
            free_frames: spare_frames,
            stalled: VecDeque::new(),
            waiting: vec![0; TenantId::LIMIT],
        }
    }

    pub fn configure(&mut self, configured: ConfiguredCost) {
        self.configured = configured;
        for (&number, device) in &mut self.devices {
            device.cost.configured = configured.for_device(number);
        }
    }

    pub fn get(&mut self, device: u64) -> &mut Device {
        self.devices.entry(device).or_insert_with(|| Device {
            cost: Cost::new(self.configured.for_device(device)),
            load: Load::default(),
            flows: HashMap::default(),
            users: [None; 2],
            busy_since_ns: 0,
        })
    }

    /// What has been measured of each device.
    pub fn speeds(&self) -> impl Iterator<Item = (u64, Speed)> {
        self.devices
            .iter()
            .map(|(&number, device)| (number, device.cost.speed()))
    }

    /// Counts a read that is about to wait, and says whether the tenant is within its limit.
    pub fn enqueue(&mut self, tenant: TenantId) -> bool {
        self.waiting[tenant.index()] += 1;
        self.waiting[tenant.index()] <= MAX_WAITING
    }

    pub fn dequeue(&mut self, tenant: TenantId) {
        self.waiting[tenant.index()] -= 1;
    }

    /// Makes room for a fill of up to `wanted` blocks, if the tenant is due any.
    pub fn take_off(
        &mut self,
        number: u64,
        tenant: TenantId,
        wanted: u32,
        free_fills: usize,
        now_ns: u64,
    ) -> Option<Flight> {
        let free = Load {
            fills: free_fills as u32,
            blocks: self.free_frames,
        };
        let device = self.get(number);
        let blocks =
            Some(wanted.min(device.room(tenant, free, now_ns))).filter(|&blocks| blocks > 0)?;
        let alone = device.load.fills == 0;
        if alone {
            device.busy_since_ns = now_ns;
        }
        if device.users[0].is_some_and(|(user, _)| user != tenant) {
            device.users[1] = device.users[0];
        }
        device.users[0] = Some((tenant, now_ns));
        for load in [
            &mut device.load,
            &mut device.flows.entry(tenant).or_default().load,
        ] {
            load.fills += 1;
            load.blocks += blocks;
        }
        self.free_frames -= blocks;
        Some(Flight {
            device: number,
            tenant,
            blocks,
            started_ns: now_ns,
            alone,
        })
    }

    /// Ends a fill, which read so many bytes unless it failed.
    pub fn land(&mut self, flight: &Flight, bytes: Option<usize>, block_bytes: usize, now_ns: u64) {
        self.free_frames += flight.blocks;
        let device = self.get(flight.device);
        for load in [
            &mut device.load,
            &mut device.flows.entry(flight.tenant).or_default().load,
        ] {
            load.fills -= 1;
            load.blocks -= flight.blocks;
        }
        let device_ns = now_ns - std::mem::replace(&mut device.busy_since_ns, now_ns);
        if let Some(bytes) = bytes.filter(|&bytes| bytes > 0) {
            let latency_ns = now_ns - flight.started_ns;
            device.cost.measure(
                bytes.next_multiple_of(block_bytes),
                block_bytes,
                latency_ns,
                device_ns,
                flight.alone,
            );
        }
    }

    /// Queues a read for which there was no room.
    pub fn stall(&mut self, device: u64, tenant: TenantId, read: usize) {
        let flow = self.get(device).flows.entry(tenant).or_default();
        flow.stalled.push_back(read);
        if flow.stalled.len() == 1 {
            self.stalled.push_back((device, tenant));
        }
    }

    /// Takes a stalled read for which there is room now.
    pub fn next_stalled(&mut self, free_fills: usize, now_ns: u64) -> Option<usize> {
        let free = Load {
            fills: free_fills as u32,
            blocks: self.free_frames,
        };
        let place = self
            .stalled
            .iter()
            .position(|&(device, tenant)| self.devices[&device].room(tenant, free, now_ns) > 0)?;
        let (device, tenant) = self.stalled.remove(place)?;
        let flow = self.get(device).flows.entry(tenant).or_default();
        let read = flow.stalled.pop_front();
        if !flow.stalled.is_empty() {
            self.stalled.push_back((device, tenant));
        }
        read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATENCY_NS: u64 = 100_000;

    /// A tenant floods a device that works on `width` reads at once, while another reads now and
    /// then. Gives how busy the device was, and the quiet tenant's longest wait in latencies.
    fn contend(width: usize) -> (f64, f64) {
        let (quiet, greedy) = (TenantId(0), TenantId(1));
        let mut devices = Devices::new(2048, ConfiguredCost::default());
        let (mut free_at_ns, mut flights) = (VecDeque::from(vec![0; width]), VecDeque::new());
        let (mut now_ns, mut longest_ns, reads) = (0, 0, 20_000);
        for read in 0..reads {
            let mut tenant = if read % 500 == 0 { quiet } else { greedy };
            while let Some(flight) = devices.take_off(1, tenant, 1, 1024, now_ns) {
                let end_ns = free_at_ns.pop_front().unwrap().max(now_ns) + LATENCY_NS;
                free_at_ns.push_back(end_ns);
                flights.push_back((end_ns, flight));
                tenant = greedy;
            }
            let flight;
            (now_ns, flight) = flights.pop_front().unwrap();
            if flight.tenant == quiet {
                longest_ns = longest_ns.max(now_ns - flight.started_ns);
            }
            devices.land(&flight, Some(4096), 4096, now_ns);
        }
        let busy = (reads * LATENCY_NS) as f64 / (now_ns * width as u64) as f64;
        (busy, longest_ns as f64 / LATENCY_NS as f64)
    }

    #[test]
    fn a_deep_queue_is_delayed_as_long_by_four_workers_as_by_one() {
        let config = crate::config::Config {
            miss_latency: Some(std::time::Duration::from_micros(10)),
            miss_bytes_per_second: Some(4_096_000),
            ..Default::default()
        };
        let last_ns = |workers| {
            let mut devices = Devices::new(2048, ConfiguredCost::of(&config));
            let geometry = Geometry::new(4096, workers).unwrap();
            let delay = |_| devices.get(1).delay(TenantId(0), 0, 0.5, 1, geometry);
            (0..1000 / workers).map(delay).max()
        };
        assert_eq!([1, 4].map(last_ns), [Some(500_000_000), Some(498_500_000)]);
    }

    #[test]
    fn a_flood_keeps_a_device_of_any_width_busy_and_a_quiet_tenant_waits_little() {
        for width in [1, 4, 32] {
            let (busy, wait) = contend(width);
            assert!(busy > 0.95 && wait <= 3.0, "{width}: {busy}, {wait}");
        }
    }
}
