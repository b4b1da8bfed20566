//! The programs that use the cache: which calls they make, and when they die.

use frcache_policy::TenantId;

use super::lane::Lane;
use super::model::Edit;
use super::plan::TENANTS;
use super::schedule::{MILLISECOND, NEVER};
use super::world::World;
use super::writes;

/// One client after another, each until it dies.
pub(super) async fn lives(world: &World, number: usize) {
    while !world.is_ending() {
        let dies = || world.strikes("deaths", world.plan.death);
        world.mortal(live(world, number), dies).await;
        world.step().await;
    }
    world.busy_clients.set(world.busy_clients.get() - 1);
    world.until(NEVER, || false).await;
}

async fn live(world: &World, number: usize) {
    let (tenant, direct) = (TenantId((number % TENANTS) as u16), world.chance(0.6));
    let mut lane: Option<Lane<'_>> = None;
    while !world.is_ending() {
        world.sleep(world.up_to(world.plan.rest_ns)).await;
        if lane.as_ref().is_none_or(|lane| lane.abandoned) {
            drop(lane.take());
            if world.is_stopped() && world.chance(world.plan.write) {
                let file = world.below(world.plan.files);
                writes::change(world, None, file, &world.pick_edit(file)).await;
            }
            world.daemon_step().await;
            lane = Some(connect(world, tenant, direct));
            world.say(format_args!("client {number} connects, direct: {direct}"));
        }
        world.calls.set(world.calls.get() + 1);
        call(world, lane.as_mut().unwrap(), number).await;
    }
}

/// Opens a lane, on a connection of its own or as another thread of a process that has one.
fn connect(world: &World, tenant: TenantId, direct: bool) -> Lane<'_> {
    let links = world.control.borrow().links.clone();
    let shared = links
        .into_iter()
        .find(|link| link.connection.tenant == tenant && !link.has_ended());
    let link = shared
        .filter(|_| world.chance(0.3))
        .unwrap_or_else(|| world.admit(tenant));
    Lane::open(world, link, direct)
}

async fn call(world: &World, lane: &mut Lane<'_>, client: usize) {
    let (file, started_ns) = (world.below(world.plan.files), world.now_ns());
    if world.chance(world.plan.write) {
        let edit = world.pick_edit(file);
        let lane = Some(lane).filter(|_| !world.chance(world.plan.laneless));
        return writes::change(world, lane, file, &edit).await;
    }
    let (offset, len) = world.pick_range(file);
    match world.below(50) {
        0 => lane.close(file).await,
        1..=2 => {
            let (sighting, _) = world.sight(file).await;
            if let Some(bound) = lane.bind(file).await
                && lane.check(file, bound, sighting).await.is_ok()
            {
                world.say(format_args!("client {client} has revalidated file {file}"));
                world.file(file).looked_at(started_ns, world.now_ns());
            }
        }
        3..=7 => lane.read_ahead(file, offset as u64, len).await,
        _ => {
            let Some(got) = lane.read(file, offset as u64, len).await else {
                world.count("reads sent to the file", 1);
                return world.sleep(world.up_to(40) * MILLISECOND).await;
            };
            if let Err(fault) = world.file(file).judge(offset, &got, started_ns) {
                panic!(
                    "client {client} read {len} bytes at {offset} of file {file} from {started_ns} ns on, and {fault}"
                );
            }
            world.count("reads judged", 1);
            world.count("bytes judged", got.len() as u64);
        }
    }
}

impl World {
    /// An offset and a length, most often where two shards meet or where the file ends.
    fn pick_range(&self, file: usize) -> (usize, usize) {
        let (geometry, hot) = (self.plan.geometry, self.plan.hot_bytes as usize);
        let offset = match self.below(10) {
            0 => self.below(600 << 10),
            1 => (self.file(file).size() + 2000).saturating_sub(self.below(12_000)),
            _ => geometry.stripe_bytes() - hot + self.below(2 * hot),
        };
        let len = match self.below(40) {
            0 => self.up_to(256 << 10) as usize,
            _ => 1 + self.below(10_000),
        };
        if self.chance(0.5) {
            (offset / 4096 * 4096, len.next_multiple_of(4096))
        } else {
            (offset, len)
        }
    }

    pub fn pick_edit(&self, file: usize) -> Edit {
        let (offset, len) = self.pick_range(file);
        let mut bytes = vec![0; len];
        self.rng().fill(&mut bytes);
        match self.below(40) {
            0 => Edit::SetLen(0),
            1..=3 => Edit::SetLen(offset),
            4..=8 => Edit::Append(bytes),
            _ => Edit::Write(offset, bytes),
        }
    }
}
